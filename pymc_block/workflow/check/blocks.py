"""A check of the block assumption, as a table."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_block._util.messages import check_probability
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import FitResult, Name
from pymc_block.workflow.check.departures import Departures, find_departures
from pymc_block.workflow.reader import read_result

if TYPE_CHECKING:
    from pymc import Model

_ADVICE = {
    "sign": "it moves against its block: reverse it, or fit pymc_block.BlockFactors",
    "weight": "the members follow their block unequally: fit pymc_block.BlockFactors",
    "block": "it does not behave like the rest of its block: try another block for it",
    "pair": "the two have a tie of their own: try a finer partition",
}


def check_blocks(
    idata: FitResult,
    *,
    prob: float = 0.95,
    group: Name | None = None,
    model: "Model | None" = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """The variables, and the pairs, that do not correlate as the rest of their block does.

    These are the dots that `plot_check` colours: for each variable, the clearest
    departure of its average correlation with any block, and of its correlation with any variable.
    Where the mean differs by row, these are the correlations of the residuals. For an ordinal fit
    they are Pearson correlations of the answers, beside those of tables drawn from the fit.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, fresh or loaded from a netCDF file, or the trace of a PyMC model.
    prob : float
        If the model is true, the table is empty with about this probability or more.
    group : label, optional
        For a fit with ``by``: one group, or one outer group. The default is all rows.
    model : pymc.Model, optional
        For a trace: the model that was sampled. The default is the one on the context stack.
    var_name : str, optional
        For a trace: which of the model's block distributions, if it has several.

    Returns
    -------
    DataFrame
        A row for each finding, worst first. The correlation of ``variable``, from ``block``, with
        ``partner`` is ``observed``, where the blocks' value is ``expected``. ``check`` is
        "variable" if the partner is a block, and "pair" if it is a variable. The two values are
        ``z`` standard errors apart, which is more than ``limit``. ``cause`` is "sign" or "weight"
        if a signed weight for each variable removes over half of that, and otherwise "block" or
        "pair". ``advice`` says what to try.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(500, 6)) + rng.normal(size=(500, 1)) * [2, 2, 2, 2, 2, 0.3]
    >>> data = pd.DataFrame(data, columns=list("ABCDEF"))
    >>> idata = pb.fit(data, ["all"] * 6, random_seed=1, progressbar=False)
    >>> findings = pb.check_blocks(idata).query("check == 'variable'")
    >>> findings.iloc[0][["variable", "cause"]].tolist()
    ['F', 'weight']
    """
    check_probability(prob)
    fit = read_result(idata, model, var_name, group)
    with one_blas_thread():
        variables, pairs = find_departures(fit, prob)
    names = np.asarray(fit.features, dtype=object)
    labels = np.asarray(fit.partition.labels, dtype=object)

    def rows(found: Departures, check: str, otherwise: str, partners: np.ndarray) -> pd.DataFrame:
        explained = found.remaining < found.z / 2
        cause = np.where(explained, np.where(found.reversed, "sign", "weight"), otherwise)
        columns = {
            "variable": names,
            "block": labels[fit.partition.codes],
            "check": check,
            "partner": partners[found.partner],
            "observed": found.observed,
            "expected": found.expected,
            "z": found.z,
            "limit": found.limit,
            "cause": cause,
            "advice": [_ADVICE[x] for x in cause],
        }
        return pd.DataFrame(columns)

    each = np.arange(len(names))
    twice = (pairs.partner[pairs.partner] == each) & (pairs.partner < each)
    table = pd.concat(
        [rows(variables, "variable", "block", labels), rows(pairs, "pair", "pair", names)[~twice]]
    )
    table = table[table["z"] > table["limit"]]
    return table.sort_values("z", ascending=False, kind="stable", ignore_index=True)
