"""Running chains on a log density, with no knowledge of PyMC. Private."""
