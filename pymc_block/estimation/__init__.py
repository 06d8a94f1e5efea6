"""Estimators and closed-form posteriors, in NumPy and SciPy."""
