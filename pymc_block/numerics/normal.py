"""Truncated normal draws for a vector of cells at a time, by inverting the normal CDF.

The C library's functions take one number per call. These have no call and no branch in their
loops, so the compiler vectorises them, and a draw costs less than one untruncated draw by NumPy.
Their polynomials interpolate SciPy's functions, to about ten digits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import special

from pymc_block._util.jit import subroutine

#: Beyond this many SDs the CDF would underflow. It is taken to be zero there.
FAR = 37.0
TINY = float(special.ndtr(-FAR))
_LOG_2 = float(np.log(2))
#: How far an overrelaxed place may lie from the mirror image.
_JITTER = 0.1


def _interpolate(
    function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float
) -> tuple[float, ...]:
    """The coefficients, lowest first, of the Chebyshev interpolant in x − (low + high) / 2."""
    middle, half = (low + high) / 2, (high - low) / 2
    series = np.polynomial.Chebyshev.interpolate(
        lambda x: function(x + middle), degree, (-half, half)
    )
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef.tolist())


# 2^x for |x| ≤ 1/2.
_EXP2 = _interpolate(np.exp2, 8, -0.5, 0.5)
# log m = 2 artanh(s) for s = (m − 1) / (m + 1). This is log m / s in s², for m within √2 of one.
_SQUARE = 0.03
_LOG = _interpolate(lambda q: 2 * np.arctanh(q**0.5) / q**0.5, 5, 0.0, _SQUARE)
# Φ(−x) exp(x² / 2) / t is smooth in t = 1 / (1 + x / 5).
_T_LOW = 1 / (1 + FAR / 5)
_TAIL = _interpolate(lambda t: special.erfcx(5 * (1 / t - 1) / 2**0.5) / (2 * t), 15, _T_LOW, 1.0)
# For p ≤ 1/2 and r = √(−2 log p), Φ⁻¹(p) / r is smooth in s = 1 / √r.
_S_LOW, _S_HIGH = (-2 * np.log([TINY, 0.5])) ** -0.25
_QUANTILE = _interpolate(lambda s: special.ndtri_exp(-0.5 / s**4) * s**2, 17, _S_LOW, _S_HIGH)
# cos(2πv) and sin(2πv) / v for |v| ≤ 1/2, in v².
_COS = _interpolate(lambda q: np.cos(2 * np.pi * q**0.5), 8, 0.0, 0.25)
_SIN = _interpolate(lambda q: np.sin(2 * np.pi * q**0.5) / q**0.5, 8, 0.0, 0.25)


@intrinsic
def _polynomial(_: Any, coefficients: Any, x: Any) -> Any:
    """Estrin's scheme, written out: a loop over the coefficients would not be vectorised."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms, power = cgutils.unpack_tuple(builder, arguments[0]), arguments[1]
        while len(terms) > 1:
            pairs = [
                builder.fadd(a, builder.fmul(b, power, flags=["contract"]), flags=["contract"])
                for a, b in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = pairs + terms[2 * len(pairs) :]
            power = builder.fmul(power, power)
        return terms[0]

    return x(coefficients, x), write


@subroutine
def log(x: float) -> float:
    """The logarithm of a positive, normal number, from its exponent and mantissa."""
    exponent = (np.float64(x * 2**0.5).view(np.int64) >> 52) - 1023
    mantissa = np.int64(np.float64(x).view(np.int64) - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return np.int32(exponent) * _LOG_2 + s * _polynomial(_LOG, s * s - _SQUARE / 2)


@subroutine
def _exp2(power: float) -> float:
    """2^power for a size up to 1,000, as a whole power of two times the rest."""
    whole = np.floor(power + 0.5)
    scale = np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64)
    return _polynomial(_EXP2, power - whole) * scale


@subroutine
def exp(x: float) -> float:
    """It stops rising and falling at ±600, so that products of it stay finite."""
    return _exp2(min(max(x, -600.0), 600.0) * (1 / _LOG_2))


@subroutine
def _bell(size: float) -> float:
    """exp(−size² / 2) for a size up to `FAR`."""
    return _exp2(size * size * (-0.5 / _LOG_2))


@subroutine
def pdf(x: np.ndarray, out: np.ndarray) -> None:
    """φ(x), with zeros far out: products of tiny numbers are subnormal, and those are slow."""
    for t in range(len(x)):
        size = abs(x[t])
        out[t] = _bell(min(size, FAR)) * ((2 * np.pi) ** -0.5 if size < FAR / 2 else 0.0)


@subroutine
def cdf(x: np.ndarray) -> None:
    """Replace each x by Φ(x)."""
    for t in range(len(x)):
        size = min(abs(x[t]), FAR)
        ratio = 5 / (5 + size)
        tail = ratio * _polynomial(_TAIL, ratio - (_T_LOW + 1) / 2) * _bell(size)
        x[t] = tail if x[t] < 0 else 1 - tail


@subroutine
def uniform(seed: np.uint64, number: int) -> float:
    """That number in (0, 1) of the seed's stream, by SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = seed + np.uint64(number) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z = (z ^ (z >> np.uint64(31))) >> np.uint64(12)
    return np.uint64(z | np.uint64(0x3FF0000000000001)).view(np.float64) - 1


@subroutine
def uniforms(out: np.ndarray, rng: np.random.Generator) -> None:
    seed = np.uint64(rng.random() * 2.0**63)
    for t in range(len(out)):
        out[t] = uniform(seed, t)


@subroutine
def standard_normals(out: np.ndarray, rng: np.random.Generator) -> None:
    """Standard normal draws (Box and Muller, 1958)."""
    uniforms(out, rng)
    half = len(out) // 2
    first, second = out[:half], out[half:]
    for t in range(half):
        first[t] = np.sqrt(-2 * log(first[t]))
    for t in range(half):
        radius, turn = first[t], second[t] - 0.5
        first[t] = radius * _polynomial(_COS, turn * turn - 0.125)
        second[t] = radius * turn * _polynomial(_SIN, turn * turn - 0.125)
    out[-1] = rng.standard_normal()  # the length may be odd


@subroutine
def standard_bounds(
    bounds: np.ndarray,
    codes: np.ndarray,
    mean: np.ndarray,
    inverse_sd: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    """Each cell's interval, in SDs from its mean.

    Category j lies between ``bounds[j]`` and ``bounds[j + 1]``, and the outer bounds are infinite.
    A missing value has the code after the last category's.
    """
    missing = len(bounds) - 1
    if missing == 2:  # no look-up, which is slow
        cut = bounds[1]
        for t in range(len(codes)):
            edge = (cut - mean[t]) * inverse_sd[t]
            low[t] = edge if codes[t] == 1 else -np.inf
            high[t] = edge if codes[t] == 0 else np.inf
        return
    lower, upper = bounds.copy(), np.empty(missing + 1)
    for j in range(missing):
        upper[j] = bounds[j + 1]
    lower[missing], upper[missing] = -np.inf, np.inf
    for t in range(len(codes)):
        low[t] = (lower[codes[t]] - mean[t]) * inverse_sd[t]
        high[t] = (upper[codes[t]] - mean[t]) * inverse_sd[t]


@subroutine
def interval_mass(
    low: np.ndarray, high: np.ndarray, bounded: bool | np.bool_, below: np.ndarray, mass: np.ndarray
) -> None:
    """The standard normal ``mass`` of each interval, and that ``below`` it.

    An interval that lies mostly above zero is mirrored, so that far tails keep their digits.
    Unless some intervals are ``bounded`` on both sides, one CDF is enough.
    """
    for t in range(len(low)):
        mass[t] = min(high[t], -low[t])
    cdf(mass)
    if not bounded:
        for t in range(len(low)):
            below[t] = 0.0
        return
    for t in range(len(low)):
        below[t] = min(low[t], -high[t])
    cdf(below)
    for t in range(len(low)):
        mass[t] = max(mass[t] - below[t], TINY)


@subroutine
def log_sum(mass: np.ndarray) -> float:
    total = 0.0
    for t in range(len(mass)):
        total += log(mass[t])
    return total


@subroutine
def logs(mass: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(mass)):
        out[t] = log(mass[t])


@subroutine
def truncated(
    low: np.ndarray, high: np.ndarray, below: np.ndarray, mass: np.ndarray, u: np.ndarray
) -> None:
    """Replace each uniform u by a standard normal draw within its interval.

    ``below`` and ``mass`` come from `interval_mass`, and are used up.
    """
    for t in range(len(u)):
        below[t] += u[t] * mass[t]
    for t in range(len(u)):
        mass[t] = np.sqrt(-2 * log(max(min(below[t], 1 - below[t]), TINY)))
    for t in range(len(u)):
        mass[t] *= _polynomial(_QUANTILE, 1 / np.sqrt(mass[t]) - (_S_LOW + _S_HIGH) / 2)
    for t in range(len(u)):
        z = mass[t] if (below[t] < 0.5) == (high[t] <= -low[t]) else -mass[t]
        u[t] = min(max(z, low[t]), high[t])


@subroutine
def opposite_places(
    low: np.ndarray,
    high: np.ndarray,
    mass: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Uniforms for `truncated` that lie about opposite those which would give x, which is used up.

    The intervals have one end. If x is a draw within them, the result is uniform, since mirroring
    and a jitter that is folded back at 0 and 1 both keep that distribution.
    """
    for t in range(len(x)):
        x[t] = x[t] if high[t] <= -low[t] else -x[t]
    cdf(x)
    uniforms(out, rng)
    for t in range(len(x)):
        place = 1 - min(x[t] / mass[t], 1.0) + _JITTER * (2 * out[t] - 1)
        out[t] = 1 - abs(1 - abs(place))


@subroutine
def mostly_free(
    low: np.ndarray, high: np.ndarray, out: np.ndarray, rng: np.random.Generator
) -> None:
    """Standard normal draws in intervals with one end, most of which hold most of the mass.

    An untruncated draw stands if it falls inside. ``low`` and ``high`` are used up.
    """
    standard_normals(out, rng)
    outside, missed = np.empty(len(out), np.uint8), np.empty(len(out), np.uint32)
    for t in range(len(out)):
        outside[t] = (out[t] < low[t]) | (out[t] > high[t])
    count = np.uint64(0)
    for t in range(len(out)):
        missed[count] = t
        count += outside[t]
    for j in range(count):
        low[j], high[j] = low[missed[j]], high[missed[j]]
    work = np.empty((3, np.intp(count)))
    low, high, below, mass, u = low[:count], high[:count], work[0], work[1], work[2]
    interval_mass(low, high, np.bool_(False), below, mass)
    uniforms(u, rng)
    truncated(low, high, below, mass, u)
    for j in range(count):
        out[missed[j]] = u[j]
