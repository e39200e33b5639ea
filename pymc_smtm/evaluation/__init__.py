"""Evaluating a density in batches, here or on workers, within a budget. Private."""
