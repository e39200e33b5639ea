"""Running chains, and the loop of the drivers. Private."""
