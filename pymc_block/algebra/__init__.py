"""Partitions and block matrices, in NumPy and SciPy."""
