"""No result depends on the order of rows or columns, on names, on the container, or on a
covariate's origin and unit. Each tool's result is put back into the first order, and compared."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import pymc_block as pb
from tests.oracles import simulate
from tests.workflow.helpers import SAMPLE, SEED

T, CODES = 72, np.array([0, 1, 0, 1, 0, 0, 1])
RHO = np.array([[0.7, 0.3], [0.3, 0.7]])
#: What a table is called in each way of writing it down. The second sorts the other way round.
NAMES = {"block": ("ab", "zy"), "site": ("cdef", "xwvu"), "group": ("gh", "ts")}
CONTAINERS = ["pandas", "array", "polars", "xarray"]
#: Short chains and small tables are doubted, which is not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")


@dataclass(frozen=True)
class Kind:
    likelihood: str = "normal"
    factors: bool = False
    covariates: bool = False
    groups: bool = False
    missing: bool = False
    center: bool = True


KINDS = {
    "exact": Kind(),
    "exact with covariates": Kind(covariates=True),
    "Student-t": Kind("studentt", covariates=True, missing=True),
    "factors": Kind(factors=True, covariates=True),
    "groups": Kind(covariates=True, groups=True, missing=True),
    "ordinal": Kind("ordinal", covariates=True, missing=True),
    "ordinal factors": Kind("ordinal", factors=True, covariates=True),
    "ordinal groups, not centred": Kind("ordinal", covariates=True, groups=True, center=False),
}


@dataclass(frozen=True)
class Form:
    """One way of writing the study down. Without a seed, it keeps the first order and names."""

    seed: int | None = None
    container: str = "pandas"
    origin: float = 0.0
    unit: float = 1.0


FORMS = st.builds(
    Form,
    st.integers(0, 999),
    st.sampled_from(CONTAINERS),
    st.floats(-1e4, 1e4),
    st.sampled_from([-1e3, -0.1, 1e-3, 365.0]),
)
YEARS = Form(0, "pandas", 2000.0, 3.0)


class Study:
    """The same values in some form, and the ways back from its results to the first order."""

    def __init__(self, kind, form):
        rng = np.random.default_rng(5)
        dose, site, group = rng.normal(size=T), rng.permutation(T) % 4, np.arange(T) % 2
        x = simulate(RHO, CODES, T, rng)
        if kind.covariates:
            x += 0.5 * dose[:, None] + 0.5 * rng.normal(size=(4, 7))[site]
        if kind.likelihood == "ordinal":
            x = np.digitize(x, [-0.5, 0.5]).astype(float)
        x[rng.random(x.shape) < 0.05 * kind.missing] = np.nan

        self.kind, self.form = kind, form
        renamed, rng = form.seed is not None, np.random.default_rng(form.seed)
        rows = self.rows = rng.permutation(T) if renamed else np.arange(T)
        columns = self.columns = rng.permutation(7) if renamed else np.arange(7)
        self.names = {name: np.array(list(both[renamed])) for name, both in NAMES.items()}
        labels = [f"v{i}" for i in rng.permutation(7)]
        data = pd.DataFrame(x[rows][:, columns], [f"r{t}" for t in rng.permutation(T)], labels)
        known = {
            "blocks": pd.Series(self.names["block"][CODES[columns]], data.columns),
            "by": pd.Series(self.names["group"][group[rows]], data.index),
            "folds": pd.Series(rows % 3, data.index),
            "covariates": pd.DataFrame(
                {
                    "dose": form.origin + form.unit * dose[rows],
                    "site": self.names["site"][site[rows]],
                },
                data.index,
            ),
        }
        if form.container == "pandas":  # what has names may come in any order
            known = {name: x.sample(frac=1, random_state=rng) for name, x in known.items()}
            known["covariates"] = known["covariates"][
                ["site", "dose"] if renamed else ["dose", "site"]
            ]
        else:
            known = {
                name: x.to_numpy() if x.ndim == 1 else x.to_dict("list")
                for name, x in known.items()
            }
        self.frame, self.labels, self.folds = data, known["blocks"], known["folds"]
        self.data = self.contain(data)
        self.blocks = pb.BlockFactors(self.labels, 1) if kind.factors else self.labels
        wanted = {"covariates": kind.covariates, "by": kind.groups}
        self.about_rows = {name: known[name] for name in wanted if wanted[name]}
        self.options = {"likelihood": kind.likelihood, "center": kind.center, **self.about_rows}

    def contain(self, frame):
        if self.form.container == "polars":
            return pytest.importorskip("polars").DataFrame(frame.to_dict("list"))
        if self.form.container == "xarray":
            return xr.DataArray(frame, dims=["row", "variable"])
        return frame.to_numpy() if self.form.container == "array" else frame

    def by_row(self, x):
        return np.asarray(x)[np.argsort(self.rows)]

    def by_column(self, x):
        return np.asarray(x)[..., np.argsort(self.columns)]

    def by_block(self, x):
        """The posterior mean, for an array with draws."""
        if isinstance(x, pd.DataFrame):
            return x.loc[self.names["block"], self.names["block"]].to_numpy()
        dims = [dim for dim in ("block", "other_block") if dim in x.dims]
        x = x.sel(dict.fromkeys(dims, self.names["block"]))
        return x.mean([dim for dim in SAMPLE if dim in x.dims]).values

    def slopes(self, beta):
        """Those of the first dose, and each site's difference from the first site."""
        beta = pd.DataFrame(self.by_column(beta), list(beta.index))
        sites = beta.reindex([f"site[{name}]" for name in self.names["site"]], fill_value=0.0)
        return np.vstack([beta.loc["dose"] * self.form.unit, (sites - sites.iloc[0])[1:]])


