"""The mean ``mu`` + X ``beta``, as a part of a model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.model.problem import Arrays, Dims, Mean, Problem, Stored
from pymc_block.model.regression import exact
from pymc_block.model.regression.least_squares import LeastSquares
from pymc_block.model.regression.prior import SlopePrior
from pymc_block.model.regression.spreads import Spreads
from pymc_block.model.rows import RowModel, Terms
from pymc_block.model.shifted import Linear, ShiftedRows
from pymc_block.tables import Table, column_moments
from pymc_block.tables.coding import Coding, Covariates
from pymc_block.tables.coordinates import BLOCK, COVARIATE, FEATURE, OBS
from pymc_block.tables.covariates import check_design

#: Least squares for Student-t rows is reweighted this often, as if ν were this.
_ROUNDS, _NU = 3, 4.0
_OTHER = f"other_{COVARIATE}"
#: Each problem's least squares and prior, which its engine asks for several times.
_known: WeakKeyDictionary[Problem, dict[object, Any]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class LinearMean(Mean):
    """If ``pool``, each slope is shrunk toward its block's.

    The structure models the rows at the average covariates, where its constant is least uncertain.
    `finish` then moves that constant to where the covariates are zero.
    """

    covariates: Covariates
    pool: bool = True

    format = 3
    dims: ClassVar[dict[str, Dims]] = {
        "beta": (COVARIATE, FEATURE),
        "block_beta": (COVARIATE, BLOCK),
        "covariates": (OBS, COVARIATE),
        "covariate_origin": (COVARIATE,),
        "beta_mean": (COVARIATE, FEATURE),
        "beta_between": (COVARIATE, _OTHER),
        "beta_within": (BLOCK, COVARIATE, _OTHER),
        "residual_mean": (FEATURE,),
        "residual_unit": (FEATURE,),
    }

    @property
    def coding(self) -> Coding:
        return self.covariates.coding

    @property
    def dof(self) -> int:
        return self.intercept + self.covariates.values.shape[1]

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, covariates=self.covariates.take(rows))

    def for_rows(self, table: Table) -> Self:
        assert table.covariates is not None
        return replace(self, covariates=table.covariates)

    def attach(self, table: Table) -> Table:
        return replace(table, covariates=self.covariates)

    def remove_slopes(self, problem: Problem) -> np.ndarray:
        return self._least_squares(problem).adjusted

    def shrunk_residuals(self, problem: Problem, latent: np.ndarray) -> np.ndarray:
        if not problem.observation.unitless(problem).any():  # its prior rests on these rows
            return self._regress(problem, latent).adjusted
        within, mean = self._spreads(problem)
        variance = (within**2 + mean**2) @ problem.partition.sizes / problem.partition.n
        return self._regress(problem, latent, penalty=1 / variance).adjusted

    def is_centred(self, problem: Problem) -> bool:
        """Whether the covariates are measured from their averages. It also checks the design.

        That needs an intercept for every column, or cutpoints that serve as one. Covariates that
        span a constant themselves, such as an indicator for every level, are left as they are.
        """
        if "centred" not in (known := _known.setdefault(problem, {})):
            check_design(self.covariates, center=self.intercept)
            known["centred"] = self.intercept
            if not self.intercept and problem.observation.unitless(problem).all():
                with suppress(ValueError):
                    check_design(self.covariates, center=True)
                    known["centred"] = True
        return known["centred"]

    def prior(self, problem: Problem, unit: np.ndarray | None = None) -> SlopePrior:
        known, key = _known.setdefault(problem, {}), None if unit is None else unit.tobytes()
        if key not in known:
            fit, spreads = self._least_squares(problem), self._spreads(problem, unit)
            known[key] = SlopePrior.of(problem, fit, spreads, self.pool, unit)
        return known[key]

    def shapes(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        return {"beta": (self.covariates.values.shape[1], problem.partition.n)}

    def exact_draws(
        self, problem: Problem, draws: Arrays, rng: np.random.Generator, cores: int | None
    ) -> Arrays:
        return {
            "beta": exact.draw_beta(self.prior(problem), draws["rho"], draws["sigma"], rng, cores)
        }

    def information_on_lam(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        return exact.information_on_lam(self.prior(problem))

    def finish(self, problem: Problem, draws: Arrays, summaries: Arrays) -> None:
        beta, blocks, prior = draws["beta"], problem.partition, self.prior(problem)
        summaries["covariate_origin"] = prior.fit.origin
        if problem.observation.has_density:
            summaries |= self.summaries(problem) | {"beta_mean": beta.mean(axis=(0, 1))}
        if self.is_centred(problem):
            draws["mu"] = draws.get("mu", 0.0) - prior.fit.origin @ beta
        means = (blocks.indicator * (np.sign(prior.unit) / blocks.sizes[blocks.codes])).tocsr()
        draws["block_beta"] = np.empty((*beta.shape[:3], blocks.K))
        for chain, out in enumerate(draws["block_beta"]):
            for b in batches(len(out), 8 * beta[0, 0].size):
                effects = (beta[chain, b] / draws["sigma"][chain, b, None]).reshape(-1, blocks.n)
                out[b] = (effects @ means.T).reshape(out[b].shape)

    def summaries(self, problem: Problem) -> Arrays:
        prior = self.prior(problem)
        # The constant's own uncertainty is in the structure's predictive distribution already.
        basis = prior.fit.basis / np.sqrt(1 + self.intercept / len(problem.values))
        return {
            "covariate_origin": prior.fit.origin,
            "beta_mean": prior.to_beta(prior.posterior_mean),
            "beta_between": basis @ prior.between @ basis.T,
            "beta_within": basis @ prior.within @ basis.T,
            "residual_mean": self.intercept * np.nanmean(prior.fit.adjusted, axis=0),
            "residual_unit": prior.unit,
        }

    def rows(self, rows: RowModel, draws: Arrays, constants: Arrays) -> RowModel:
        return ShiftedRows(rows, Linear(np.nan_to_num(self.covariates.values), draws["beta"]))

    def at_average(self, draws: Arrays, summaries: Arrays) -> Arrays:
        if not self.intercept:
            return draws
        return draws | {"mu": draws.get("mu", 0.0) + summaries["covariate_origin"] @ draws["beta"]}

    def reduce(self, new: Problem, summaries: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Uncertain slopes widen a row's y₀ and its contrasts, each by one plus its leverage."""
        blocks, mean, unit = new.partition, summaries["residual_mean"], summaries["residual_unit"]
        x = self.covariates.values - summaries["covariate_origin"]
        z = (new.values - mean - x @ summaries["beta_mean"]) / unit
        between = 1 + np.einsum("ta,ta->t", x @ summaries["beta_between"], x)[:, None]
        within = 1 + np.einsum("kta,ta->tk", x @ summaries["beta_within"], x)
        counts = blocks.sum(new.observed)
        averages = (blocks.sum(np.nan_to_num(z)) / np.maximum(counts, 1))[:, blocks.codes]
        z = averages / np.sqrt(between) + (z - averages) / np.sqrt(within)[:, blocks.codes]
        logs = (counts > 0) * np.log(between) + np.maximum(counts - 1, 0) * np.log(within)
        return mean + unit * z, -logs.sum(axis=1) / 2

    def stored(self, problem: Problem, table: Table) -> Stored:
        assert table.covariates is not None
        attrs = {"center": int(self.intercept), "pool": int(self.pool)}
        return Stored(
            attrs | {"covariate_coding": self.coding.to_json()},
            {"covariates": table.covariates.values},
            dict.fromkeys([COVARIATE, _OTHER], self.coding.names),
        )

    @classmethod
    def restore(cls, stored: Stored) -> Self | None:
        if "covariate_coding" not in (attrs := stored.attrs):
            return None
        coding = Coding.from_json(attrs["covariate_coding"])
        if not coding.names.equals(stored.coords.get(COVARIATE)):
            raise ValueError(
                f"the fit was cut or reordered along {COVARIATE!r}; select only chains and draws"
            )
        covariates = Covariates(stored.constants["covariates"], coding)
        return cls(bool(attrs["center"]), covariates, bool(attrs["pool"]))

    def _least_squares(self, problem: Problem) -> LeastSquares:
        if "fit" not in (known := _known.setdefault(problem, {})):
            values = problem.observation.latent(problem)
            fit = self._regress(problem, values)
            for _ in range(_ROUNDS * problem.observation.heavy_tails):
                fit = self._regress(problem, values, _weights(fit, self.intercept))
            known["fit"] = fit
        return known["fit"]

    def _regress(
        self,
        problem: Problem,
        values: np.ndarray,
        weights: np.ndarray | None = None,
        penalty: np.ndarray | None = None,
    ) -> LeastSquares:
        X, centred = self.covariates.values, self.is_centred(problem)
        terms = list(self.coding.places.values())
        return LeastSquares.of(values, X, centred, weights, terms, penalty)

    def _spreads(self, problem: Problem, unit: np.ndarray | None = None) -> Spreads:
        X, latent = self.covariates.values, problem.observation.unitless(problem)
        if not self.pool:
            return Spreads.wide(latent, X, problem.partition)
        if not latent.any():
            return Spreads.pooled(
                problem, self._least_squares(problem), X, np.ones(len(latent)), unit
            )
        if "spreads" not in (known := _known.setdefault(problem, {})):
            linear, information = problem.observation.linearised(problem)
            fit = self._regress(problem, linear.values)
            known["spreads"] = Spreads.pooled(linear, fit, X, information)
        return known["spreads"]


def _weights(fit: LeastSquares, intercept: bool) -> np.ndarray:
    """Those (T,) of Student-t rows, as if the columns were independent."""
    mean, scale = column_moments(fit.adjusted, kind="correlation", center=intercept)
    squares = ((fit.adjusted - mean) / scale) ** 2
    return Terms(np.nansum(squares, axis=1), 0.0, np.isfinite(squares).sum(axis=1)).weights(_NU)
