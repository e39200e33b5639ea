"""The mathematics of one transition. Private."""
