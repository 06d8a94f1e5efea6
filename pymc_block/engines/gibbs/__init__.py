"""Gibbs samplers, which need no PyTensor graph."""
