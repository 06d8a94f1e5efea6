"""From data and labels to a posterior."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_block._memory import check_memory
from pymc_block._messages import check_choice, warn
from pymc_block._progress import progress
from pymc_block._threads import one_blas_thread
from pymc_block.algebra.partition import PartitionLike
from pymc_block.engines import exact
from pymc_block.engines.nuts import sampler as nuts
from pymc_block.model.draws import Draws
from pymc_block.model.reference import find_reference
from pymc_block.tables.coordinates import coordinates
from pymc_block.workflow import stored
from pymc_block.workflow.problem import Options, Problem, Sampling, read_seed

CHAIN_ADVICE = "raise draws and tune, and for divergences target_accept"


def fit(
    data: Any,
    blocks: PartitionLike,
    *,
    kind: str = "correlation",
    likelihood: str = "normal",
    method: str = "auto",
    center: bool = True,
    scales: str = "auto",
    prior_center: Any = None,
    prior_strength: float | None = None,
    draws: int = 1000,
    chains: int = 4,
    tune: int = 500,
    target_accept: float = 0.8,
    cores: int | None = None,
    log_likelihood: bool = True,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Any:
    """The posterior of a block correlation or covariance model.

    Parameters
    ----------
    data : table, shape (T, n)
        A row per observation. Missing values are marginalised exactly.
    blocks : Partition or labels
        The block of each column. A Series or dict is matched to the columns by name.
    kind : {"correlation", "covariance"}
        A block correlation leaves each variable its own variance. A block covariance has one
        variance per block.
    likelihood : {"normal", "studentt"}
        For Student-t rows, the degrees of freedom ``nu`` are inferred.
    method : {"auto", "exact", "nuts"}
        "exact" makes independent draws from the conjugate posterior. It needs normal rows without
        gaps, and "auto" takes it wherever it applies.
    center : bool
        Infer a mean for each column. Otherwise the means are zero.
    scales : {"auto", "sampled", "fixed"}
        For a correlation: whether the scales of a block's members, relative to one another, are
        sampled or fixed at their sample values. "auto" samples them under NUTS and fixes them
        under the exact method, whose intervals for a single ``sigma`` are therefore too narrow.
    prior_center : Partition, labels, BlockMatrix or Estimate, optional
        What the prior shrinks toward: a coarser partition, or a fixed matrix. By default, blocks
        covary only through the average of all variables.
    prior_strength : float, optional
        How many rows the centre is worth. By default the marginal likelihood chooses.
    draws, chains : int
        The number of draws in each chain, and of chains.
    tune, target_accept, cores
        For NUTS, as in ``pm.sample``.
    log_likelihood : bool
        Store each row's log density under each draw, which ``az.loo`` needs.
    random_seed : int or Generator, optional
        Makes the result reproducible.
    progressbar : bool
        Show progress.

    Returns
    -------
    InferenceData or DataTree
        Its posterior holds the correlations ``rho``; the canonical form ``A`` and ``lam`` of the
        block matrix; the scales ``sigma``; and ``mu`` and ``nu`` if they were inferred. The
        posterior's ``attrs`` record what ran.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(500, 6)) + rng.normal(size=(500, 1))
    >>> idata = pb.fit(data, list("aaabbb"), random_seed=1, progressbar=False)
    >>> idata.posterior["rho"].sel(block="a", other_block="b").mean().round(1).item()
    0.5
    """
    options = Options(kind, likelihood, center, scales, prior_center, prior_strength)
    sampling, rng = Sampling(draws, chains, tune, target_accept, cores), read_seed(random_seed)
    check_choice("log_likelihood", log_likelihood, (True, False))
    problem = Problem.read(data, blocks, options)
    method = options.method(method, problem.table)
    idata = run(problem, method, sampling, rng, log_likelihood, progressbar)
    if doubts := idata.posterior.attrs["doubts"]:
        warn(f"the posterior is unreliable: NUTS ended with {doubts}; {CHAIN_ADVICE}")
    return idata


def check_size(problem: Problem, method: str, sampling: Sampling, log_likelihood: bool) -> None:
    """Refuse a fit whose draws would not fit in memory."""
    (T, n), K = problem.table.values.shape, problem.partition.K
    count = sampling.draws * sampling.chains
    each: float = 2 * K * K + K + n * (1 + problem.options.center)
    if method == "nuts":  # nutpie keeps its warm-up, and the result is a copy of its buffers
        each *= 3 + 1.5 * sampling.tune / sampling.draws
    check_memory(
        count * (each + T * log_likelihood) + 12 * K * K,
        f"{count:,} draws for {K:,} blocks, {n:,} variables and {T:,} rows",
        "lower draws or chains, use a coarser partition"
        + ", or pass log_likelihood=False" * bool(log_likelihood and each < T),
    )


def run(
    problem: Problem,
    method: str,
    sampling: Sampling,
    rng: np.random.Generator,
    log_likelihood: bool,
    progressbar: bool,
) -> Any:
    """`fit` for checked arguments, without its warning."""
    check_size(problem, method, sampling, log_likelihood)
    coordinates(problem.table, problem.partition)  # refuses clashing names before the work
    values, blocks = problem.table.values, problem.partition
    shape = sampling.chains, sampling.draws
    facts: dict[str, Any]
    with one_blas_thread():
        if method == "nuts":
            draws, stats, strength = nuts.sample(problem, sampling, rng, progressbar)
            posterior, facts = None, {"doubts": nuts.doubts(draws, stats, blocks)}
        else:
            reference = find_reference(values, blocks, problem.settings)
            posterior, prior, strength = exact.solve(reference, blocks, problem.settings)
            evidence = exact.log_marginal_likelihood(reference, prior, problem.settings.center)
            facts = {"doubts": "", "log_marginal_likelihood": evidence}
            stats = xr.Dataset(
                {"diverging": (stored.SAMPLE, np.zeros(shape, dtype=bool))},
                dict(zip(stored.SAMPLE, map(np.arange, shape), strict=True)),
            )
        with progress("Drawing", 2, progressbar and posterior is not None) as advance:
            if posterior is not None:
                flat = posterior.draw(shape[0] * shape[1], problem.settings.kind, rng)
                draws = {name: x.reshape(*shape, *x.shape[1:]) for name, x in flat.items()}
            advance()
            pointwise = None
            if log_likelihood:
                flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
                pointwise = _pointwise(stored.make_draws(flat, blocks), values).reshape(*shape, -1)
    facts["prior_strength"] = float(strength)
    return stored.write(problem, draws, stats, pointwise, posterior, facts)


def _pointwise(draws: Draws, values: np.ndarray) -> np.ndarray:
    result = draws.log_density(values)
    # An empty row's is zero, but ArviZ cannot fit a Pareto tail to a constant.
    result[:, np.isnan(values).all(axis=1)] = np.linspace(-1e-10, 1e-10, len(draws))[:, None]
    return result
