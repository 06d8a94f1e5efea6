"""Predictions from a fit: the density of new rows, and draws of them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pymc_block._util.batches import batches
from pymc_block._util.memory import check_memory
from pymc_block._util.messages import check_choice, check_count, quote, read_seed, warn
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import CovariatesLike, ExposureLike, FitResult, Seed, TableLike
from pymc_block.labels.containers import has_row_labels
from pymc_block.model.ordinal.part import CATEGORY
from pymc_block.model.rows import RowModel, Which
from pymc_block.tables import Table, read_new_rows, warn_of
from pymc_block.tables.coordinates import FEATURE, OBS, row_labels
from pymc_block.tables.exposure import exposure_rows, name_exposure
from pymc_block.tables.groups import GroupsLike
from pymc_block.tables.new_row_screening import screen_new_rows
from pymc_block.tables.ordinal_categories import Categories
from pymc_block.workflow.reader import read_result
from pymc_block.workflow.result import Result

if TYPE_CHECKING:
    from pymc import Model

#: Beyond this error, a simulated probability rests on about four of its simulations.
_ROUGH = 0.5


def log_predictive(
    idata: FitResult,
    new_rows: TableLike,
    *,
    covariates: CovariatesLike | None = None,
    by: GroupsLike = None,
    exposure: ExposureLike = None,
    model: "Model | None" = None,
    var_name: str | None = None,
) -> pd.Series:
    """The log posterior predictive density of each new row, in the data's own units.

    For an exact fit and a complete row it is a closed form. For a sampler's fit it is the average
    over the draws where many of them carry it, and otherwise an approximate integral over the
    parameters. For the trace of your own model it is always the average, which errs low for rows
    of hundreds of values.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, fresh or loaded from a netCDF file, or the trace of a PyMC model.
    new_rows : table, shape (T, n)
        Columns are matched by name. Missing values are marginalised.
    covariates : DataFrame, Series, dict or array, optional
        For a fit with covariates: those of the new rows, matched by index and by name. A dict of
        single values serves every row.
    by : labels, optional
        For a fit with ``by``: the group of each new row, or one label for all. A label that the fit
        has not seen is a new group, and so by default are all the rows.
    exposure : number, Series or table, optional
        For a fit of counts: the exposure of the new rows, as `fit` takes it.
    model : pymc.Model, optional
        For a trace: the model that was sampled. The default is the one on the context stack. If
        its mean differs by row, first give its data the new rows' values with ``pm.set_data``.
    var_name : str, optional
        For a trace: which of the model's block distributions, if it has several.

    Returns
    -------
    Series, shape (T,)
        For ordinal values, counts and censored values, the latent values are integrated out by
        simulation. Its ``attrs`` then hold the ``mc_error`` of the sum, and the
        ``largest_mc_error`` of a row.

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(103, 4))
    >>> idata = pb.fit(data[:100], list("aabb"), random_seed=1, progressbar=False)
    >>> pb.log_predictive(idata, data[100:]).shape
    (3,)
    """
    fit = read_result(idata, model, var_name)
    table = fit.describe(fit.read_rows(new_rows), covariates, by)
    table = fit.expose(table, name_exposure(exposure, new_rows))
    warn_of(screen_new_rows(table, fit.observed, fit.discrete))
    with one_blas_thread():
        scores, error = fit.log_predictive(table)
    result = pd.Series(scores, index=table.rows, name="log_predictive")
    if error is not None:
        result.attrs["mc_error"] = float(np.linalg.norm(error))
        result.attrs["largest_mc_error"] = float(error.max())
        if (rough := error > _ROUGH).any():
            warn(
                f"the log probability of row {quote(table.rows[rough], 3)} has a Monte Carlo error "
                f"of up to {error.max():.1f}, and is likely too low; score fewer columns at a "
                "time, or compare models by pymc_block.loo"
            )
    return result


def predict(
    idata: FitResult,
    given: "TableLike | None" = None,
    *,
    block_means: "TableLike | None" = None,
    n_rows: int | None = None,
    expected: bool = False,
    draws: int | None = None,
    random_seed: Seed = None,
    covariates: CovariatesLike | None = None,
    by: GroupsLike = None,
    exposure: ExposureLike = None,
    model: "Model | None" = None,
    var_name: str | None = None,
) -> xr.DataArray:
    """Draw rows from the posterior predictive distribution, given what is known of them.

    Each posterior draw gives one draw of each row. What is known of a row informs the rest of
    that row, and does not update the parameters.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, fresh or loaded from a netCDF file, or the trace of a PyMC model.
    given : table, Series or dict, optional
        Rows in which NaN and absent columns are to be drawn. A Series or dict is one row.
    block_means : DataFrame, Series or dict, optional
        In place of ``given``: the average of the variables of some blocks, by block name. A
        DataFrame has a scenario in each row.
    n_rows : int, optional
        In place of either: the number of rows to draw afresh. The default is one, or one for each
        row of the covariates or label of ``by``.
    expected : bool
        Return each cell's mean under each posterior draw, in place of a random value. An ordinal
        column gets the probability of each category. Average the result over ``chain`` and
        ``draw`` for a prediction.
    draws : int, optional
        Use only this many evenly spaced draws of each chain.
    random_seed : int or Generator, optional
        Makes the result reproducible.
    covariates : DataFrame, Series, dict or array, optional
        For a fit with covariates: those of the new rows, matched by index and by name. A dict of
        single values serves every row.
    by : labels, optional
        For a fit with ``by``: the group of each new row, or one label for all. A label that the fit
        has not seen is a new group, and so by default are all the rows.
    exposure : number, Series or table, optional
        For a fit of counts: the exposure of the new rows, as `fit` takes it.
    model : pymc.Model, optional
        For a trace: the model that was sampled. The default is the one on the context stack. If
        its mean differs by row, first give its data the new rows' values with ``pm.set_data``.
    var_name : str, optional
        For a trace: which of the model's block distributions, if it has several.

    Returns
    -------
    DataArray, dims (chain, draw, obs, feature)
        Entries that were given are repeated as they are. An ordinal column gets its categories'
        numbers, which for named categories are their positions. With ``expected``, an ordinal fit
        adds the dim ``category``, and any continuous columns have their means at its label "mean".
        Where part of an ordinal row is given, each draw also rests on a draw of its latent values.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame(rng.normal(size=(2000, 4)) + rng.normal(size=(2000, 1)))
    >>> data.columns = ["XOM", "CVX", "JPM", "BAC"]
    >>> idata = pb.fit(data, ["energy"] * 2 + ["banks"] * 2, random_seed=1, progressbar=False)
    >>> stress = pb.predict(idata, block_means={"energy": -3}, random_seed=1)
    >>> stress.sel(feature="JPM").mean().round().item()
    -2.0
    """
    fit = read_result(idata, model, var_name)
    rng = read_seed(random_seed)
    blocks = fit.partition
    if sum(x is not None for x in (given, block_means, n_rows)) > 1:
        raise ValueError("pass only one of given, block_means and n_rows")
    if n_rows is not None:
        check_count("n_rows", n_rows)
    check_choice("expected", expected, (True, False))
    chosen, coords = fit.spaced_draws(len(fit.coords["draw"]) if draws is None else draws)
    known = fit.categories if expected else None
    depth = () if known is None else (int(known.counts.max()),)
    table = None if given is None else fit.read_rows(given, partial=True)
    if block_means is not None:
        averages, which = _read_averages(fit, block_means)
        index = averages.rows
    elif table is None:
        index = fit.default_rows(covariates)
        if len(index) == 1 and np.ndim(by) and not isinstance(by, tuple):
            index = by.index if isinstance(by, pd.Series | pd.DataFrame) else pd.RangeIndex(len(by))
        if len(index) == 1 and (exposed := exposure_rows(exposure, blocks.variables)) is not None:
            index = exposed
        index = index if n_rows in (None, len(index)) else pd.RangeIndex(n_rows)
    else:
        index = table.rows
    T = len(index)
    check_memory(
        (len(chosen) + 12) * T * blocks.n * (1 + 2 * sum(depth)),
        f"{len(chosen):,} draws of {T:,} rows of {blocks.n:,} variables",
        "lower draws, or predict fewer rows at a time",
    )
    if table is None:
        indexed = (
            any(map(has_row_labels, (covariates, exposure)))
            if block_means is None
            else averages.indexed
        )
        table = Table(np.full((T, blocks.n), np.nan), index, None, indexed=indexed)
    table = fit.expose(fit.describe(table, covariates, by), name_exposure(exposure, given))
    warn_of(screen_new_rows(table, fit.observed, fit.discrete))
    if expected:
        _warn_of_unseen_tails(fit, table)

    def compute(model: RowModel, rows: Which) -> np.ndarray:
        if block_means is not None:
            return model.given_averages(which, averages.values[rows], None if expected else rng)
        return (model.expected_entries if expected else model.given_entries)(
            table.values[rows], rng
        )

    with one_blas_thread():
        result = fill_by_draw(fit.rows(table), chosen, (T, blocks.n, *depth), compute)
    coords |= {OBS: np.asarray(row_labels(table)), FEATURE: fit.coords[FEATURE]}
    if known is not None:
        result, coords[CATEGORY] = _by_category(result, known)
    return xr.DataArray(
        result.reshape([len(x) for x in coords.values()]), coords, list(coords), "x"
    )


def fill_by_draw(
    model: RowModel,
    chosen: np.ndarray,
    shape: tuple[int, ...],
    compute: Callable[[RowModel, Which], np.ndarray],
) -> np.ndarray:
    """An array of this ``shape`` (T, n, ...) for each chosen draw.

    ``compute`` gets the model of some draws and of some rows that share a matrix, and those rows.
    """
    result, blocks = np.empty((len(chosen), *shape)), model.partition
    for rows, piece in model.pieces():
        floats = result[0, rows].size + blocks.K * (blocks.K + blocks.n // 8)
        for batch in batches(len(chosen), floats):
            result[batch, rows] = compute(piece[chosen[batch]], rows)
    return result


def _warn_of_unseen_tails(fit: Result, new: Table) -> None:
    """Half of a log-normal's mean comes from more than σ SDs above its median.

    If the fitted rows are too few to reach that far, the mean rests on the assumed shape alone.
    """
    if new.counts is None or fit.observed is None:
        return
    reach = -ndtri(1 / (len(fit.observed.values) + 1))
    wanted = new.counts.counted & np.isnan(new.values).any(axis=0)
    if (wide := wanted & (fit.values("sigma").mean(axis=0) > reach)).any():
        warn(
            f"the log rates of column {new.name(wide)} vary so much that their means rest on "
            "counts larger than any that was fitted, and may be many times too large; use the "
            "median of predict's draws instead"
        )


def _by_category(by_rank: np.ndarray, known: Categories) -> tuple[np.ndarray, np.ndarray]:
    """Put each column's probabilities at its categories' labels, and return those labels too."""
    labels, places = known.arrange(slice(None))
    numeric = known.counts == 0
    result = np.zeros((*by_rank.shape[:-1], len(labels) + numeric.any()))
    column, rank = np.nonzero(places >= 0)
    result[..., column, places[column, rank]] = by_rank[..., column, rank]
    if not numeric.any():
        return result, np.asarray(labels)
    result[..., numeric, :] = np.nan
    result[..., -1] = np.where(numeric, by_rank[..., 0], np.nan)
    return result, np.array([*labels, "mean"], dtype=object)


def _read_averages(fit: Result, block_means: TableLike) -> tuple[Table, np.ndarray]:
    """The scenarios, with a column for each block that they name, and those blocks."""
    labels = fit.partition.labels
    try:
        table = read_new_rows(
            block_means, len(labels), labels, partial=True, spell=lambda x: fit.spell(x, labels)
        )
    except ValueError as error:
        raise ValueError(f"block_means takes a column per block, but {error}") from None
    known = ~np.isnan(table.values)
    if not known.any() or (known != known[0]).any():
        raise ValueError("every row of block_means must give the same blocks, and at least one")
    averages = Table(table.values[:, known[0]], table.rows, None, indexed=table.indexed)
    return averages, np.flatnonzero(known[0])
