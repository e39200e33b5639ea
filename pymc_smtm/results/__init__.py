"""What a run returns, and the checks of it. Private."""
