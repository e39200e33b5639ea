"""The only code that knows PyTensor. Private."""
