"""The options' values, and names for the kinds of things that users pass."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import xarray as xr

Kind: TypeAlias = Literal["correlation", "covariance"]
Likelihood: TypeAlias = Literal["normal", "studentt"]
FitLikelihood: TypeAlias = Literal["normal", "studentt", "ordinal", "poisson"]
Scales: TypeAlias = Literal["auto", "sampled", "fixed"]
Method: TypeAlias = Literal["auto", "exact", "gibbs", "nuts"]
Given: TypeAlias = Literal["other_blocks", "all"]

Seed: TypeAlias = (
    int
    | Sequence[int]
    | np.ndarray
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)
#: Rows of observations. ``ArrayLike`` takes in Polars frames and labelled arrays.
TableLike: TypeAlias = "pd.DataFrame | xr.Dataset | Mapping[Any, Any] | ArrayLike"
#: A value of each covariate for each row.
CovariatesLike: TypeAlias = pd.DataFrame | pd.Series | Mapping[Any, Any] | ArrayLike
#: One number, or a value for each row or for each cell.
ExposureLike: TypeAlias = "TableLike | None"
#: A lower and an upper limit. Each is None, a number, or one for each column.
Limits: TypeAlias = tuple[Any, Any] | None
Name: TypeAlias = Hashable


class FitResult(Protocol):
    """What `fit` returns: ArviZ's ``InferenceData``, or from ArviZ 1 on an ``xarray.DataTree``."""

    def __getattr__(self, group: str) -> Any: ...

    def __getitem__(self, group: str) -> Any: ...
