"""The private method with which skfolio's own estimators check, repair and store their result.

It is the only way to honour the option ``nearest`` as they do. If skfolio drops the method, ``fit``
raises an AttributeError that names it.
"""

from typing import Any

import numpy as np


def set_covariance(estimator: Any, covariance: np.ndarray) -> None:
    """Give an estimator its ``covariance_``."""
    estimator._set_covariance(covariance)
