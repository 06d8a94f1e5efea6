"""`loo`: cross-validation by cell, for a fit or a trace."""

from typing import TYPE_CHECKING, cast

import numpy as np
import xarray as xr

from pymc_block._interop.arviz_compare import sees_rivals
from pymc_block._util.messages import check_count, quote, warn
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import FitResult
from pymc_block.tables.coordinates import FEATURE, OBS, row_labels
from pymc_block.workflow.loo.elpd import CellElpd
from pymc_block.workflow.loo.estimate import leave_cells_out, scale_optimism
from pymc_block.workflow.loo.pairing import row_digests
from pymc_block.workflow.loo.psis import check_draws, good_k
from pymc_block.workflow.loo.rivals import Measure
from pymc_block.workflow.reader import read_result
from pymc_block.workflow.result import Result

if TYPE_CHECKING:
    from pymc import Model

    from pymc_block.workflow.trace.result import Trace

#: Among many cells a few are always outliers. Up to this share they hardly move a difference.
MOST_UNRELIABLE = 0.005
#: Beyond this a cell's weights have no mean, and it alone may raise the sum by any amount.
_VERY_BAD_K = 1.0
#: Latent values are simulated for each draw, which is slow, and quickest for rows side by side.
_LATENT_DRAWS, _LATENT_ROWS = 1000, 64
SAMPLE_THE_SCALES = "pass scales='sampled' to leave the cells out of those too"


def loo(
    idata: FitResult,
    *,
    model: "Model | None" = None,
    var_name: str | None = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> CellElpd:
    """Leave out one cell at a time, and predict it from the rest of its row.

    A wide row moves the posterior too far for ``az.loo``, which leaves out whole rows. One cell
    does not. Its density given the others is a closed form (Bürkner, Gabry and Vehtari, 2021), and
    Pareto-smoothed importance sampling removes it from the posterior. The cost is linear in the
    draws and the cells, and their product is never held.

    Predicting a cell is an easier task than predicting a row, and depends less on what all
    variables share. So ``az.compare`` takes these results only with one another. It pairs
    their rows by label, in whatever order they were fitted.

    An ordinal cell's probability is given a draw of the rest of its latent row, which the
    importance sampling integrates out. That uses at most 1,000 draws, and gives no ``p``.

    In a model of your own the block variable may be latent, if each observation depends on one of
    its cells, directly or through an index. All of a cell's observations are then left out, and the
    cell is integrated out by quadrature (Vehtari et al., 2016). If the variable is a single row,
    the standard errors come from its cells. A cell of a `BlockMatrixNormal` is predicted from all
    other cells. Both use at most 1,000 draws and one thread.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, fresh or loaded from a netCDF file, or the trace of a PyMC model.
    model : pymc.Model, optional
        For a trace: the model that was sampled. The default is the one on the context stack.
    var_name : str, optional
        For a trace: which of the model's block distributions, if it has several.
    cores : int, optional
        The number of threads. The default is one for each core.
    progressbar : bool
        Show progress.

    Returns
    -------
    ELPDData
        The cells of a row depend on each other, so its pointwise values (``elpd_i``, or ``loo_i``
        before ArviZ 1) are sums by row, and all standard errors come from those. ``elpd_cell`` and
        ``pareto_k`` have the dims (obs, feature), with NaN for missing values. ``unreliable`` is
        a table of the cells whose k is too high. For a fit with ``scales="fixed"``,
        ``scale_optimism`` estimates how much too high that makes the elpd.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(100, 6)) + rng.normal(size=(100, 2)).repeat(3, axis=1)
    >>> quiet = {"draws": 250, "random_seed": 1, "progressbar": False}
    >>> one = pb.loo(pb.fit(data, [0] * 6, **quiet), progressbar=False)
    >>> two = pb.loo(pb.fit(data, list("aaabbb"), **quiet), progressbar=False)
    >>> two.elpd_cell.sizes["feature"], bool(two.elpd_cell.sum() > one.elpd_cell.sum())
    (6, True)
    """
    if cores is not None:
        check_count("cores", cores)
    with one_blas_thread():
        result = score_cells(read_result(idata, model, var_name), cores, progressbar)
    for doubt in cell_doubts(result, _VERY_BAD_K):
        warn(f"the result is unreliable: {doubt}")
    if optimism := result["scale_optimism"]:
        each = optimism / int(result["elpd_cell"].count())
        warn(
            f"the fit took its scales from all rows, which makes the elpd about {optimism:,.0f} "
            f"too high ({each:.2g} a cell); {SAMPLE_THE_SCALES}"
        )
    if not sees_rivals():
        warn(
            "with this version of ArviZ, az.compare pairs rows by position, does not check that "
            "the results score the same cells, and may give wrong stacking weights; fit every "
            "model to the same table under one likelihood, and go by the differences in elpd"
        )
    return result


def score_cells(fit: Result, cores: int | None, progressbar: bool) -> CellElpd:
    """`loo`, without its warnings."""
    if fit.latent or fit.related:
        from pymc_block.workflow.loo.by_draw import score_by_draw  # loads PyMC

        return score_by_draw(cast("Trace", fit), progressbar)
    table, rows = fit.require_rows("loo"), fit.rows()
    rows = rows[rows.whole()]
    check_draws(len(rows))
    if latent := fit.augmented:
        rows = rows[:: -(-len(rows) // _LATENT_DRAWS)]
    found = leave_cells_out(rows, table.values, _LATENT_ROWS if latent else 1, cores, progressbar)
    optimism = 0.0
    if fit.fixed_scales:  # each continuous column's scale then costs about one
        optimism = float((~fit.unitless).sum()) if latent else scale_optimism(rows, table.values)
    coords = {OBS: np.asarray(row_labels(table)), **fit.labels(FEATURE)}
    return CellElpd.of(
        xr.DataArray(found.elpd, coords, list(coords), "elpd_cell"),
        xr.DataArray(found.k, coords, list(coords), "pareto_k"),
        np.nan if latent else float(np.nansum(found.lpd - found.elpd)),
        len(rows),
        good_k(len(rows)),
        optimism,
        Measure.of(table, fit.discrete),
        row_digests(table.values),
    )


def cell_doubts(result: CellElpd, worst_k: float = np.inf) -> list[str]:
    """Why the sum cannot be trusted, if many of its cells cannot or one passes ``worst_k``."""
    bad, cells = result.unreliable, int(result["elpd_cell"].count())
    if len(bad) <= MOST_UNRELIABLE * cells and not (bad["pareto_k"] > worst_k).any():
        return []
    worst = quote(zip(map(str, bad[OBS][:3]), map(str, bad[FEATURE][:3]), strict=True))
    return [
        f"Pareto k is above {result['good_k']:.2f} for {len(bad):,} of {cells:,} cells, most of "
        f"all for {worst}, so the elpd is likely too high; look for outliers among the cells that "
        "`unreliable` lists, allow for heavy tails, or use more draws"
    ]
