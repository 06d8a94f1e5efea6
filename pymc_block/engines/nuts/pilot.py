"""Short runs that find the posterior, and the coordinates in which to sample it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from pymc_block.engines.base import Sampling
from pymc_block.engines.nuts import sampler
from pymc_block.engines.nuts.basis import Basis
from pymc_block.engines.nuts.curvature import Coordinates, Curvature
from pymc_block.engines.nuts.points import Logp
from pymc_block.engines.nuts.whitening import CoordinateLayout, equilibrate, lanczos, whiten

#: One pilot run. Its trees are cut at 31 steps, since it need not mix well.
_PILOT, _PILOT_DEPTH = Sampling(draws=30, chains=1, tune=30), 5
_EXPLORING = replace(_PILOT, draws=40, tune=60)
#: A model with up to this many coordinates has cheap gradients.
SMALL = 1000
#: A funnel shows only in more draws, which the later runs of a small model take.
_LONG_PILOT = replace(_PILOT, draws=120)
#: The first run explores, the second has mixed, and the others are for a start that was far off.
_LEAST_RUNS, _MOST_RUNS = 2, 6
#: The steps of L-BFGS toward a start. The pilot runs make up for what is left.
_CLIMB_STEPS = 60
#: The draws at which the curvature is compared.
_JUDGED = 6
#: The largest curvature of a nearly normal posterior differs between draws by less than this.
_STEADY = 4.0
#: Whitening that promises to save this factor of gradients is kept even beside a funnel.
_WORTH_A_FUNNEL = 4.0


@dataclass(frozen=True)
class Density:
    """A model's logp, with what is known of its structure."""

    logp: Logp
    layouts: list[CoordinateLayout]
    #: The relative rounding error of the model's floats.
    precision: float

    def curvature(self, points: np.ndarray) -> Curvature:
        return Curvature(self.logp, np.atleast_2d(points), self.precision)

    def sample(
        self, coordinates: Coordinates, sampling: Sampling, rng: np.random.Generator, **options: Any
    ) -> Any:
        """nutpie's result for NUTS in these coordinates. It stores the model's own points."""
        center = np.zeros(len(coordinates.origin))
        target = sampler.target(coordinates.logp(self.logp), center, coordinates.point)
        return sampler.run(target, sampling, rng, **options)


def climb(
    density: Density, start: np.ndarray, stages: list[np.ndarray], rng: np.random.Generator
) -> Coordinates:
    """Plain coordinates about a better start. Each stage maximises over a mask of coordinates."""
    for chosen in (mask for mask in stages if mask.any()):
        scale = _conditional_scales(density, start, chosen, rng)
        coordinates = Coordinates(start, Basis.diagonal(chosen * scale))
        found = optimize.minimize(
            _negated(coordinates.logp(density.logp)),
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _CLIMB_STEPS, "maxfun": 2 * _CLIMB_STEPS},
        )
        if found.fun < -density.logp(start)[0]:
            start = coordinates.point(found.x)
    scale = _conditional_scales(density, start, np.ones(len(start), dtype=bool), rng)
    # Chains start within one step of the origin, which PyMC's own jitter shows to be safe.
    return Coordinates(start, Basis.diagonal(np.minimum(scale, 1)))


