"""How often the checks and the contrasts are right, and what `summary` costs.

python benchmarks/checks.py misfit | items | adjust | paired
python benchmarks/checks.py fmri | panel  FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import dense_gradient_seconds, load, panel, simulate_rows, timed
from scipy import stats

import pymc_block as pb

SHORT = {"chains": 1, "draws": 150, "tune": 80, "log_likelihood": False, "progressbar": False}
ITEMS, SCALES = np.repeat(np.arange(4), 4), 0.15 + np.diag([0.35, 0.3, 0.25, 0.3])
REGIONS, BASE = np.repeat(np.arange(3), 4), 0.15 + 0.25 * np.eye(3)


def items(T, likelihood, misfiled, rng, cuts=(-1.2, -0.4, 0.4, 1.2)):
    """Rows of 16 items in four scales. The first item may belong to the second scale."""
    truth = np.where(np.arange(16) == 0, int(misfiled), ITEMS)
    x = simulate_rows(SCALES, truth, T, rng)
    if likelihood == "studentt":
        x /= np.sqrt(rng.chisquare(5, (T, 1)) / 5)
    return np.digitize(x + rng.uniform(-0.8, 0.8, 16), cuts) if likelihood == "ordinal" else x


def misfit(tables=100):
    for likelihood in ("normal", "studentt", "ordinal"):
        for misfiled, count in ((False, tables), (True, tables // 4)):
            rng, found = np.random.default_rng(1), []
            for seed in range(count):
                x = items(300, likelihood, misfiled, rng)
                idata = pb.fit(x, ITEMS, likelihood=likelihood, random_seed=seed, **SHORT)
                found.append(pb.summary(idata).misfit)
            found = pd.DataFrame(found)
            print(
                f"{likelihood}, {misfiled=}: p < 0.05 in {(found['p'] < 0.05).sum()} of {count}; "
                f"SRMR {found['srmr'].mean():.4f}, expected {found['expected'].mean():.4f}"
            )


def binary_items(tables=100):
    for misfiled, count in ((False, tables), (True, tables // 3)):
        rng, right = np.random.default_rng(2), 0
        for seed in range(count):
            x = items(1500, "ordinal", misfiled, rng, cuts=[0.4])
            idata = pb.fit(x, ITEMS, likelihood="ordinal", random_seed=seed, **SHORT)
            first = pb.check_blocks(idata)["variable"][:1].tolist()
            right += first == ([0] if misfiled else [])
        print(f"{'the misfiled item is first' if misfiled else 'empty'} in {right} of {count}")


def scans(shifts, rng):
    """Each group's rows and number, if its correlations are so much higher than the base."""
    rows = rng.integers(60, 180, len(shifts))
    x = [simulate_rows(BASE + s, REGIONS, T, rng) for s, T in zip(shifts, rows, strict=True)]
    return np.vstack(x), np.repeat(np.arange(len(shifts)), rows)


def excludes(table, truth=0.0):
    return ((table["lower"] > truth) | (table["upper"] < truth)).to_numpy()


def adjust(studies=150):
    for likelihood, count in (("normal", studies), ("ordinal", studies // 3)):
        rng, found = np.random.default_rng(3), []
        for seed in range(count):
            patient = np.arange(40) % 2
            age = pd.Series(0.3 * patient + rng.uniform(0, 0.7, 40), name="age")
            x, subject = scans(0.3 * age.to_numpy() + rng.uniform(-0.07, 0.07, 40), rng)
            x = np.digitize(x, [0.3]) if likelihood == "ordinal" else x
            by = np.column_stack([np.where(patient, "p", "c")[subject], subject])
            idata = pb.fit(x, REGIONS, by=by, likelihood=likelihood, random_seed=seed, **SHORT)
            joint = pb.contrast(idata, "p", "c", adjust=age, joint=True)
            found.append(
                {
                    "unadjusted": excludes(pb.contrast(idata, "p", "c")).mean(),
                    "adjusted": excludes(pb.contrast(idata, "p", "c", adjust=age)).mean(),
                    "any joint": excludes(joint).any(),
                    "along": excludes(pb.contrast(idata, along=age), 0.3).mean(),
                }
            )
        print(
            likelihood,
            "intervals that miss the truth:",
            pd.DataFrame(found).mean().round(3).to_dict(),
        )


def own_correlations(x):
    R = np.corrcoef(x.T) - np.eye(len(REGIONS))
    members = np.eye(3)[REGIONS]
    return (members.T @ R @ members / (16 - 4 * np.eye(3)))[np.triu_indices(3)]


def paired(studies=100):
    rng, widths, missed = np.random.default_rng(4), [], []
    for seed in range(studies):
        shifts = np.tile(rng.uniform(0, 0.4, 20), 2) + np.repeat([0.0, 0.08], 20)
        x, group = scans(shifts + rng.uniform(-0.03, 0.03, 40), rng)
        by = pd.DataFrame({"time": np.where(group < 20, "before", "after"), "who": group % 20})
        idata = pb.fit(x, REGIONS, by=by, random_seed=seed, **SHORT)
        table = pb.contrast(idata, "after", "before", paired=True)
        own = np.array([own_correlations(x[group == g]) for g in range(40)])
        low, high = stats.ttest_rel(own[20:], own[:20]).confidence_interval()
        widths.append((table["upper"] - table["lower"]) / (high - low))
        missed.append(excludes(table, 0.08))
    print(
        f"width over the paired t-test's: mean {np.mean(widths):.2f}, 95% below "
        f"{np.quantile(widths, 0.95):.2f}; coverage {1 - np.mean(missed):.3f}"
    )


def fmri(folder):
    values, partitions = load(folder, "fmri")
    rows = pd.read_csv(Path(folder) / "fmri_covariates.csv", index_col=0)
    subjects, rng = rows.groupby("subject").first(), np.random.default_rng(5)
    a, b = subjects["diagnosis"].unique()

    def fit(diagnosis, seed):
        by = rows[["subject"]].assign(diagnosis=rows["subject"].map(diagnosis))
        return pb.fit(values, partitions["lobe"], by=by, random_seed=seed, **SHORT)

    def shuffled(column):
        return pd.Series(rng.permutation(subjects[column]), subjects.index, name=column)

    idata = fit(subjects["diagnosis"], 0)
    ages = [excludes(pb.contrast(idata, along=shuffled("age"))) for _ in range(200)]
    print(f"shuffled ages: {np.mean(ages):.3f} of the intervals exclude zero")
    found = []
    for seed in range(180):
        idata = fit(shuffled("diagnosis"), seed)
        tables = (pb.contrast(idata, a, b, adjust=x, joint=True) for x in (None, subjects["age"]))
        found.append([excludes(table).any() for table in tables])
        if len(found) % 60 == 0:
            print(
                f"joint findings in {len(found)} shuffles, plain and adjusted:",
                np.sum(found, axis=0),
            )


def panel_summary(folder):
    returns, groups = panel(folder, 2019)
    idata = pb.fit(returns, groups["sector"], random_seed=1, progressbar=False)
    report, seconds = timed(lambda: repr(pb.summary(idata)))
    dense = dense_gradient_seconds(returns.to_numpy(), pd.factorize(groups["sector"])[0])
    print(f"{report}\n\n{seconds:.1f} s, or {seconds / dense:.2f} dense gradients")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.BlockWarning)
    jobs = {"misfit": misfit, "items": binary_items, "adjust": adjust, "paired": paired}
    (jobs | {"fmri": fmri, "panel": panel_summary})[sys.argv[1]](*sys.argv[2:])
