"""From data and labels to a posterior."""

from collections.abc import Iterable

import numpy as np

from pymc_block._util.aliases import blocks_or_partition
from pymc_block._util.memory import check_memory
from pymc_block._util.messages import check_choice, read_seed, warn, warning_once
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import (
    CovariatesLike,
    ExposureLike,
    FitLikelihood,
    FitResult,
    Kind,
    Limits,
    Method,
    Name,
    Scales,
    Seed,
    TableLike,
)
from pymc_block.engines.base import Engine, Posterior, Sampling
from pymc_block.engines.choice import choose_engine
from pymc_block.engines.seeding import stream_for
from pymc_block.model.kinds import Options
from pymc_block.model.problem import Problem
from pymc_block.tables import Table
from pymc_block.tables.coordinates import coordinates
from pymc_block.tables.groups import GroupsLike
from pymc_block.workflow import stored
from pymc_block.workflow.check.chains import UNRELIABLE
from pymc_block.workflow.problem import (
    BlocksLike,
    PriorCenter,
    explaining_failure,
    read_data,
    read_problem,
    warn_of_findings,
)


@blocks_or_partition
def fit(
    data: TableLike,
    blocks: BlocksLike,
    *,
    kind: Kind = "correlation",
    likelihood: FitLikelihood = "normal",
    continuous: Name | Iterable[Name] | None = None,
    exposure: ExposureLike = None,
    censored: Limits = None,
    method: Method = "auto",
    center: bool = True,
    by: GroupsLike = None,
    covariates: CovariatesLike | None = None,
    pool: bool = True,
    scales: Scales = "auto",
    prior_center: PriorCenter = None,
    prior_strength: float | None = None,
    draws: int = 1000,
    chains: int = 4,
    tune: int | None = None,
    target_accept: float | None = None,
    cores: int | None = None,
    log_likelihood: bool = True,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> FitResult:
    """The posterior of a block correlation or covariance model.

    Parameters
    ----------
    data : table, shape (T, n)
        A row per observation. Missing values are marginalised exactly.
    blocks : Partition, labels or BlockFactors
        The block of each column. A Series or dict is matched to the columns by name. The keyword
        ``partition`` is another name for it.
    kind : {"correlation", "covariance"}
        A block correlation leaves each variable its own variance. A block covariance has one
        variance per block.
    likelihood : {"normal", "studentt", "ordinal", "poisson"}
        For Student-t rows, the degrees of freedom ``nu`` are inferred. "ordinal" is a multivariate
        probit for ratings and for answers of yes or no: integers, booleans or ordered categoricals.
        ``rho`` is then the latent (polychoric) correlation, and ``cutpoints`` take the place of
        ``mu`` and ``sigma``. A category's cutpoint is the top of its standard normal interval.
        "poisson" is for counts, whose log rates are latent normal values. ``rho``, ``mu`` and
        ``sigma`` then describe those log rates.
    continuous : name or list of names, optional
        Under "ordinal" or "poisson", the columns that stay numbers.
    exposure : number, Series or table, optional
        Under "poisson", what multiplies each rate, such as the reads, the area or the time. Give a
        value for each row or for each cell, and not its logarithm. It is matched by name.
    censored : (lower, upper), optional
        For normal rows: a value at or beyond a limit is known only to lie there. Each limit is
        None, a number, or a Series or dict with one for each column that has a limit.
    method : {"auto", "exact", "gibbs", "nuts"}
        "exact" makes independent draws from the conjugate posterior. It needs complete normal
        rows. "gibbs" and "nuts" sample one and the same posterior, but only the first takes
        `BlockFactors`. It is far faster, and compiles no model. "auto" is "exact" where that
        applies, and else "gibbs".
    center : bool
        Infer a mean for each column. Otherwise the means are zero.
    by : labels, a frame of two columns, or names of index levels, optional
        The group of each row. A Series or frame is matched to the rows by its index. Each group
        has its own means, block variances and correlations, shrunk toward common ones by inferred
        amounts. With two columns, such as diagnosis and subject, each outer group has a centre of
        its own. A subject may be in several outer groups, as before and after a treatment; the
        outer column then goes first. The posterior gains ``group_rho``, and `contrast` compares
        two groups.
    covariates : DataFrame, Series or array, shape (T, p), optional
        Each column's mean is then ``mu`` + covariates × ``beta``, and the matrix is that of the
        residuals. Rows are matched by index. Text and categorical columns become contrasts with
        their first level, such as ``sex[male]``. A constant column is taken for the intercept.
    pool : bool
        Shrink each coefficient toward its block's, by an inferred amount. The levels of a
        categorical share that amount, as in a random effect. Otherwise the coefficients are
        centred on least squares.
    scales : {"auto", "sampled", "fixed"}
        For a correlation: whether the scales of a block's members, relative to one another, are
        sampled or fixed at their sample values. "auto" samples them, except under the exact method,
        which fixes them and then adds their sampling error to the draws of ``sigma``.
    prior_center : Partition, labels, BlockMatrix or Estimate, optional
        What the prior shrinks toward: a coarser partition, or a fixed matrix. By default, blocks
        covary only through the average of all variables.
    prior_strength : float, optional
        How many rows the centre is worth. By default the marginal likelihood chooses.
    draws, chains : int
        The number of draws in each chain, and of chains.
    tune : int, optional
        The steps that each chain of a sampler makes before its draws. The default is 500 for
        NUTS. For the Gibbs sampler it is 300 with factors, and otherwise 200, or 100 for rare
        outcomes, whose steps are longer.
    target_accept : float, optional
        NUTS's target acceptance rate, by default 0.8. If it is given, "auto" takes NUTS in place of
        the Gibbs sampler for plain blocks.
    cores : int, optional
        How many threads run the chains. The default is one for each core, up to ``chains``. The
        draws do not depend on it.
    log_likelihood : bool
        Store each row's log density under each draw, which ``az.loo`` needs. A fit of ordinal
        values, counts or censored values has none; `loo` scores its cells.
    random_seed : int or Generator, optional
        Makes the result reproducible. Fits of different rows are independent even under one seed.
    progressbar : bool
        Show progress.

    Returns
    -------
    InferenceData or DataTree
        Its posterior holds the correlations ``rho``; the canonical form ``A`` and ``lam`` of the
        block matrix; the scales ``sigma``; and ``mu`` and ``nu`` if they were inferred. Covariates
        add ``beta``, and ``block_beta``, the mean of ``beta / sigma`` in each block. The
        posterior's ``attrs`` record what ran, and the warnings.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(500, 6)) + rng.normal(size=(500, 1))
    >>> idata = pb.fit(data, list("aaabbb"), random_seed=1, progressbar=False)
    >>> idata.posterior["rho"].sel(block="a", other_block="b").mean().round(1).item()
    0.5
    """
    options = Options(kind, likelihood, center, scales, prior_strength, pool)
    sampling, rng = Sampling(draws, chains, tune, target_accept, cores), read_seed(random_seed)
    check_choice("log_likelihood", log_likelihood, (True, False))
    with warning_once() as messages:
        table, options = read_data(data, options, covariates, continuous, by, exposure, censored)
        problem = read_problem(table, blocks, options, prior_center)
        engine = choose_engine(problem, method, sampling)
        log_likelihood = log_likelihood and problem.observation.has_density
        check_result(table, problem, engine, sampling, log_likelihood)
        suspect = warn_of_findings(
            table, problem.partition, options, signs=not problem.structure.signed
        )
        rng = stream_for(problem.values, rng)
        with one_blas_thread(), explaining_failure(suspect):
            posterior, pointwise = engine.fit(problem, sampling, rng, progressbar), None
            if log_likelihood:
                pointwise = log_likelihood_of(engine, posterior, problem, table, sampling)
        if reason := engine.diagnose(problem, posterior):
            first = ", but deal first with the warning about the data" if suspect else ""
            warn(f"{UNRELIABLE}{reason}{first}")
        posterior.facts["doubts"] = "; ".join(
            filter(None, [str(posterior.facts["doubts"]), *suspect])
        )
        return stored.write(table, problem, engine, posterior, pointwise, messages)


def check_result(
    table: Table, problem: Problem, engine: Engine, sampling: Sampling, log_likelihood: bool
) -> None:
    """Refuse, before the work, a result that would not fit in memory or whose names would clash."""
    (T, n), K, count = table.values.shape, problem.partition.K, sampling.draws * sampling.chains
    floats, pointwise = engine.floats_needed(problem, sampling), count * T * log_likelihood
    check_memory(
        floats + pointwise,
        f"{count:,} draws for {K:,} blocks, {n:,} variables and {T:,} rows",
        "lower draws or chains, use a coarser partition"
        + (", or pass log_likelihood=False" if pointwise > floats else ""),
    )
    coordinates(table, problem.partition)


def log_likelihood_of(
    engine: Engine, posterior: Posterior, problem: Problem, table: Table, sampling: Sampling
) -> np.ndarray:
    """Each row's log density (chain, draw, T), empty rows included."""
    if (filled := table.filled).all():
        result = engine.log_likelihood(posterior, problem, sampling.cores)
    else:
        # An empty row's is zero, but ArviZ cannot fit a Pareto tail to a constant.
        ramp = np.linspace(-1e-10, 1e-10, sampling.chains * sampling.draws)
        result = np.tile(ramp[:, None], len(filled))
        result[:, filled] = engine.log_likelihood(posterior, problem, sampling.cores)
    return result.reshape(sampling.chains, sampling.draws, -1)
