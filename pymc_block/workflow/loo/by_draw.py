"""`loo` for a trace whose cells are latent, or whose rows are related. It goes draw by draw."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from pymc_block._util.batches import batches
from pymc_block._util.memory import check_memory
from pymc_block._util.progress import progress
from pymc_block.tables.coordinates import FEATURE, OBS, row_labels
from pymc_block.workflow.loo.elpd import CellElpd
from pymc_block.workflow.loo.latent_likelihood import (
    CellLikelihood,
    check_defined,
    observed_children,
)
from pymc_block.workflow.loo.pairing import row_digests
from pymc_block.workflow.loo.psis import LeftOut, check_draws, good_k, leave_out
from pymc_block.workflow.loo.quadrature import CellPrior, integrate
from pymc_block.workflow.loo.rivals import Measure
from pymc_block.workflow.trace.result import Trace

#: Each draw takes a quadrature for every cell, or a factorisation of the rows' covariance.
_MOST_DRAWS = 1000
#: How many densities are held at once, which is two gigabytes. More take further passes.
_AT_ONCE = 2**28
#: The outer nodes lie where the integrand is all but zero, so the likelihood may fail there.
_OUTER_SHARE = 0.1


def score_by_draw(trace: Trace, progressbar: bool) -> CellElpd:
    """The scores of the cells, or for a latent variable those of each cell's observations."""
    model, variable = trace.graph.model, trace.variable
    children = observed_children(model, variable.named) if trace.latent else []
    check_draws(len(trace.graph))
    trace = trace.for_cells(_MOST_DRAWS)
    table, prior, D = trace.require_rows("loo"), _cell_priors(trace), len(trace.graph)
    if trace.latent:
        draws = trace.latent_draws()
        likelihood = CellLikelihood(trace.graph, variable, children, draws)
        log_density = _integrated(likelihood, prior, draws.reshape(D, -1))
        values = likelihood.totals.reshape(table.values.shape)
        discrete = likelihood.discrete.reshape(values.shape).any(axis=0)
    else:
        values, discrete = table.values, trace.discrete

        def log_density(draw: int) -> np.ndarray:
            return prior(draw, values).log_density(values.ravel())

    found = _leave_cells_out(log_density, ~np.isnan(values), D, progressbar)
    coords = {OBS: np.asarray(row_labels(table)), **trace.labels(FEATURE)}
    if len(values) == 1:  # one row gives no standard error, so its cells stand for the rows
        coords = {OBS: coords[FEATURE], FEATURE: np.array([variable.name])}
        found, values = LeftOut(*(x.T for x in found)), values.T
    return CellElpd.of(
        xr.DataArray(found.elpd, coords, list(coords), "elpd_cell"),
        xr.DataArray(found.k, coords, list(coords), "pareto_k"),
        float(np.nansum(found.lpd - found.elpd)),
        D,
        good_k(D),
        0.0,
        Measure(int(discrete.sum())),
        row_digests(values),
    )


def _cell_priors(trace: Trace) -> Callable[[int, np.ndarray], CellPrior]:
    """For a draw's number and all the cells: each cell given the others, as flat arrays."""
    pieces, n = list(trace.rows().pieces()), trace.partition.n
    heavy_tails = pieces[0][1].nu is not None

    def prior(draw: int, cells: np.ndarray) -> CellPrior:
        one, cells = slice(draw, draw + 1), cells.reshape(-1, n)
        x, (residual, scale, dof) = np.array(cells, float), np.empty((3, *cells.shape))
        for rows, piece in pieces:
            x[rows] -= piece[one].mean()[0]
        x, row_scale = trace.given_other_rows(draw, x)
        for rows, piece in pieces:
            complete = np.ones(x[rows].shape, dtype=bool)
            own = piece.cell_precision[one].conditionals(x[None, rows], complete)
            residual[rows], scale[rows] = own.residual[0], np.sqrt(own.variance[0])
            if piece.nu is not None:
                scale[rows], dof[rows] = own.student_t(piece.nu[one])
        mean, scale = (cells - residual).ravel(), (scale * row_scale).ravel()
        return CellPrior(mean, scale, dof.ravel() if heavy_tails else None)

    return prior


def _integrated(
    likelihood: CellLikelihood, prior: Callable[[int, np.ndarray], CellPrior], draws: np.ndarray
) -> Callable[[int], np.ndarray]:
    """For a draw's number: the log density of each cell's observations, given the other cells."""
    information = np.zeros(draws.shape[1])

    def checked(draw: int, nodes: np.ndarray) -> np.ndarray:
        found, outer = likelihood(draw, nodes), 1 + int(_OUTER_SHARE * len(nodes))
        check_defined(likelihood.name, found[outer:-outer, ~np.isnan(likelihood.totals)])
        return found

    def log_density(draw: int) -> np.ndarray:
        given = prior(draw, draws[draw])
        result, information[:] = integrate(partial(checked, draw), given, draws[draw], information)
        return result

    return log_density


def _leave_cells_out(
    log_density: Callable[[int], np.ndarray], scored: np.ndarray, D: int, show: bool
) -> LeftOut:
    """PSIS for the ``scored`` cells (T, n), from a function that gives all of one draw's."""
    cells, result = np.flatnonzero(scored), np.full((len(LeftOut._fields), scored.size), np.nan)
    parts = np.array_split(cells, -(-len(cells) * D // _AT_ONCE))
    what = f"leaving out {len(cells):,} cells under {D:,} draws"
    check_memory(
        len(parts[0]) * D, what, "thin the trace, as with idata.sel(draw=slice(0, None, 4))"
    )
    with progress("Leaving out each cell", len(parts) * D, show) as advance:
        for part in parts:
            densities = np.empty((D, len(part)))
            for draw in range(D):
                densities[draw] = log_density(draw)[part]
                advance(1)
            for batch in batches(len(part), 8 * D):
                result[:, part[batch]] = leave_out(densities[:, batch].T.copy())
    return LeftOut(*result.reshape(-1, *scored.shape))
