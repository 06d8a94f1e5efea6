"""What it says of a standard normal variable that it lies in an interval."""

import numpy as np
from scipy.special import log_ndtr


def truncate(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of a standard normal between a and b, and the variance that it loses."""
    point, side = a == b, np.where(a > -b, -1.0, 1.0)
    # Mirrored into the lower tail, the two probabilities do not cancel. 100 is as good as infinity.
    low = np.minimum(side * a, side * b).clip(-100, 99)
    high = np.maximum(side * a, side * b).clip(low + 1e-6, 100)
    top = log_ndtr(high)
    log_mass = top + np.log(-np.expm1(log_ndtr(low) - top)) + np.log(2 * np.pi) / 2
    at_low, at_high = (np.exp(-(x**2) / 2 - log_mass) for x in (low, high))
    mean = at_low - at_high
    loss = (mean**2 + high * at_high - low * at_low).clip(0, 1)
    return np.where(point, a, side * mean), np.where(point, 1.0, loss)
