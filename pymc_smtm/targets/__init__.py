"""What is sampled: a density, and the variables of a draw. Private."""
