"""The conjugate posterior of Gaussian rows without gaps, and its cross-validation."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from pymc_block._util.batches import batches
from pymc_block._util.progress import progress
from pymc_block._util.types import Kind
from pymc_block.algebra.canonical import outer
from pymc_block.algebra.factored import Covariance
from pymc_block.engines.base import Engine, Posterior, Sampling
from pymc_block.engines.recording import allocate, describe
from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.center_scales import widen_residual
from pymc_block.model.blocks.conjugate import Conjugate
from pymc_block.model.blocks.moments import Moments, project
from pymc_block.model.blocks.plugin import PlugIn, unit_scales
from pymc_block.model.blocks.rows import BlockRows, colour
from pymc_block.model.blocks.scale_error import add_scale_error, without_scale_error
from pymc_block.model.problem import Dims, Problem
from pymc_block.model.tails import NewRow
from pymc_block.tables.coordinates import BLOCK, FEATURE, OTHER

_CONJUGATE = ("scale", "dof", "average_dof", "lam_scale", "lam_dof")


@dataclass(frozen=True)
class ExactPosterior:
    """(x − μ) / ``scale`` has the block covariance ``conjugate``.

    Given the covariance Σ, μ is normal about ``mean`` with covariance ``mean_variance`` × Σ.
    """

    conjugate: Conjugate
    mean: np.ndarray
    scale: np.ndarray
    mean_variance: float
    partition: Partition

    def log_predictive(self, values: np.ndarray) -> np.ndarray:
        """The log density of each complete new row (T, n), in the data's units."""
        scale = self.scale * np.sqrt(1 + self.mean_variance)
        y0, within, _ = project((values - self.mean) / scale, self.partition)
        return self.conjugate.log_predictive(y0, within) - np.log(scale).sum()

    def draw(
        self, count: int, kind: Kind, reused: float, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Independent draws of ``rho``, ``A``, ``lam``, ``sigma`` and, if estimated, ``mu``.

        The prior counts the observed residual variances as ``reused`` rows too many.
        """
        blocks = self.partition
        out = allocate((count,), blocks, mu=bool(self.mean_variance))
        for batch in batches(count, 4 * (blocks.K**2 + blocks.n)):
            F, lam = self.conjugate.draw(batch.stop - batch.start, rng)
            if reused:
                F = widen_residual(F, self.conjugate, reused, rng)
            if self.mean_variance:
                error = colour(F, lam, blocks, rng.standard_normal((len(F), 1, blocks.n)))[:, 0]
                error *= np.sqrt(self.mean_variance) * self.scale
                np.add(self.mean, error, out=out["mu"][batch])
            for name, x in describe(
                F @ np.swapaxes(F, 1, 2), lam, self.scale, blocks, kind
            ).items():
                out[name][batch] = x
        return out

    def covariance(self) -> Covariance:
        """That of a new row."""
        blocks, (A, lam) = self.partition, self.conjugate.mean()
        lam, scale = (
            np.where(blocks.sizes > 1, lam, 0.0),
            self.scale * np.sqrt(1 + self.mean_variance),
        )
        core = (A - np.diag(lam)) / outer(np.sqrt(blocks.sizes))
        return Covariance(
            scale**2 * lam[blocks.codes], blocks, scale, np.zeros((blocks.n, 0)), core
        )

    def summaries(self) -> dict[str, np.ndarray]:
        named = {f"conjugate_{name}": getattr(self.conjugate, name) for name in _CONJUGATE}
        named |= {"mean": self.mean, "scale": self.scale, "mean_variance": self.mean_variance}
        return {name: np.asarray(x) for name, x in named.items()}

    @classmethod
    def restore(cls, posterior: Posterior) -> Self:
        """The inverse of `summaries`."""
        known, blocks = posterior.summaries, posterior.partition
        terms: dict[str, Any] = {name: known[f"conjugate_{name}"][()] for name in _CONJUGATE}
        conjugate = Conjugate(**terms, sizes=blocks.sizes)
        return cls(conjugate, known["mean"], known["scale"], float(known["mean_variance"]), blocks)


class Exact(Engine):
    method, title, closed_form = "exact", "the exact method", True
    dims: ClassVar[dict[str, Dims]] = {
        "conjugate_scale": (BLOCK, OTHER),
        "conjugate_dof": (),
        "conjugate_average_dof": (),
        "conjugate_lam_scale": (BLOCK,),
        "conjugate_lam_dof": (BLOCK,),
        "mean": (FEATURE,),
        "scale": (FEATURE,),
        "mean_variance": (),
    }

    def obstacle(self, problem: Problem) -> str | None:
        reasons = [
            problem.has_gaps and "the data have missing values",
            *(part.not_conjugate for part in problem.parts),
            problem.structure.scales == "sampled" and "the scales are sampled",
        ]
        reason = next((reason for reason in reasons if isinstance(reason, str)), None)
        return reason and (
            f"there is no exact posterior, because {reason}; "
            "use method='nuts', or the quicker method='gibbs'"
        )

    def fit(
        self, problem: Problem, sampling: Sampling, rng: np.random.Generator, progressbar: bool
    ) -> Posterior:
        plug_in, shape = PlugIn.of(problem), (sampling.chains, sampling.draws)
        shrinkage = plug_in.shrinkage(problem)
        exact = _update(shrinkage.prior, plug_in, problem)
        blocks, scale_error = problem.partition, problem.structure.samples_scales
        with progress("Drawing", None, progressbar):
            flat = exact.draw(shape[0] * shape[1], problem.structure.kind, shrinkage.reused, rng)
            if scale_error:
                dof = plug_in.moments.rows
                add_scale_error(flat["sigma"], flat["rho"], dof, blocks, rng, sampling.cores)
            flat |= problem.mean.exact_draws(problem, flat, rng, sampling.cores)
        draws = {name: x.reshape(*shape, *x.shape[1:]) for name, x in flat.items()}
        problem.finish(draws, summaries := exact.summaries())
        summaries |= problem.mean.summaries(problem)
        facts: dict[str, str | float] = {
            "doubts": "",
            "prior_strength": float(shrinkage.strength),
            "scales": "fixed",
            "scale_error": int(scale_error),
        }
        if (
            problem.mean.coding is None
        ):  # flat priors on slopes would leave it an arbitrary constant
            facts["log_marginal_likelihood"] = _log_evidence(shrinkage.prior, plug_in, problem)
        stats = {"diverging": np.zeros(shape, dtype=bool)}
        return Posterior(blocks, draws, stats, summaries, facts)

    def covariance(self, posterior: Posterior) -> Covariance:
        return super().covariance(_conjugate_draws(posterior))

    def predictive_density(
        self, posterior: Posterior, new: Problem, densities: np.ndarray | None
    ) -> np.ndarray:
        """A closed form for complete rows, and an average over the draws for the others."""
        values, result = new.mean.reduce(new, posterior.summaries)
        gaps = np.isnan(values).any(axis=1)
        if not gaps.all():
            result[~gaps] += ExactPosterior.restore(posterior).log_predictive(values[~gaps])
        if gaps.any():
            result[gaps] = self.average_density(_conjugate_draws(posterior), new.take(gaps), None)
        return result

    def held_out(
        self, problem: Problem, new: Problem, sampling: Sampling, rng: np.random.Generator
    ) -> tuple[np.ndarray, str]:
        if new.has_gaps:
            return super().held_out(problem, new, sampling, rng)
        values, jacobian = new.mean.reduce(new, problem.mean.summaries(problem))
        return _solve(PlugIn.of(problem), problem).log_predictive(values) + jacobian, ""

    def cross_validate(
        self, problem: Problem, folds: list[np.ndarray], sampling: Sampling, seed: int
    ) -> list[tuple[np.ndarray, str]]:
        if problem.mean.coding is not None:
            return super().cross_validate(problem, folds, sampling, seed)
        return [(scores, "") for scores in _by_downdating(problem, folds)]


def fit_closed_form(problem: Problem) -> NewRow:
    """A new row under the exact posterior, given the expected moments of the complete rows."""
    plug_in = PlugIn.of_completed(problem)
    exact, terms = _solve(plug_in, problem), None
    if problem.observation.heavy_tails:
        rows = BlockRows.from_canonical(problem.partition, *exact.conjugate.typical())
        terms = rows.terms((problem.values - exact.mean) / exact.scale)
    return NewRow(exact.mean, exact.covariance().low_rank, terms, plug_in.converged)


def _conjugate_draws(posterior: Posterior) -> Posterior:
    """The draws of the closed form. An average over noisier ones would put a wide row too low."""
    if not posterior.facts.get("scale_error"):
        return posterior
    sigma, scale = posterior.draws["sigma"], posterior.summaries["scale"]
    sigma = without_scale_error(sigma, scale, posterior.partition)
    return replace(posterior, draws=posterior.draws | {"sigma": sigma})


def _solve(plug_in: PlugIn, problem: Problem) -> ExactPosterior:
    return _update(plug_in.shrinkage(problem).prior, plug_in, problem)


def _update(prior: Conjugate, plug_in: PlugIn, problem: Problem) -> ExactPosterior:
    """An estimated mean has a flat prior."""
    posterior = prior.update(plug_in.moments)
    squares, dof = problem.mean.information_on_lam(problem)
    posterior = replace(
        posterior, lam_scale=posterior.lam_scale + squares, lam_dof=posterior.lam_dof + dof
    )
    variance = problem.mean.intercept / (plug_in.moments.rows + problem.mean.dof)
    return ExactPosterior(posterior, plug_in.mean, plug_in.scale, variance, problem.partition)


def _log_evidence(prior: Conjugate, plug_in: PlugIn, problem: Problem) -> float:
    """The log marginal likelihood, in the data's units."""
    rows, n, center = plug_in.moments.rows, len(plug_in.scale), problem.mean.intercept
    jacobian = rows * np.log(plug_in.scale).sum() + center * n / 2 * np.log(rows + 1)
    return prior.log_evidence(plug_in.moments) - float(jacobian)


def _by_downdating(problem: Problem, folds: list[np.ndarray]) -> list[np.ndarray]:
    """The log density of each fold's rows, with everything estimated again from the others.

    It equals a refit per fold. The columns' moments are downdated instead of recomputed, and the
    block sums under all folds' scales come from one matrix product per block.
    """
    values, partition = problem.values, problem.partition
    (T, n), sizes, center = values.shape, partition.sizes, problem.mean.intercept
    origin = values.mean(axis=0) if center else np.zeros(n)
    x = values - origin
    by_block = [np.ascontiguousarray(x[:, members].T) for members in partition.members]
    sums, squares, scores = x.sum(axis=0), np.einsum("ti,ti->i", x, x), []
    for batch in batches(len(folds), partition.K * T // 4 + 4 * n):
        kept = T - np.array([[len(fold)] for fold in folds[batch]])
        mean = center * (sums - np.array([x[fold].sum(axis=0) for fold in folds[batch]])) / kept
        rest = squares - np.array([(x[fold] ** 2).sum(axis=0) for fold in folds[batch]])
        rest -= kept * mean**2
        # Downdating loses digits where a fold holds nearly all of a column's variation.
        safe = (rest > 1e-3 * squares).all(axis=1)
        rest[~safe] = squares
        scale = unit_scales(rest, kept - center, partition, problem.structure.kind)
        weights = 1 / (scale * np.sqrt(sizes)[partition.codes])
        y0 = np.empty((len(kept), partition.K, T))
        for k, (members, block) in enumerate(zip(partition.members, by_block, strict=True)):
            y0[:, k] = weights[:, members] @ block
        y0 -= partition.sum(mean * weights)[..., None]
        totals = partition.sum(rest / scale**2)
        for f, fold in enumerate(folds[batch]):
            y0[f][:, fold] = 0.0
            between = y0[f] @ y0[f].T
            within = np.where(sizes > 1, totals[f] - np.diag(between), 0.0)
            if safe[f] and (within > 1e-4 * totals[f])[sizes > 1].all():
                moments = Moments(between, within, float(kept[f, 0] - center), sizes)
                plug_in = PlugIn(origin + mean[f], scale[f], moments)
            else:
                plug_in = PlugIn.of(problem.without(fold))
            scores.append(_solve(plug_in, problem).log_predictive(values[fold]))
    return scores
