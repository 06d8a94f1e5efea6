"""`estimate_covariance`: the covariance of a new row, with no sampling."""

import numpy as np

from pymc_block._util.aliases import blocks_or_partition
from pymc_block._util.memory import check_memory
from pymc_block._util.messages import check_choice, warn, warning_once
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import Likelihood, TableLike
from pymc_block.algebra.factored import Covariance
from pymc_block.engines.exact import fit_closed_form
from pymc_block.engines.factors.variational import fit_variational
from pymc_block.model.blocks.average import check_tails, inflation
from pymc_block.model.kinds import Options
from pymc_block.model.structure import BlockFactors
from pymc_block.model.tails import nu_quantiles
from pymc_block.tables import Table, read_table
from pymc_block.workflow.problem import (
    BlocksLike,
    explaining_failure,
    read_problem,
    warn_of_findings,
)


@blocks_or_partition
@warning_once()
def estimate_covariance(
    data: TableLike, blocks: BlocksLike, *, likelihood: Likelihood = "normal", center: bool = True
) -> Covariance:
    """The covariance of a new row, in about a second for thousands of variables.

    It is close to ``covariance(fit(data, blocks))``, but draws nothing, so it repeats exactly and
    has no intervals. Plain blocks have a closed form, with EM for missing values and Student-t
    rows. `BlockFactors` takes variational EM.

    Parameters
    ----------
    data : table, shape (T, n)
        A row for each observation. NaN is a missing value, which must be missing at random.
    blocks : Partition, labels or BlockFactors
        The block of each column. Named labels are matched to the columns by name.
    likelihood : {"normal", "studentt"}
        Under "studentt", outlying rows count less. The result is still the covariance, which is
        ν / (ν − 2) times the scale matrix.
    center : bool
        Estimate the means. If False, they are known to be zero.

    Returns
    -------
    Covariance
        It has ``to_dense``, ``to_frame``, ``solve``, ``logdet`` and ``@``.

    Warns
    -----
    BlockWarning
        If EM has not converged, and of suspected errors in the data, as `fit` does.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(5000, 4)) + rng.normal(size=(5000, 1)) * [2, 1, -1, 1]
    >>> C = pb.estimate_covariance(data, pb.BlockFactors(["all"] * 4))
    >>> C.to_dense()[0].round()
    array([ 5.,  2., -2.,  2.])
    """
    check_choice("likelihood", likelihood, Likelihood)
    options = Options(likelihood=likelihood, center=center)
    return estimate_row(read_table(data), blocks, options)[1]


def estimate_row(
    table: Table, blocks: BlocksLike, options: Options
) -> tuple[np.ndarray, Covariance]:
    """The mean (n,) and the covariance of a new row."""
    problem, has_factors = read_problem(table, blocks, options), isinstance(blocks, BlockFactors)
    problem.check()
    partition = problem.partition
    floats = 20 * partition.K**2 + 6 * table.values.size
    check_memory(floats, f"an estimate with {partition.K:,} blocks", "use fewer blocks")
    suspect = warn_of_findings(table, partition, options, signs=not has_factors)
    with one_blas_thread(), explaining_failure(suspect):
        row = fit_variational(problem) if has_factors else fit_closed_form(problem)
    if not row.converged:
        warn(
            "the covariance is unreliable: EM has not converged, as when most of a column is "
            "missing or columns nearly copy one another; use covariance(fit(data, blocks))"
        )
    size = 1.0
    if row.terms is not None:
        check_tails(nu := nu_quantiles(row.terms))
        size = float(inflation(nu, len(nu)).mean())
    noise, (_, weights, loadings), core = row.scale
    return row.mean, Covariance(size * noise, partition, weights, loadings, size * core)
