"""When to adapt, and what: sphere, step size and thinning. Private."""
