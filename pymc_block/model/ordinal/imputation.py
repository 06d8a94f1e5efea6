"""The E step of the first guess at the latent rows: one draw of them, with the cutpoints held."""

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.numerics import normal
from pymc_block.numerics.latent import block_regression, condition_values, replace_values
from pymc_block.numerics.rows import ConditionalRows


@compiled
def impute(
    rows: ConditionalRows,
    codes: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw the ``values`` (n, T) of each variable that has categories, as `Categories` has them."""
    T = len(rows.weights)
    mean, inverse_sd, standard = np.empty(T), np.empty(T), np.empty(T)
    low, high, below, mass = np.empty(T), np.empty(T), np.empty(T), np.empty(T)
    for k in range(len(rows.sums)):
        given = block_regression(rows, k)
        for i in range(rows.ends[k], rows.ends[k + 1]):
            if counts[i] == 0:
                continue
            condition_values(rows, i, k, given, values[i], mean, inverse_sd)
            normal.standard_bounds(
                bounds[i, : counts[i] + 1], codes[i], mean, inverse_sd, low, high
            )
            if counts[i] > 2:
                normal.interval_mass(low, high, np.bool_(True), below, mass)
                normal.uniforms(standard, rng)
                normal.truncated(low, high, below, mass, standard)
            else:
                normal.mostly_free(low, high, standard, rng)
            replace_values(rows, i, k, given, values[i], mean, standard)
