"""Numerics of the families, in NumPy, SciPy and Numba."""
