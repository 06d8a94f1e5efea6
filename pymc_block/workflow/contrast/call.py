"""How the correlations differ between two groups, or along a covariate of the groups."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy import stats

from pymc_block._util.messages import check_choice, check_probability, quote, warn, warning_once
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import CovariatesLike, FitResult, Name
from pymc_block.tables.groups import Groups
from pymc_block.workflow.contrast.design import code_design, read_subjects, warn_of_ignored
from pymc_block.workflow.contrast.draws import MODEL_DOF, draws_at
from pymc_block.workflow.contrast.regression import regress_subjects
from pymc_block.workflow.contrast.subjects import FEWEST_ROWS, own_correlations
from pymc_block.workflow.groups import require_groups
from pymc_block.workflow.intervals import describe_draws, pair_index
from pymc_block.workflow.reader import read_result
from pymc_block.workflow.stored import Fit

if TYPE_CHECKING:
    from pymc import Model


@warning_once()
def contrast(
    idata: FitResult,
    a: Hashable = None,
    b: Hashable = None,
    *,
    adjust: CovariatesLike | None = None,
    along: "pd.Series | Name | None" = None,
    paired: bool | None = None,
    joint: bool = False,
    prob: float = 0.95,
    model: "Model | None" = None,
) -> pd.DataFrame:
    """The correlations of group ``a`` less those of group ``b``, for each pair of blocks.

    With two levels, the label of an outer group stands for the mean correlations of the population
    that its inner groups, the *subjects*, come from. The uncertainty then rests on their number
    and on how much they vary in each pair, and not on the number of rows.

    ``adjust``, ``along`` and ``paired=True`` regress each subject's own sample correlations on what
    is known of the subjects. The intervals are then Student-t intervals, with errors that are
    estimated from the subjects.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``fit(..., by=...)``, fresh or loaded from a netCDF file.
    a, b : labels
        Two groups. Where an inner group has the label of an outer one, name it as (outer, inner).
    adjust : DataFrame or Series, optional
        Covariates of the subjects to hold equal, such as age and sex. The index has the subjects'
        labels, or the two levels (outer, subject). The ``covariates`` of `fit` move only the means.
    along : Series, or the name of a column of ``adjust``, optional
        In place of ``a`` and ``b``: give each correlation's slope on this number, which is indexed
        as ``adjust`` is. With two levels, it is the slope within the outer groups.
    paired : bool, optional
        Required if an inner label occurs in both outer groups. True says that it is the same
        subject, as before and after a treatment, and False that the two only share a label.
    joint : bool
        Widen the intervals, so that all of them hold at once with the probability ``prob``.
    prob : float
        The probability of each central interval.
    model : pymc.Model, optional
        For a trace of `block_model`: that model. The default is the one on the context stack.

    Returns
    -------
    DataFrame, with the index (block, other_block)
        A row for each pair, and for each block of several variables. The difference, or the slope,
        has a ``mean``, an ``sd``, an interval from ``lower`` to ``upper``, and the probabilities
        ``p_positive`` and ``p_negative``. ``rho_a`` and ``rho_b`` are the two groups' correlations,
        at the average of ``adjust``. ``attrs["p_overall"]`` is the p-value of the clearest pair,
        corrected for the number of pairs: a test that no pair differs.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> sex = np.repeat(["women", "men"], 400)
    >>> data = rng.normal(size=(800, 6))
    >>> data[:400, :3] += rng.normal(size=(400, 1))
    >>> idata = pb.fit(data, list("aaabbb"), by=sex, draws=200, random_seed=1, progressbar=False)
    >>> pb.contrast(idata, "women", "men").loc[("a", "a"), ["mean", "p_positive"]].round(1).tolist()
    [0.5, 1.0]
    """
    check_probability(prob)
    check_choice("joint", joint, (True, False))
    if paired is not None:
        check_choice("paired", paired, (True, False))
    fit = read_result(idata, model)
    groups = require_groups(fit, "contrast")
    assert isinstance(fit, Fit)
    if (a is None, b is None) != (along is not None,) * 2:
        raise ValueError("contrast takes either two groups, a and b, or along= for a slope")
    with one_blas_thread():
        if along is not None:
            return _slope(fit, groups, along, adjust, paired, prob, joint)
        places = groups.place_of(a), groups.place_of(b)
        if places[0] == places[1]:
            raise ValueError(f"{a!r} and {b!r} are the same group; name two different ones")
        table = _difference(fit, groups, places, adjust, paired, prob, joint)
    return table.rename_axis(columns=f"a = {a}, b = {b}")


def _difference(
    fit: Fit,
    groups: Groups,
    places: tuple[int, int],
    adjust: CovariatesLike | None,
    paired: bool | None,
    prob: float,
    joint: bool,
) -> pd.DataFrame:
    if min(places) < groups.count:
        if adjust is not None or paired:
            raise ValueError(
                "adjust and paired compare two outer groups of subjects; fit with two columns, as "
                "in by=frame[['diagnosis', 'subject']], and name two labels of the outer one"
            )
        return _from_draws(fit, groups, places, prob, joint)
    used = np.flatnonzero(np.isin(groups.parents + groups.count, places))
    in_a = (groups.parents[used] + groups.count == places[0]).astype(float)
    labels = groups.inner_labels[used]
    if labels.has_duplicates and paired is None:
        raise ValueError(
            f"{quote(labels[labels.duplicated()], 3)} is in both groups; pass paired=True if that "
            "is the same subject, or paired=False if different subjects only share the label"
        )
    if paired and not labels.has_duplicates:
        raise ValueError(
            "paired=True needs subjects who are in both groups, but no inner label is; give each "
            "subject the same label in both, and fit again"
        )
    subjects = pd.factorize(labels)[0] if paired else np.arange(len(used))
    if adjust is None and not paired:
        warn_of_ignored(fit.observed, groups, used, np.column_stack([in_a, 1 - in_a]))
        return _from_draws(fit, groups, places, prob, joint)
    frame = pd.DataFrame(index=groups.labels[used])
    if adjust is not None:
        frame = read_subjects(adjust, "adjust", groups, used)
    design = code_design(frame, in_a, "the two groups")
    # Pairing takes out all that is constant within a subject.
    held = np.hstack([design, np.eye(subjects.max() + 1)[subjects]]) if paired else design
    warn_of_ignored(fit.observed, groups, used, held)
    table, intercept = _from_subjects(fit, groups, used, design, subjects, prob, joint)
    table.insert(0, "rho_b", intercept)
    table.insert(0, "rho_a", intercept + table["mean"])
    return table


def _slope(
    fit: Fit,
    groups: Groups,
    along: "pd.Series | Name",
    adjust: CovariatesLike | None,
    paired: bool | None,
    prob: float,
    joint: bool,
) -> pd.DataFrame:
    used = np.arange(groups.count)
    frame = pd.DataFrame(index=groups.labels)
    if adjust is not None:
        frame = read_subjects(adjust, "adjust", groups, used)
    if isinstance(along, Hashable) and along in frame:
        column = frame[[along]]
    else:
        column = read_subjects(along, "along", groups, used)
    name = column.columns[0]
    if column.shape[1] != 1 or not is_numeric_dtype(column[name]) or column[name].nunique() < 2:
        raise ValueError(
            "along takes one column of numbers that differ between the subjects; pass any other "
            "columns in adjust, and code two categories as 0 and 1"
        )
    if name in frame and frame[name].equals(column[name]):
        frame = frame.drop(columns=[name])
    if groups.outer_labels is not None and groups.centres > 1:
        outer = pd.Categorical.from_codes(groups.parents, groups.outer_labels)
        frame = frame.assign(**{"outer group": outer})
    design = code_design(frame, column[name].to_numpy(float, na_value=np.nan), name)
    warn_of_ignored(fit.observed, groups, used, design)
    subjects = used if paired is False else pd.factorize(groups.inner_labels)[0]
    table = _from_subjects(fit, groups, used, design, subjects, prob, joint)[0]
    return table.rename_axis(columns=f"slope on {name}")


def _from_draws(
    fit: Fit, groups: Groups, places: tuple[int, int], prob: float, joint: bool
) -> pd.DataFrame:
    if fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] < 4:
        raise ValueError("contrast needs draws, but the fit has fewer than 4; pass the whole fit")
    first, second = (draws_at(fit, groups, place) for place in places)
    difference = first - second
    table = describe_draws(difference, prob, pair_index(fit.partition))
    table.insert(0, "rho_b", second.mean(axis=0))
    table.insert(0, "rho_a", first.mean(axis=0))
    table["p_positive"] = (difference > 0).mean(axis=0)
    table["p_negative"] = (difference < 0).mean(axis=0)
    # The largest standardised error of any pair gives a band for all (Besag and others, 1995).
    mean, sd = table["mean"].to_numpy(), table["sd"].to_numpy()
    largest = np.abs((difference - mean) / sd).max(axis=1, initial=0.0)
    # Each SD is itself estimated, from the draws and from the subjects, which widens the band.
    subjects = np.isin(groups.parents + groups.count, places).sum() or np.inf
    dof = 1 / (1 / len(difference) + 1 / (subjects + MODEL_DOF))
    largest = stats.t.isf(stats.norm.sf(largest), dof)
    if joint:
        reach = np.quantile(largest, prob, method="weibull") * sd  # which holds for few draws too
        table["lower"] = np.minimum(table["lower"], mean - reach)
        table["upper"] = np.maximum(table["upper"], mean + reach)
    table.attrs["p_overall"] = _share(largest >= np.abs(mean / sd).max(initial=0.0))
    return table


def _from_subjects(
    fit: Fit,
    groups: Groups,
    used: np.ndarray,
    design: np.ndarray,
    subjects: np.ndarray,
    prob: float,
    joint: bool,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of the design's last coefficient, and its first."""
    filled = fit.require_rows("this contrast").filled
    rows = np.bincount(groups.codes[filled], minlength=groups.count)[used]
    if (few := rows < FEWEST_ROWS).any():
        warn(
            f"group {quote(groups.labels[used][few])} has fewer than {FEWEST_ROWS} rows, and so no "
            "correlations of its own; it is left out of this contrast"
        )
    found = regress_subjects(own_correlations(fit)[used], design, rows, subjects)
    index, mean = pair_index(fit.partition), found.coefficients[-1]
    if (unknown := np.isnan(mean)).all():
        raise ValueError("too few subjects have correlations of their own for this contrast")
    if unknown.any():
        warn(f"too few subjects have both of the blocks {quote(index[unknown], 3)}, which get NaN")
    t, by_chance = stats.t(found.dof), found.least_p_by_chance()
    risk = min(np.quantile(by_chance, 1 - prob), 1 - prob) if joint else 1 - prob
    reach, ratio = t.isf(risk / 2) * found.error, mean / found.error
    columns = {
        "mean": mean,
        "sd": found.error,
        "lower": mean - reach,
        "upper": mean + reach,
        "p_positive": t.cdf(ratio),
        "p_negative": t.sf(ratio),
    }
    table = pd.DataFrame(columns, index)
    table.attrs["p_overall"] = _share(by_chance <= 2 * np.nanmin(t.sf(np.abs(ratio))))
    return table, found.coefficients[0]


def _share(as_extreme: np.ndarray) -> float:
    """A Monte Carlo p-value, which is never zero."""
    return float((1 + as_extreme.sum()) / (1 + len(as_extreme)))
