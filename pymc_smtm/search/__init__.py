"""Finding the peaks of a density and their curvature. It moves no chain. Private."""
