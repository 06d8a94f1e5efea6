"""Distributions, priors and the transform, for any PyMC model."""
