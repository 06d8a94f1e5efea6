"""The numerical routines that the samplers' kernels share. Importing one loads Numba."""