def results_of_a_fit(study, seed):
    kind, quiet = study.kind, {"random_seed": seed, "progressbar": False}
    short = {"draws": 150, "chains": 1, "tune": 50}
    idata = pb.fit(study.data, study.blocks, **study.options, **short, **quiet)
    posterior, traits = idata.posterior, pb.latent_blocks(idata)
    hidden = study.frame.copy()
    hidden.iloc[:, study.columns < 2] = np.nan
    filled = pb.predict(idata, study.contain(hidden), random_seed=seed, **study.about_rows)
    found = {
        "rho": study.by_block(posterior["rho"]),
        "covariance": study.by_column(study.by_column(pb.covariance(idata).to_dense()).T),
        "log_predictive": study.by_row(pb.log_predictive(idata, study.data, **study.about_rows)),
        "loo": study.by_row(study.by_column(pb.loo(idata, progressbar=False).elpd_cell)),
        "predict": study.by_row(study.by_column(filled.mean(SAMPLE)))[:, :2],
        "loadings": study.by_column(traits["loadings"].mean(SAMPLE)),
        "scores": study.by_row(study.by_block(traits["scores"])),
    }
    if "sigma" in posterior:
        found["sigma"] = study.by_column(posterior["sigma"].mean(SAMPLE))
    if kind.covariates:
        found["beta"] = study.slopes(posterior["beta"].mean(SAMPLE).to_pandas())
    if kind.groups:
        table, (a, b) = pb.contrast(idata, *study.names["group"]), study.names["block"]
        pairs = {frozenset(pair): x for pair, x in table["mean"].items()}
        found["contrast"] = np.array([pairs[frozenset(pair)] for pair in (a, b, a + b)])
    if not kind.factors:
        found["partial_correlation"] = study.by_block(pb.partial_correlation(idata))
        found["posterior_matrix"] = study.by_block(pb.posterior_matrix(idata, "log")["b"])
    return found


@cache
def reference(kind):
    """For each result, its mean over four seeds and its Monte Carlo error in root mean square."""
    runs = [results_of_a_fit(Study(kind, Form()), 10 * SEED + i) for i in range(4)]
    stacked = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    return {name: (x.mean(axis=0), rms(x.std(axis=0, ddof=1))) for name, x in stacked.items()}


def rms(x):
    return np.sqrt(np.nanmean(x**2))


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@given(FORMS)
@example(YEARS)
def test_a_fit_and_its_tools(kind, form):
    found = results_of_a_fit(Study(kind, form), SEED)
    for name, (mean, error) in reference(kind).items():
        assert np.array_equal(np.isnan(found[name]), np.isnan(mean)), name
        # Four runs say little of the error of a few related numbers, hence the wide multiple.
        assert rms(found[name] - mean) < 1e-7 + (4 if mean.size > 100 else 8) * error, name
        assert error < 0.15 * max(rms(mean), 0.5), name


def closed_forms(study):
    data, labels, about_rows = study.data, study.labels, study.about_rows
    quiet = {"random_seed": 1, "progressbar": False}
    estimate = pb.mle(data, labels, **about_rows)
    errors = pb.standard_errors(estimate, data, sandwich=True, **about_rows)
    candidates = {"one": [0] * 7, "two": labels}
    table = pb.compare_partitions(data, candidates, folds=study.folds, **about_rows, **quiet).table
    learned = pb.learn_partition(data, **about_rows, **quiet)
    codes = study.by_column(learned.partition.codes)
    one_reversed = study.contain(study.frame * np.where(study.columns == 0, -1, 1))
    findings = pb.check_blocks(pb.fit(one_reversed, labels, **about_rows, **quiet))
    found = {
        "mle": study.by_block(estimate.to_frame()),
        "sigma": study.by_column(estimate.sigma),
        "score": study.by_row(pb.score(estimate, data, **about_rows).covariance.sum(axis=(1, 2))),
        "standard_errors": study.by_block(errors.rho),
        "compare_partitions": table.loc[["one", "two"], "elpd"].to_numpy(),
        "learn_partition": np.append(codes[:, None] == codes, learned.score),
        "check_blocks": findings["observed"].min(),
    }
    if about_rows:
        return found | {"beta": study.slopes(estimate.beta)}
    return found | {
        "lr_test": pb.lr_test(data, [0] * 7, labels).statistic,
        "summarize_partitions": pb.summarize_partitions(data, candidates).to_numpy(float),
    }


@pytest.mark.parametrize("covariates", [False, True])
@settings(max_examples=5, phases=[Phase.explicit, Phase.generate])
@given(FORMS)
@example(YEARS)
def test_the_closed_forms(covariates, form):
    kind = Kind(covariates=covariates)
    expected, found = (closed_forms(Study(kind, each)) for each in (Form(), form))
    for name, x in expected.items():
        assert np.isfinite(x).any(), name
        margin = 2e-3 if name == "check_blocks" else 1e-6  # it averages 4,000 draws of beta
        np.testing.assert_allclose(found[name], x, rtol=1e-5, atol=margin, err_msg=name)


@pytest.mark.parametrize("factors", [False, True])
@settings(max_examples=3, phases=[Phase.generate])
@given(FORMS)
def test_a_track_whose_rows_keep_their_order(factors, form):
    def scores(form):
        study = Study(Kind(factors=factors, missing=True), form)
        in_time = study.frame.iloc[np.argsort(study.rows)].reset_index(drop=True)
        path = pb.track(study.contain(in_time), study.blocks, warmup=40, progressbar=False)
        return path.log_predictive.to_numpy()

    np.testing.assert_allclose(scores(form), scores(Form()), rtol=1e-6)