def explore(
    density: Density, plain: Coordinates, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The points of one pilot run, and the gradients there."""
    (draws,) = sampler.points(density.sample(plain, _EXPLORING, rng, maxdepth=_PILOT_DEPTH))
    return draws, np.array([density.logp(x)[1] for x in draws])


def find_coordinates(
    density: Density, plain: Coordinates, rng: np.random.Generator
) -> tuple[Coordinates, str]:
    """Whitened coordinates, or else ``plain`` ones and the reason.

    The curvature is taken at draws, never at the mode, which may lie in the neck of a funnel.
    """
    coordinates, previous = plain, -np.inf
    for number in range(1, _MOST_RUNS + 1):
        pilot = _LONG_PILOT if number > 1 and len(plain.origin) <= SMALL else _PILOT
        trace = density.sample(coordinates, pilot, rng, maxdepth=_PILOT_DEPTH)
        (draws,) = sampler.points(trace)
        (logps,) = sampler.statistics(trace)["logp"]
        some = draws[:: len(draws) // _PILOT.draws]
        gradients = np.array([density.logp(x)[1] for x in some])
        diagonal = _diagonal(some, gradients, plain.basis)
        mean = some.mean(axis=0)
        if number > 1:  # the gradient has the mean zero, which makes it a control variate
            mean += coordinates.basis.step(coordinates.basis.slope(gradients.mean(axis=0)))
        try:
            curvature = density.curvature(_typical(density.logp, draws, logps, mean))
            held_out = density.curvature(draws[len(draws) // 8 :: len(draws) // 4][:4])
            whitened = whiten(curvature, held_out, diagonal, density.layouts, rng)
        except (FloatingPointError, np.linalg.LinAlgError):
            return plain, "the posterior has no finite curvature at some draws"
        coordinates = Coordinates(draws[-1], whitened)
        # A normal posterior's logp has the SD √(d / 2).
        settled = logps.mean() - previous < 4 * np.sqrt(curvature.size / 2)
        previous = logps.mean()
        if settled and number >= _LEAST_RUNS:
            break
    # The density is highest in a funnel's neck, and lowest in its mouth.
    spread = draws[np.argsort(logps)[np.linspace(0, len(draws) - 1, _JUDGED).astype(int)]]
    if reason := _obstacle(density, spread, diagonal, whitened, rng):
        return replace(plain, origin=draws[-1]), reason
    return coordinates, ""


def _negated(logp: Logp) -> Logp:
    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = logp(z)
        return (-value, -gradient) if np.isfinite(value + gradient.sum()) else (np.inf, 0 * z)

    return loss


def _conditional_scales(
    density: Density, point: np.ndarray, chosen: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    ones = np.ones(len(point))
    try:
        return equilibrate(density.curvature(point), Basis.diagonal(ones), chosen, rng)
    except FloatingPointError:
        return ones


def _diagonal(draws: np.ndarray, gradients: np.ndarray, otherwise: Basis) -> Basis:
    """The scales that plain NUTS adapts to in nutpie: √(sd of a coordinate / sd of its slope)."""
    spread = draws.std(axis=0)
    steepness = gradients.std(axis=0)
    moved = (spread > 0) & (steepness > 0)
    scale = np.sqrt(spread / np.where(moved, steepness, 1))
    return Basis.diagonal(np.where(moved, scale, otherwise.step(np.ones(len(scale)))))


def _typical(logp: Logp, draws: np.ndarray, logps: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Two draws and their mirror images in the mean, which cancel their first-order errors.

    An image that has left the typical set, as on a curved ridge, gives way to another draw.
    """
    first, second, *spares = draws[:: -(len(draws) // 4)]
    lowest = logps.min() - 4 * np.sqrt(draws.shape[1] / 2)
    images = 2 * mean - np.array([first, second])
    chosen = [x if logp(x)[0] > lowest else spare for x, spare in zip(images, spares, strict=False)]
    return np.array([first, second, *chosen])


def _obstacle(
    density: Density, draws: np.ndarray, plain: Basis, whitened: Basis, rng: np.random.Generator
) -> str:
    """Why the ``plain`` basis is the better one, or nothing.

    NUTS takes about as many steps as the widest direction's SD, times the root of the
    largest curvature that it meets. Both bases are judged by that, at draws one at a time. The gain
    must exceed what the change between those draws costs, or it may be an accident of the pilot.
    """
    try:
        each = [density.curvature(x) for x in draws]
        stiff_plain, stiff_whitened = (
            np.array([np.abs(lanczos(x, basis, 4, rng)[0]).max() for x in each])
            for basis in (plain, whitened)
        )
    except FloatingPointError:
        return "the posterior has no finite curvature at some draws"
    scale = plain.step(np.ones(draws.shape[1]))
    z = rng.normal(size=len(scale))
    for _ in range(20):  # the power method, for the whitened covariance in the plain basis
        z = whitened.step(whitened.slope(z / np.linalg.norm(z) / scale)) / scale
    gain = np.sqrt(np.linalg.norm(z) * stiff_plain.max() / stiff_whitened.max())
    change = stiff_whitened.max() / stiff_whitened.min()
    if change > _STEADY and gain < min(np.sqrt(change), _WORTH_A_FUNNEL):
        return f"the posterior's curvature changes {change:,.0f}-fold between draws, as in a funnel"
    return ""
