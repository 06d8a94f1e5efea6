"""The conjugate posterior of Gaussian rows without gaps, and its cross-validation."""

from dataclasses import dataclass

import numpy as np

from pymc_block._batches import batches
from pymc_block.algebra import canonical
from pymc_block.algebra.partition import Partition
from pymc_block.algebra.placeholders import placeholders
from pymc_block.model.conjugate import Conjugate
from pymc_block.model.draws import noise
from pymc_block.model.moments import Moments, project
from pymc_block.model.reference import Reference, Settings, find_reference, unit_scales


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

    def draw(self, count: int, kind: str, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Independent draws of ``rho``, ``A``, ``lam``, ``sigma`` and, if estimated, ``mu``."""
        blocks, sizes = self.partition, self.partition.sizes
        K, n, single = blocks.K, blocks.n, np.flatnonzero(sizes == 1)
        shapes = {"rho": (K, K), "A": (K, K), "lam": (K,), "sigma": (n,)}
        shapes |= {"mu": (n,)} if self.mean_variance else {}
        out = {name: np.empty((count, *shape)) for name, shape in shapes.items()}
        for batch in batches(count, 4 * (K * K + n)):
            F, lam = self.conjugate.draw(batch.stop - batch.start, rng)
            if self.mean_variance:
                error = noise(F, lam, blocks, rng.standard_normal((len(F), 1, n)))[:, 0]
                out["mu"][batch] = self.mean + np.sqrt(self.mean_variance) * self.scale * error
            A = F @ np.swapaxes(F, 1, 2)
            rho, sd = canonical.to_correlation(A, lam, sizes)
            unit = 1 / sd if kind == "correlation" else blocks.sum(self.scale) / sizes
            A, lam = canonical.rescale(A, lam, unit, sizes)
            if single.size:
                rho[:, single, single] = lam[:, single] = placeholders(A)[:, single]
                if kind == "correlation":
                    A[:, single, single] = lam[:, single]
            out["rho"][batch], out["A"][batch], out["lam"][batch] = rho, A, lam
            out["sigma"][batch] = self.scale * sd[:, blocks.codes]
        return out


def solve(
    reference: Reference, partition: Partition, settings: Settings
) -> tuple[ExactPosterior, Conjugate, float]:
    """The posterior, the prior, and the prior's strength. An estimated mean has a flat prior."""
    shrinkage, moments = reference.shrinkage(partition, settings), reference.moments
    prior, mean_variance = shrinkage.prior, settings.center / (moments.rows + 1)
    posterior = ExactPosterior(
        prior.update(moments), reference.mean, reference.scale, mean_variance, partition
    )
    return posterior, prior, shrinkage.strength


def log_marginal_likelihood(reference: Reference, prior: Conjugate, center: bool) -> float:
    """The log marginal likelihood, in the data's units."""
    rows, n = reference.moments.rows, len(reference.scale)
    jacobian = rows * np.log(reference.scale).sum() + center * n / 2 * np.log(rows + 1)
    return prior.log_evidence(reference.moments) - float(jacobian)


def cross_validate(
    values: np.ndarray, partition: Partition, settings: Settings, folds: list[np.ndarray]
) -> list[np.ndarray]:
    """The log density of each fold's rows, with everything estimated again from the others.

    It equals a refit per fold. The columns' moments are downdated instead of recomputed, and the
    block sums under all folds' scales come from one matrix product per block.
    """
    (T, n), sizes, center = values.shape, partition.sizes, settings.center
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
        scale = unit_scales(rest, kept - center, partition, settings.kind)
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
                reference = Reference(origin + mean[f], scale[f], moments)
            else:
                reference = find_reference(np.delete(values, fold, axis=0), partition, settings)
            scores.append(solve(reference, partition, settings)[0].log_predictive(values[fold]))
    return scores
