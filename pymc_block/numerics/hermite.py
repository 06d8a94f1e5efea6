"""Gauss-Hermite quadrature: ∫ f(x) dx / √2π is about the sum of f(`NODES`) exp(`LOG_WEIGHTS`)."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

#: With this many, the probability of a zero count errs by 0.1% where its log rate has the SD 3.
NODES, _WEIGHTS = hermegauss(21)
LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + NODES**2 / 2
