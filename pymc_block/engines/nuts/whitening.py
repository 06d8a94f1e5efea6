"""Find coordinates in which a posterior is close to a standard normal.

Block correlation couples every variable's parameters (its scale, its coefficients) to those of
the others in its block. Their curvature is then one small matrix for each variable, plus a term
that involves only the blocks' sums. That term leaves the directions that shift a whole block far
softer than the rest, and ties them to the correlations. `whiten` removes these parts in turn,
each from products with the curvature that the earlier ones leave. A poor estimate costs time,
never accuracy.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_block.engines.nuts.basis import Basis, Update
from pymc_block.engines.nuts.curvature import Curvature

#: Curvatures in this range cost NUTS too little to be worth a dense direction.
HARMLESS = (0.5, 2.0)
#: The steps of Lanczos's method. A model of no more coordinates gets its whole curvature.
LANCZOS_STEPS = 100
#: Random probes for each column of the variables' matrices.
_PROBES = 8
#: The least curvature that is believed, relative to the typical one.
_FLOOR = 1e-8
#: A block's shift follows the other coordinates only where it moves by this many SDs.
_LEAST_COUPLING = 0.3
#: The most numbers that a dense factor may hold while it is being found.
_MOST_FLOATS = 2**25


@dataclass(frozen=True)
class CoordinateLayout:
    """The ``positions`` (n, m) in a point of each variable's m parameters, and its block's code."""

    positions: np.ndarray
    codes: np.ndarray


def whiten(
    curvature: Curvature,
    held_out: Curvature,
    basis: Basis,
    layouts: list[CoordinateLayout],
    rng: np.random.Generator,
) -> Basis:
    """Refine a diagonal ``basis`` L until L′HL is near the identity.

    ``held_out`` is the curvature at other points.
    """
    if curvature.size > LANCZOS_STEPS:
        others = np.ones(curvature.size, dtype=bool)
        for layout in layouts:
            others[layout.positions] = False
            basis = basis.then(_each_variable(curvature, basis, layout, rng))
        for layout in layouts:
            basis = _block_shifts(curvature, basis, layout, others)
        if others.any():
            basis = basis.then(sparse.diags_array(equilibrate(curvature, basis, others, rng)))
    values, vectors = lanczos(curvature, basis, LANCZOS_STEPS, rng)
    vectors = vectors[_harmful(values)]
    # The extremes of a noisy estimate are partly its noise, so they are measured again elsewhere.
    values = np.array([z @ held_out.times(basis, z) for z in vectors])
    vectors, values = vectors[_harmful(values)], values[_harmful(values)]
    if not len(values):
        return basis
    scales = _scales(held_out, basis, values, vectors)
    return basis.then(Update(vectors.T, sparse.diags_array(scales - 1), vectors))


def equilibrate(
    curvature: Curvature, basis: Basis, chosen: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Scales for the ``chosen`` coordinates that give their rows of L′HL a length of about one.

    The lengths come from random signs (Bradley and Murray, 2011). Unlike the diagonal they are
    positive away from the mode too.
    """
    scale = np.ones(curvature.size)
    for probes in (1, 1, 2, 4, 8):  # the first passes need only find the orders of magnitude
        rows = [
            scale * curvature.times(basis, scale * chosen * _signs(curvature.size, rng))
            for _ in range(probes)
        ]
        length = np.sqrt(np.mean(np.square(rows), axis=0))
        scale /= np.sqrt(np.where(chosen & (length > 0), length, 1))
    return scale


