"""Learning a warp: from conditionals, from values of the log density, and from draws."""
