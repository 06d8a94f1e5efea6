"""How the correlations of two groups differ."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_block._util.messages import check_probability
from pymc_block._util.types import FitResult
from pymc_block.tables.coordinates import BLOCK, OTHER
from pymc_block.tables.groups import GROUP, OUTER
from pymc_block.workflow.groups import require_groups
from pymc_block.workflow.reader import read_result
from pymc_block.workflow.result import Result
from pymc_block.workflow.stored import SAMPLE, Fit

if TYPE_CHECKING:
    from pymc import Model

#: The degrees of freedom that the model's variance among an outer group's members is worth.
_MODEL_DOF = 4


def contrast(
    idata: FitResult, a: Hashable, b: Hashable, *, prob: float = 0.95, model: "Model | None" = None
) -> pd.DataFrame:
    """The correlations of group ``a`` less those of group ``b``, for each pair of blocks.

    With two levels, the label of an outer group stands for the mean correlations of the population
    that its inner groups, such as subjects, come from. The uncertainty then rests on their number
    and on how much they vary in each pair, and not on the number of rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``fit(..., by=...)``, fresh or loaded from a netCDF file.
    a, b : labels
        Two groups. Where an inner group has the label of an outer one, name it as (outer, inner).
    prob : float
        The probability of each central interval.
    model : pymc.Model, optional
        For a trace of `block_model`: that model. The default is the one on the context stack.

    Returns
    -------
    DataFrame, with the index (block, other_block)
        A row for each pair, and for each block of several variables. ``rho_a`` and ``rho_b`` are
        the groups' posterior means. The difference has a ``mean``, an ``sd``, an interval from
        ``lower`` to ``upper``, and the probabilities ``p_positive`` and ``p_negative``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> sex = np.repeat(["women", "men"], 400)
    >>> data = rng.normal(size=(800, 6))
    >>> data[:400, :3] += rng.normal(size=(400, 1))
    >>> idata = pb.fit(data, list("aaabbb"), by=sex, draws=200, random_seed=1, progressbar=False)
    >>> pb.contrast(idata, "women", "men").loc[("a", "a"), ["mean", "p_positive"]].round(1).tolist()
    [0.5, 1.0]
    """
    return contrast_in(read_result(idata, model), a, b, prob)


def contrast_in(fit: Result, a: Hashable, b: Hashable, prob: float) -> pd.DataFrame:
    """`contrast`, for a result that has been read."""
    check_probability(prob)
    groups, blocks = require_groups(fit, "contrast"), fit.partition
    assert isinstance(fit, Fit)
    places = groups.place_of(a), groups.place_of(b)
    if places[0] == places[1]:
        raise ValueError(f"{a!r} and {b!r} are the same group; name two different ones")
    k, other = np.triu_indices(blocks.K)
    exists = (k != other) | (blocks.sizes[k] > 1)
    k, other = k[exists], other[exists]

    def pairs(name: str, dim: str, which: np.ndarray | int) -> np.ndarray:
        rho = fit.posterior[name].isel({dim: which}).transpose(*SAMPLE, ..., BLOCK, OTHER).values
        return rho[..., k, other].reshape(-1, *rho.shape[2:-2], len(k))

    def correlations(place: int) -> np.ndarray:
        if (centre := place - groups.count) < 0:
            return pairs("group_rho", GROUP, place)
        members = pairs("group_rho", GROUP, np.flatnonzero(groups.parents == centre))
        lag = len(members) * (centre + 1) // (groups.centres + 1)
        return population_mean(members, pairs("outer_rho", OUTER, centre), lag)

    if fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] < 4:
        raise ValueError("contrast needs draws, but the fit has fewer than 4; pass the whole fit")
    first, second = map(correlations, places)
    difference = first - second
    lower, upper = np.quantile(difference, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    columns = {
        "rho_a": first.mean(axis=0),
        "rho_b": second.mean(axis=0),
        "mean": difference.mean(axis=0),
        "sd": difference.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "p_positive": (difference > 0).mean(axis=0),
        "p_negative": (difference < 0).mean(axis=0),
    }
    index = pd.MultiIndex([blocks.labels] * 2, [k, other], names=[BLOCK, OTHER])
    return pd.DataFrame(columns, index).rename_axis(columns=f"a = {a}, b = {b}")


def population_mean(members: np.ndarray, centre: np.ndarray, lag: int) -> np.ndarray:
    """Draws (D, pairs) of the mean correlations of all who might have been the ``members``.

    Given the m members (D, m, pairs), that is their mean, with an error whose variance is theirs
    over m. The ``centre`` (D, pairs) has such an error, but with the variance that three spreads
    imply for all pairs at once, and real subjects vary more in some. So each pair's error takes
    the members' own variance, moderated by the model's as in Smyth (2004).

    The errors come from ``lag`` draws earlier. That makes them independent of the mean, and of
    those of another centre, with which they share the spreads.
    """
    m, mean = members.shape[1], members.mean(axis=1)
    error = np.roll(centre - mean, lag, axis=0)
    error -= error.mean(axis=0)
    own = members.var(axis=1).mean(axis=0)  # (m − 1) times the variance of their mean
    # Two degrees of freedom fewer give it the variance of the Student-t that it stands for.
    variance = ((_MODEL_DOF - 2) * error.var(axis=0) + own) / (_MODEL_DOF + m - 3)
    return mean + error * np.sqrt(variance / error.var(axis=0))
