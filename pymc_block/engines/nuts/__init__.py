"""NUTS on the PyMC model."""
