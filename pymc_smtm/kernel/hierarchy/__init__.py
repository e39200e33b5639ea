"""Sampling a hierarchy: a few globals on the sphere, which carry many locals that are swept."""
