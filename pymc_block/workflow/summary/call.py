"""Gather what a reader wants to know of a fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_block._util.messages import check_probability
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import FitResult, Name
from pymc_block.model.latent.measurement import Measurement, block_measurement, measurement
from pymc_block.model.latent.sum_reliability import sum_reliability
from pymc_block.tables.coordinates import BLOCK, COVARIATE, OTHER
from pymc_block.workflow.check.chains import UNRELIABLE, doubts_about_chains
from pymc_block.workflow.check.misfit import find_misfit
from pymc_block.workflow.intervals import describe_draws, distinct_pairs, pair_index
from pymc_block.workflow.member import Member
from pymc_block.workflow.reader import read_result
from pymc_block.workflow.result import SAMPLE, DiffersByRow, Result
from pymc_block.workflow.stored import Fit
from pymc_block.workflow.summary.report import Summary
from pymc_block.workflow.summary.wording import describe_result

if TYPE_CHECKING:
    from pymc import Model

#: The traits' figures rest on at most this many draws, and the observed sums' on at most this many.
_TRAIT_DRAWS, _SUM_DRAWS = 1000, 100


def summary(
    idata: FitResult,
    *,
    prob: float = 0.95,
    group: Name | None = None,
    model: "Model | None" = None,
    var_name: str | None = None,
) -> Summary:
    """A fit on one screen: what was fitted, whether to trust it, and what it found.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, fresh or loaded from a netCDF file, or the trace of a PyMC model.
    prob : float
        The probability of each central interval.
    group : label, optional
        For a fit with ``by``: one group, or one outer group. The default is the common matrix.
    model : pymc.Model, optional
        For a trace: the model that was sampled. The default is the one on the context stack.
    var_name : str, optional
        For a trace: which of the model's block distributions, if it has several.

    Returns
    -------
    Summary
        It prints as text and in a notebook, and holds each table whole as a DataFrame.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(2000, 6)) + rng.normal(size=(2000, 2)).repeat(3, axis=1)
    >>> report = pb.summary(pb.fit(data, list("aaabbb"), random_seed=1, progressbar=False))
    >>> report.correlations["mean"].abs().round(1).tolist()
    [0.5, 0.0, 0.5]
    >>> bool(report.misfit["srmr"] < 0.03)
    True
    """
    check_probability(prob)
    result = read_result(idata, model, var_name, group)
    fit = result.fit if isinstance(result, Member) else result
    stored = fit.posterior.attrs.get("warnings", "") if isinstance(fit, Fit) else ""
    notes = [line for line in str(stored).splitlines() if not line.startswith(UNRELIABLE)]
    misfit = pd.Series(np.nan, ["srmr", "expected", "p"], name="misfit")
    with one_blas_thread():
        try:
            correlations, traits = _correlations_and_traits(result, prob)
        except DiffersByRow:
            correlations, traits = pd.DataFrame(), pd.DataFrame()
            notes.append("the correlations differ by row, so see az.summary for their parameters")
        if result.observed is not None:
            misfit = find_misfit(result)
    return Summary(
        description=describe_result(result),
        doubts=doubts_about_chains(idata, result.partition),
        warnings=tuple(notes),
        correlations=correlations,
        traits=traits,
        effects=_effects(fit, prob),
        groups=_groups(result, prob),
        misfit=misfit,
        prob=prob,
    )


def _correlations_and_traits(result: Result, prob: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    blocks, rho = result.partition, result.values("rho")
    (k, other), index = distinct_pairs(blocks), pair_index(blocks)
    measured = _measure(result, rho)
    # As in `latent_blocks`, a block that often has no common part has no trait to correlate.
    weak = measured.weak_blocks()
    between = describe_draws(measured.correlation[:, k, other].clip(-1, 1), prob, index)
    between.loc[(k == other) | weak[k] | weak[other]] = np.nan
    correlations = describe_draws(rho[:, k, other], prob, index).join(between.add_prefix("trait_"))

    labels = blocks.labels.rename(BLOCK)
    traits = _named(measured.reliability, "reliability", "", prob, labels)
    traits.loc[blocks.sizes == 1] = np.nan
    traits.insert(0, "size", blocks.sizes)
    if result.categories is not None and result.observed is not None:
        loadings = _thin(measured.loadings, _SUM_DRAWS)
        draws = sum_reliability(loadings, result.observed.values, result.categories, blocks)
        traits = traits.join(_named(draws, "sum_reliability", "sum_", prob, labels))
    return correlations, traits


def _measure(result: Result, rho: np.ndarray) -> Measurement:
    if result.kind is not None:
        return block_measurement(result.partition, _thin(rho, _TRAIT_DRAWS))
    rows = result.rows()
    return measurement(rows[_thin(np.arange(len(rows))[rows.whole()], _TRAIT_DRAWS)])


def _thin(draws: np.ndarray, most: int) -> np.ndarray:
    return draws[:: -(-len(draws) // most)]


def _named(draws: np.ndarray, name: str, prefix: str, prob: float, index: pd.Index) -> pd.DataFrame:
    """The mean under this name, and the interval."""
    table = describe_draws(draws, prob, index)[["mean", "lower", "upper"]]
    return table.set_axis([name, f"{prefix}lower", f"{prefix}upper"], axis=1)


def _effects(fit: Result, prob: float) -> pd.DataFrame:
    if not isinstance(fit, Fit) or "block_beta" not in fit.posterior:
        return pd.DataFrame()
    draws = fit.posterior["block_beta"].transpose(*SAMPLE, COVARIATE, BLOCK)
    index = pd.MultiIndex.from_product([draws.indexes[COVARIATE], draws.indexes[BLOCK]])
    return describe_draws(draws.values.reshape(-1, len(index)), prob, index)


def _groups(fit: Result, prob: float) -> pd.DataFrame:
    if not isinstance(fit, Fit) or "group_rho_sd" not in fit.posterior:
        return pd.DataFrame()
    draws = fit.posterior["group_rho_sd"].transpose(*SAMPLE, BLOCK, OTHER).values
    pairs = np.concatenate(draws[(..., *distinct_pairs(fit.partition))])
    return describe_draws(pairs, prob, pair_index(fit.partition))
