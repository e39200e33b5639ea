"""Learning a warp: from slices, from values of the log density, and from draws."""