def lanczos(
    curvature: Curvature, basis: Basis, steps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Ritz values of L′HL, and their vectors as rows. The extreme ones are found first."""
    steps = max(1, min(steps, curvature.size, _MOST_FLOATS // curvature.size))
    Q = np.zeros((steps, curvature.size))
    projected = np.zeros((steps, steps))
    z: np.ndarray = rng.normal(size=(curvature.size,))
    for j in range(steps):
        # The noise gives a new direction once the products have exhausted theirs.
        z = z + 1e-8 * (np.abs(z).max() or 1) * rng.normal(size=curvature.size)
        for _ in range(2):  # one pass loses orthogonality to rounding
            z -= (Q[:j] @ z) @ Q[:j]
        Q[j] = z / np.linalg.norm(z)
        z = curvature.times(basis, Q[j])
        projected[j, : j + 1] = Q[: j + 1] @ z
    values, vectors = np.linalg.eigh(projected)
    return values, vectors.T @ Q


def _harmful(values: np.ndarray) -> np.ndarray:
    return (values < HARMLESS[0]) | (values > HARMLESS[1])


def _each_variable(
    curvature: Curvature, basis: Basis, layout: CoordinateLayout, rng: np.random.Generator
) -> sparse.sparray:
    """The factor that whitens each variable's m parameters, given those of all the others."""
    positions, (n, m) = layout.positions, layout.positions.shape
    local = np.zeros((n, m, m))
    # With random signs, what the other variables add to a product averages out (Hutchinson, 1989).
    # Most of it comes through the blocks' sums, and so is gone if those are zero.
    for j in range(m):
        probes = [_contrast(layout.codes, rng) for _ in range(_PROBES)]
        for probe, weight in zip(probes, probes / np.square(probes).sum(axis=0), strict=True):
            z = np.zeros(curvature.size)
            z[positions[:, j]] = probe
            local[:, :, j] += weight[:, None] * curvature.times(basis, z)[positions]
    values, vectors = np.linalg.eigh((local + local.mT) / 2)
    roots = (vectors / np.sqrt(np.maximum(np.abs(values), _FLOOR))[:, None]) @ vectors.mT
    rows, columns = np.broadcast_arrays(positions[:, :, None], positions[:, None, :])
    change = (roots - np.eye(m)).ravel(), (rows.ravel(), columns.ravel())
    return sparse.eye_array(curvature.size) + sparse.csr_array(change, (curvature.size,) * 2)


def _block_shifts(
    curvature: Curvature, basis: Basis, layout: CoordinateLayout, others: np.ndarray
) -> Basis:
    """Whiten c, the shifts of whole blocks, given the ``others``, a.

    Given a, c is normal with the precision H_cc and the mean −H_cc⁻¹ H_ca a. So c = R z − R R′
    H_ca a for a root R of H_cc⁻¹. Moving c with a removes the ridge between the scales and the
    correlations, and needs only one dense direction for each block.
    """
    (_, m), sizes = layout.positions.shape, np.bincount(layout.codes)
    rows = (layout.codes[:, None] * m + np.arange(m)).ravel()
    entries = np.repeat(sizes[layout.codes] ** -0.5, m), (rows, layout.positions.ravel())
    shifts = sparse.csr_array(entries, (len(sizes) * m, curvature.size))
    (tied,) = np.nonzero(others & (len(sizes) * m * others.sum() <= _MOST_FLOATS))
    H_cc = np.empty((shifts.shape[0],) * 2)
    H_ca = np.empty((shifts.shape[0], len(tied)))
    for j in range(shifts.shape[0]):
        product = curvature.times(basis, shifts[[j]].toarray()[0])
        H_cc[j], H_ca[j] = shifts @ product, product[tied]
    values, vectors = np.linalg.eigh((H_cc + H_cc.T) / 2)
    scales = _scales(curvature, basis, values, (v @ shifts for v in vectors.T))
    R = (vectors * scales) @ vectors.T
    basis = basis.then(Update(shifts.T, R - np.eye(len(R)), shifts))
    strengths, modes = np.linalg.eigh((coupling := R @ H_ca) @ coupling.T)
    modes = modes[:, strengths > _LEAST_COUPLING**2][:, -len(sizes) :]
    followed = np.zeros((modes.shape[1], curvature.size))
    followed[:, tied] = modes.T @ coupling
    return basis.then(Update(shifts.T, -modes, followed)) if len(followed) else basis


def _scales(
    curvature: Curvature, basis: Basis, values: np.ndarray, vectors: Iterable[np.ndarray]
) -> np.ndarray:
    """The standard deviations along unit vectors whose curvatures are ``values``.

    A density that is not normal can be flat where it was measured, and steep a little further on.
    So a long step is halved until it meets no more curvature than it should.
    """
    scales = np.maximum(np.abs(values), _FLOOR) ** -0.5
    for j, vector in enumerate(vectors):
        while scales[j] > 2 and not curvature.across(basis, scales[j] * vector) <= 2 * HARMLESS[1]:
            scales[j] /= 2
    return scales


def _contrast(codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Numbers near ±1, at random, that sum to zero in each block of several variables."""
    sizes, signs = np.bincount(codes), np.empty(len(codes))
    signs[np.lexsort((rng.random(len(codes)), codes))] = (-1.0) ** np.arange(len(codes))
    signs *= _signs(len(sizes), rng)[codes]
    return signs - np.where(sizes > 1, np.bincount(codes, signs) / sizes, 0)[codes]


def _signs(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice([-1.0, 1.0], count)
