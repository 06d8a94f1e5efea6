"""Simulated tables with nothing wrong in them, in many shapes."""

import numpy as np
import pandas as pd

from tests.oracles import random_rho, shuffled_codes, simulate

FORMS = ("normal", "t rows", "t cells", "volatile", "ratings", "binary", "skewed", "counts")
RARE = 0.3  # the share of binary tables in which 0.5 to 10% of the values are ones


def clean_table(seed):
    """Values, the codes of their blocks, and the name of their form."""
    return _simulate(seed, described=False)[:3]


def clean_study(seed):
    """A `clean_table` whose rows have covariates, groups or both, and the options of its fit."""
    return _simulate(seed, described=True)


def _simulate(seed, described):
    rng = np.random.default_rng(seed)
    K, T = int(rng.integers(1, 9)), int(np.exp(rng.uniform(np.log(10), np.log(2000))))
    codes = shuffled_codes(rng.integers(1, rng.choice([4, 8, 30]), K) + (K == 1), rng)
    # Half have correlations of both signs, within blocks too.
    rho = np.full((K, K), rng.uniform(0, 0.2)) + np.diag(rng.uniform(0, 0.6, K))
    x = simulate(random_rho(codes, rng) if rng.random() < 0.5 else rho, codes, T, rng)
    options = {}
    if described:
        x, options = _describe_rows(x, codes, np.random.default_rng([seed, 1]))
    form, nu = FORMS[seed % len(FORMS)], rng.uniform(3, 8)
    if form == "t rows":
        x /= np.sqrt(rng.chisquare(nu, (T, 1)) / nu)
    elif form == "t cells":
        x /= np.sqrt(rng.chisquare(nu, x.shape) / nu)
    elif form == "volatile":
        x *= np.exp(np.sin(np.arange(T) / rng.uniform(5, 50)))[:, None]
    elif form == "ratings":
        x = np.clip(np.round(rng.uniform(2.5, 5, len(codes)) + 1.3 * x), 1, 6)
    elif form == "binary":
        low, high = (1.3, 2.6) if rng.random() < RARE else (0, 1.5)
        x = 1.0 * (x > rng.uniform(low, high, len(codes)))
    elif form == "skewed":
        x = np.exp(rng.uniform(0.3, 1) * x)
    elif form == "counts":
        x = 1.0 * rng.poisson(np.exp(rng.uniform(-1, 3) + 0.6 * x))
    if described and form in ("ratings", "binary") and seed % 16 < 8:
        options["likelihood"] = "ordinal"
    elif rng.random() < 0.5:
        x = x * np.exp(rng.normal(0, 2, len(codes))) + rng.normal(0, 10, len(codes))
    if rng.random() < 0.3:
        x[rng.random(x.shape) < rng.uniform(0, 0.2)] = np.nan
    return x, codes, form, options


def _describe_rows(x, codes, rng):
    """The values with the effects of covariates and of groups, and those as arguments of `fit`."""
    (T, n), options, wanted = x.shape, {}, rng.choice(["covariates", "by", "both"])

    def effects(count):
        """Small or large, and either each variable's own or shared by a block."""
        size = np.exp(rng.uniform(np.log(0.05), 0))
        return size * rng.normal(size=(count, n))[:, codes if rng.random() < 0.5 else range(n)]

    if wanted != "by":
        every = {
            "age": rng.integers(18, rng.integers(30, 100), T),
            "income": np.round(rng.lognormal(10, 1, T)),
            "year": np.sort(rng.integers(2000, 2020, T)),
            "visits": rng.poisson(rng.lognormal(0, 0.7, T)),
            "dose": rng.choice([0, 1, 2, 5, 10, 100], T),
            "sex": rng.choice(["female", "male"], T),
            "site": rng.choice([f"site {k}" for k in range(2 + T // 40)], T),
        }
        names = rng.choice(list(every), rng.integers(1, min(5, T // 5)), replace=False)
        options["covariates"] = pd.DataFrame({str(name): every[name] for name in names})
        for _, column in options["covariates"].items():
            if column.dtype.kind in "if":
                # Effects level off, or an extreme income would make real outliers of its row.
                z = np.clip((column - column.mean()) / (column.std() or 1), -3, 3)
                x = x + np.outer(z, effects(1))
            else:
                x = x + effects(column.nunique())[pd.factorize(column)[0]]
    if wanted != "covariates":
        count = int(np.exp(rng.uniform(np.log(2), np.log(min(40, T // 3)))))
        by = np.arange(T) * count // T
        options["by"] = by = by if rng.random() < 0.5 else rng.permutation(by)
        x = x * rng.lognormal(0, 0.2, (count, 1))[by] + effects(count)[by]
    return x / x.std(axis=0), options
