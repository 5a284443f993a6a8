"""The matrices of the two projections, and their form as SciPy operators."""
