"""Posterior intervals for the within-block correlations, beside the MLE."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pymc_block._util.messages import check_choice, check_probability, quote
from pymc_block._util.types import FitResult, Name
from pymc_block.classical.mle import Estimate, maximise
from pymc_block.model.blocks.maximum import NoEstimateError
from pymc_block.plots.canvas import BLUE, RED, Canvas, add_legend, mark_doubts
from pymc_block.plots.names import block_names, natural_order
from pymc_block.tables.coordinates import as_text
from pymc_block.workflow.check.chains import doubts_about_chains
from pymc_block.workflow.reader import read_result
from pymc_block.workflow.result import DiffersByRow, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pymc import Model


def plot_within(
    idata: FitResult,
    *,
    estimate: Estimate | None = None,
    prob: float = 0.9,
    sort: bool = False,
    ax: "Axes | None" = None,
    group: Name | None = None,
    model: "Model | None" = None,
    var_name: str | None = None,
) -> "Axes":
    """The posterior mean and interval of each within-block correlation, beside the MLE.

    A one-variable block has no within-correlation, and is left out.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, fresh or loaded from a netCDF file, or the trace of a PyMC model.
    estimate : Estimate, optional
        A result of `mle` with the same blocks. By default, the MLE for the fit's residuals and
        ``kind``. Where there is none, as with missing values, the legend says why.
    prob : float
        The probability of each interval, which has equal tails.
    sort : bool
        Put the blocks in order of their posterior means, highest first.
    ax : Axes, optional
        Where to draw. By default, in a new figure that is sized for the blocks.
    group : label, optional
        For a fit with ``by``: one group, or one outer group. The default is the common matrix.
    model : pymc.Model, optional
        For a trace: the model that was sampled. The default is the one on the context stack.
    var_name : str, optional
        For a trace: which of the model's block distributions, if it has several.

    Returns
    -------
    Axes

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(200, 6)) + rng.normal(size=(200, 1))
    >>> idata = pb.fit(data, list("aaabbb"), random_seed=1, progressbar=False)
    >>> [text.get_text() for text in pb.plot_within(idata).get_legend().get_texts()]
    ['posterior mean and 90% interval', 'MLE']
    """
    check_probability(prob)
    check_choice("sort", sort, (True, False))
    fit = read_result(idata, model, var_name, group)
    shown = natural_order(fit.partition.labels)
    shown = shown[fit.partition.sizes[shown] > 1]
    if not shown.size:
        raise ValueError(
            "every block has one variable, so there is no within-block correlation; "
            "use plot_correlation"
        )
    within = np.diagonal(fit.values("rho"), axis1=1, axis2=2)
    if sort:
        shown = shown[np.argsort(-within.mean(axis=0)[shown], kind="stable")]
    within, rows = within[:, shown], np.arange(len(shown))
    point, name = _own_estimate(fit) if estimate is None else _match(estimate, fit)

    names = list(np.array(block_names(fit.partition, fit), dtype=object)[shown])
    canvas = Canvas.for_rows(ax, names, 380, (30, 70))
    ax, size = canvas.ax, float(np.clip(0.4 * canvas.height / len(rows), 2, 6))
    tails = np.quantile(within, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    ax.hlines(rows, *tails, color=BLUE, linewidth=size / 3)
    (means,) = ax.plot(within.mean(axis=0), rows, "o", color=BLUE, markersize=size)
    marks = ax.plot([], [], " ")
    if point is not None:
        # The two often agree, so the cross goes under the dot, and within its row.
        below = min(1.15 * size * len(rows) / canvas.height, 0.45)
        marks = ax.plot(point[shown], rows + below, "x", color=RED, ms=0.85 * size, mew=size / 5)
    entries = [(means, f"posterior mean and {100 * prob:g}% interval"), (marks[0], name)]
    add_legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=9)
    canvas.name_rows(names)
    ax.set_xlabel("within-block correlation")
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    mark_doubts(ax, doubts_about_chains(idata, fit.partition))
    return ax


def _own_estimate(fit: Result) -> tuple[np.ndarray | None, str]:
    """The MLE's within-correlations and their name, or None and the reason."""
    if fit.kind is None:
        return None, "no MLE for blocks with factors"
    try:
        fit.require_one_matrix()
    except DiffersByRow:
        return None, "no MLE for parameters that differ by row"
    if fit.nu() is not None:
        return None, "no MLE for Student-t rows"
    if fit.augmented:
        return None, f"no MLE for {'latent' if fit.categories is None else 'ordinal'} values"
    if fit.observed is None:
        return None, "no MLE without observed_data"
    table, name = fit.observed.without_empty_rows(), "MLE"
    if table.has_gaps:
        return None, "no MLE with missing values"
    values = table.values
    try:
        if table.covariates is None or table.groups is not None:
            values = fit.residuals()[fit.observed.filled]
            if table.groups or not np.allclose(np.diff(table.values - values, axis=0), 0):
                table, name = replace(table, covariates=None), "MLE for the residuals"
        slopes = 0 if table.covariates is None else table.covariates.values.shape[1]
        found = maximise(
            values,
            fit.partition,
            kind=fit.kind,
            two_stage=False,
            center=fit.mean_dof > slopes,
            covariates=table.covariates,
        )
    except NoEstimateError:
        return None, "the MLE does not exist"
    return np.diag(found.rho), name


def _match(estimate: Estimate, fit: Result) -> tuple[np.ndarray, str]:
    """An estimate's within-correlations in the order of the fit's blocks, and their name."""
    if not isinstance(estimate, Estimate):
        raise TypeError(f"estimate must be a result of mle, not a {type(estimate).__name__}")
    ours, theirs = fit.partition, estimate.partition
    order = as_text(theirs.labels).get_indexer_for(as_text(ours.labels))
    differs = (order < 0) | (theirs.sizes[order] != ours.sizes)
    if differs.any():
        raise ValueError(
            f"block {quote(ours.labels[differs])} is absent from the estimate, or has another "
            "size there; give mle the labels that fit had"
        )
    return np.diag(estimate.rho)[order], "two-stage estimate" if estimate.two_stage else "MLE"
