"""Take the means and units out of the columns."""

import numpy as np


def column_moments(values: np.ndarray, *, kind: str, center: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean and scale (n,) that standardise the columns. A covariance model has unit scales."""
    n = values.shape[1]
    mean = np.nanmean(values, axis=0) if center else np.zeros(n)
    if kind == "covariance":
        return mean, np.ones(n)
    return mean, np.sqrt(np.nanmean((values - mean) ** 2, axis=0))
