"""The blocks as traits: their correlations, their reliabilities, and each row's scores."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_block._util.memory import check_memory
from pymc_block._util.messages import quote, warn, warning_once
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import CovariatesLike, ExposureLike, FitResult, TableLike
from pymc_block.labels.partition import Partition
from pymc_block.model.latent.measurement import Measurement, block_measurement, measurement
from pymc_block.model.latent.scores import row_scores
from pymc_block.tables import Table, already_checked, warn_of
from pymc_block.tables.coordinates import BLOCK, FEATURE, OBS, OTHER, row_labels
from pymc_block.tables.groups import GroupsLike
from pymc_block.tables.new_row_screening import screen_new_rows
from pymc_block.tables.profile import Profile
from pymc_block.tables.signs import find_signs
from pymc_block.workflow.fit import fit
from pymc_block.workflow.reader import read_result
from pymc_block.workflow.result import SAMPLE, Result
from pymc_block.workflow.stored import Fit

if TYPE_CHECKING:
    from pymc import Model

COMMON_PARTS = "correlation of common parts"
#: The least correlation that shows in a map, and the share of a block's that leaves it blank.
_VISIBLE, _NEARLY_ALL = 0.05, 0.85


@warning_once()
def latent_blocks(
    idata: FitResult,
    rows: "TableLike | None" = None,
    *,
    covariates: CovariatesLike | None = None,
    by: GroupsLike = None,
    exposure: ExposureLike = None,
    group: Hashable = None,
    model: "Model | None" = None,
    var_name: str | None = None,
) -> xr.Dataset:
    """What the members of each block have in common, as a factor analysis would report it.

    Each standardised variable is read as a loading times its block's common part, plus noise.
    ``rho`` is a correlation of single variables, noise and all; ``correlation`` is that of the
    common parts. Reversed variables get negative loadings, and a block points the way of most of
    its members. A variable alone in its block is taken to have no noise.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, or a trace. For an ordinal fit, all is on the latent scale.
    rows : table, shape (T, n), optional
        The rows to score, which may have missing values. By default, those that were fitted.
    covariates : DataFrame, Series, dict or array, optional
        For a fit with covariates, whose residuals all of this describes: those of ``rows``.
    by : labels, optional
        For a fit with ``by``: the groups of ``rows``. A row's scores are relative to its group.
    exposure : number, Series or table, optional
        For a fit of counts: the exposure of the new rows, as `fit` takes it.
    group : label, optional
        For a fit with ``by``: describe this group and its rows, and not the common matrix.
    model : pymc.Model, optional
        For a trace: the model that was sampled. The default is the one on the context stack.
    var_name : str, optional
        For a trace: which of the model's block distributions, if it has several.

    Returns
    -------
    Dataset
        ``correlation`` (chain, draw, block, other_block), which `plot_correlation` draws.
        It is cut at ±1, and is NaN only for a block that a warning says may have no common part.
        ``reliability`` (chain, draw, block): McDonald's ω of the sum of the standardised members,
        which for plain blocks is Cronbach's α. ``loadings`` (chain, draw, feature).
        ``scores`` and ``scores_sd`` (obs, block): the posterior mean and standard deviation of each
        row's common parts, in units of their own standard deviation.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> traits = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 5000)
    >>> data = traits.repeat(4, axis=1) + rng.normal(size=(5000, 8))
    >>> idata = pb.fit(data, list("aaaabbbb"), random_seed=1, progressbar=False)
    >>> found = pb.latent_blocks(idata).mean(["chain", "draw"]).round(1)
    >>> found["correlation"].sel(block="a", other_block="b").item(), found["reliability"].values
    (0.6, array([0.8, 0.8]))
    """
    result = read_result(idata, model, var_name, group)
    blocks = result.partition
    if rows is not None:
        table = result.expose(result.describe(result.read_rows(rows), covariates, by), exposure)
        warn_of(screen_new_rows(table, result.observed, result.discrete))
        scored = result.rows(table)
    elif any(x is not None for x in (covariates, by, exposure)):
        raise ValueError(
            "exposure, covariates and by describe new rows; pass rows too, or leave them out"
        )
    else:
        table, scored = result.require_rows("latent_blocks"), result.rows()
    check_memory(
        3 * len(scored) * (blocks.K**2 + blocks.n),
        f"{len(scored):,} draws for {blocks.K:,} blocks",
        "thin the fit first, as with idata.sel(draw=slice(None, None, 10))",
    )
    with one_blas_thread():
        signed = measurement(scored) if result.kind is None else _with_columns_reversed(result)
        measured = signed or block_measurement(blocks, result.values("rho"))
        weak = _check(measured, blocks)
        correlation = measured.correlation.clip(-1, 1, out=measured.correlation)
        mean, sd = row_scores(scored, signed, weak, table.values)
    # Only the blocks that were warned of get NaN. In the others, a rare such draw is cut at ±1.
    empty = weak & (measured.reliability <= 0)
    correlation[(empty[:, :, None] | empty[:, None]) & ~np.eye(blocks.K, dtype=bool)] = np.nan
    coords = result.labels(*SAMPLE, BLOCK, OTHER, FEATURE) | {OBS: np.asarray(row_labels(table))}

    def draws(x: np.ndarray, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        return (*SAMPLE, *dims), x.reshape(len(coords["chain"]), -1, *x.shape[1:])

    variables = {
        "correlation": draws(correlation, BLOCK, OTHER),
        "reliability": draws(measured.reliability, BLOCK),
        "loadings": draws(measured.loadings, FEATURE),
        "scores": ((OBS, BLOCK), mean),
        "scores_sd": ((OBS, BLOCK), sd),
    }
    dataset = xr.Dataset(variables, coords)
    dataset["correlation"].attrs["long_name"] = COMMON_PARTS
    return dataset


def _with_columns_reversed(result: Result) -> Measurement | None:
    """A pure block matrix averages the signs away, so any reversed columns need another fit."""
    if (table := result.observed) is None:
        return None
    residuals = Table(result.residuals(), table.rows, table.columns).without_empty_rows()
    if len(residuals.values) < 3:
        return None
    against = find_signs(Profile.of(residuals).unit_columns, result.partition).against
    if not against.any():
        return None
    cause = (
        f"column {table.name(against, 12)} moves against the rest of its block, which plain blocks "
        "cannot describe"
    )
    if table.counts is not None or table.limits is not None:
        warn(f"{cause}, so the results are too low; fit pymc_block.BlockFactors")
        return None
    if not isinstance(result, Fit) or result.model.grouping.attach(table).groups is not None:
        warn(f"{cause}, so the results are too low; reverse it in the data, and fit again")
        return None
    warn(
        f"{cause}, so the model is fitted again with it reversed; to save that, reverse it in the "
        "data, or fit pymc_block.BlockFactors"
    )
    signs = np.where(against, -1.0, 1.0)
    measured = measurement(_refit(result, table, signs).rows())
    return measured._replace(loadings=measured.loadings * signs)


def _refit(stored: Fit, table: Table, signs: np.ndarray) -> Fit:
    """The same mean and likelihood under the default prior, for the columns times their signs."""
    problem = stored.model
    table = problem.mean.attach(table)
    known = stored.categories
    with already_checked():
        idata = fit(
            table.values * signs,
            problem.partition.codes,
            likelihood=problem.observation.name,
            continuous=None if known is None else np.flatnonzero(known.counts == 0).tolist(),
            center=problem.mean.intercept,
            covariates=None if table.covariates is None else table.covariates.decoded(),
            draws=len(stored.coords["draw"]),
            chains=len(stored.coords["chain"]),
            log_likelihood=False,
            random_seed=0,
            progressbar=False,
        )
    return Fit.read(idata)


def signs_cancel(result: Result) -> bool:
    """Whether opposite signs hide part of ``rho``. If a map of it would be blank, it also warns."""
    if result.kind is not None:  # a pure block matrix has no signs, and its fit has warned
        return False
    blocks, rows = result.partition, result.rows()
    loadings = measurement(rows[:: 1 + len(rows) // 10]).loadings.mean(axis=0)
    signed, aligned = ((blocks.sum(x) / blocks.sizes) ** 2 for x in (loadings, np.abs(loadings)))
    # A block of two shows its one correlation, with the sign.
    hidden = np.where((aligned - signed > _VISIBLE) & (blocks.sizes > 2), aligned - signed, 0.0)
    if (blank := hidden > _NEARLY_ALL * aligned).any():
        warn(
            f"block {quote(blocks.labels[blank])} has members on opposite sides, whose "
            "correlations cancel in rho and so in this map; to align them, pass "
            "pymc_block.latent_blocks(idata), or reverse those columns and fit again"
        )
    return bool(hidden.any())


def _check(measured: Measurement, blocks: Partition) -> np.ndarray:
    """Warn where the blocks are no distinct traits, and return those (K,) that are none at all."""
    weak = measured.weak_blocks()
    if weak.any():
        warn(
            f"the members of block {quote(blocks.labels[weak])} may have nothing in common, so its "
            "correlations and scores mean little, and the former are NaN in the draws where they "
            "have nothing; regroup them, or make each a block of its own"
        )
    beyond = (np.abs(measured.correlation) > 1).mean(axis=0) > 0.5
    if len(pairs := np.argwhere(np.triu(beyond & ~weak & ~weak[:, None]))):
        warn(
            f"blocks {quote(tuple(blocks.labels[pair]) for pair in pairs)} correlate more with "
            "each other than their members' own correlations allow, so their common parts are "
            "given a correlation of ±1; they measure one thing, so consider merging them"
        )
    return weak
