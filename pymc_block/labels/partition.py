"""Which variable belongs to which block."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from scipy import sparse

from pymc_block._util.messages import quote
from pymc_block.labels import provenance
from pymc_block.labels.doubts import warn_of_labels
from pymc_block.labels.forms import Labels, UnlabelledError, read_labels
from pymc_block.labels.names import flat_index, match_names


class Partition:
    """A split of n variables into K blocks.

    Blocks are in sorted label order, and a Categorical keeps its own order. The members of a
    block need not be adjacent.

    Parameters
    ----------
    labels : sequence, Series, dict, DataFrame, Partition or LearnedPartition
        One hashable label per variable, or a dict of each block's members. The index of a Series
        and the keys of a dict name the variables, and are matched by name to the columns of a
        DataFrame. A frame has one column of labels, and the names in its index or another column.

    Attributes
    ----------
    labels : Index, shape (K,)
        The names of the blocks.
    sizes : ndarray, shape (K,)
        The number of variables in each block.
    codes : ndarray, shape (n,)
        The block of each variable, as a position in ``labels``.
    variables : Index of shape (n,), or None
        The names of the variables, if they have any.
    n, K : int
        The numbers of variables and of blocks.

    Examples
    --------
    >>> blocks = pb.Partition({"XOM": "energy", "JPM": "banks", "CVX": "energy"})
    >>> list(blocks.labels), blocks.sizes, blocks.codes
    (['banks', 'energy'], array([1, 2]), array([1, 0, 1]))
    """

    labels: pd.Index
    sizes: np.ndarray
    codes: np.ndarray
    variables: pd.Index | None
    #: For a learned partition, a fingerprint of each row that it was learned from.
    learned_from: frozenset[int] = frozenset()

    def __init__(self, labels: "PartitionLike") -> None:
        values, variables, learned_from, _ = _read(labels)
        if len(values) == 0:
            raise ValueError("a partition needs at least one variable, but there are no labels")
        if variables is not None:
            _check_unique(variables)
        codes, distinct = _encode(values)
        if (unlabelled := np.flatnonzero(codes < 0)).size:
            names = unlabelled if variables is None else variables[unlabelled]
            raise ValueError(
                f"the label of variable {quote(names)} is missing; "
                "give it a label (a block of its own is fine) or drop the variable. A label "
                "such as 'NA' needs pd.read_csv(..., keep_default_na=False)"
            )
        if not isinstance(labels, Partition | PartitionHolder):
            counts = np.bincount(codes, minlength=len(distinct))
            warn_of_labels(distinct, counts, part="block", argument="pd.Series(labels)")
        self._assemble(codes, distinct, variables, learned_from)

    def _assemble(
        self,
        codes: np.ndarray,
        labels: pd.Index,
        variables: pd.Index | None,
        learned_from: frozenset[int],
    ) -> None:
        self.labels, self.variables, self.learned_from = labels, variables, learned_from
        self.codes = codes.astype(np.intp)
        self.sizes = np.bincount(self.codes)
        self.codes.flags.writeable = self.sizes.flags.writeable = False

    @classmethod
    def from_sizes(cls, sizes: Sequence[int] | np.ndarray) -> "Partition":
        """Adjacent blocks of the given sizes, labelled 0 to K − 1."""
        counts = np.asarray(sizes)
        if counts.ndim != 1 or counts.dtype.kind not in "iu" or (counts < 1).any():
            raise ValueError(f"sizes must be a list of positive whole numbers, not {sizes!r}")
        return cls(np.repeat(np.arange(len(counts)), counts.astype(np.intp)))

    @property
    def n(self) -> int:
        return len(self.codes)

    @property
    def K(self) -> int:
        return len(self.sizes)

    @cached_property
    def indicator(self) -> sparse.csr_array:
        """The sparse K × n matrix with a one where a variable belongs to a block."""
        order = np.argsort(self.codes, kind="stable")
        bounds = np.concatenate([[0], np.cumsum(self.sizes)])
        return sparse.csr_array((np.ones(self.n), order, bounds), shape=(self.K, self.n))

    @cached_property
    def members(self) -> list[np.ndarray]:
        """For each block, the positions of its variables."""
        return np.split(self.indicator.indices, self.indicator.indptr[1:-1])

    def sum(self, x: np.ndarray) -> np.ndarray:
        """Sum the last axis within each block: (..., n) to (..., K)."""
        x = np.asarray(x)
        return (self.indicator @ x.reshape(-1, self.n).T).T.reshape(*x.shape[:-1], self.K)

    def to_series(self) -> pd.Series:
        """The label of each variable, as a categorical Series."""
        series = pd.Series(pd.Categorical.from_codes(self.codes, self.labels), index=self.variables)
        provenance.remember(series, self.learned_from, self.sizes)
        return series

    def parents(self, coarser: "PartitionLike") -> "Partition":
        """Group this partition's K blocks by the block of ``coarser`` that holds each one.

        Raises ``ValueError`` if the two are not nested.
        """
        coarse = as_partition(coarser, self.variables)
        if coarse.n != self.n:
            raise ValueError(f"the partitions have {self.n} and {coarse.n} variables")
        parent = np.empty(self.K, dtype=np.intp)
        parent[self.codes] = coarse.codes
        if (split := np.unique(self.codes[parent[self.codes] != coarse.codes])).size:
            raise ValueError(
                f"the partitions are not nested: block {quote(self.labels[split])} "
                "has members in more than one block of the coarser partition"
            )
        return _quietly(pd.Categorical.from_codes(parent, coarse.labels), self.labels)

    def __len__(self) -> int:
        return self.n

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Partition):
            return NotImplemented
        named = self.variables is not None and other.variables is not None
        return (
            np.array_equal(self.codes, other.codes)
            and list(self.labels) == list(other.labels)
            and (not named or self.to_series().index.equals(other.variables))
        )

    def __hash__(self) -> int:
        return hash(self.codes.tobytes())

    def __repr__(self) -> str:
        shown = [f"{label!r}: {m}" for label, m in zip(self.labels[:6], self.sizes, strict=False)]
        sizes = ", ".join(shown + ["..."] * (self.K > 6))
        return f"Partition(n={self.n}, K={self.K}, sizes={{{sizes}}})"


class PartitionHolder:
    """A result that stands for its ``partition`` wherever labels are taken."""

    partition: Partition


PartitionLike: TypeAlias = Partition | PartitionHolder | Mapping[Any, Any] | Iterable[Any]


def as_partition(blocks: PartitionLike, columns: pd.Index | None = None) -> Partition:
    """Make a partition, in the order of ``columns`` if both it and they carry names.

    Extra names are left out. Labels without names take ``columns`` by position if the lengths
    agree; the caller checks the length, since it can say more about a mismatch.
    """
    blocks = blocks.partition if isinstance(blocks, PartitionHolder) else blocks
    if columns is None:
        return blocks if isinstance(blocks, Partition) else Partition(blocks)
    labels = _read(blocks, columns)
    values = labels.values
    if labels.names is not None:
        _check_unique(labels.names[labels.names.astype(object).isin(list(columns))])
        positions = match_names(labels.names, columns)
        if (positions < 0).any():
            raise UnlabelledError.of(labels, columns, positions)
        values = values[positions]
    names = columns if len(values) == len(columns) else None
    if not isinstance(blocks, Partition):
        return Partition(Labels(values, names, labels.learned_from))
    return _quietly(values, names, blocks.learned_from)


def from_codes(
    codes: np.ndarray,
    labels: pd.Index,
    variables: pd.Index | None,
    learned_from: frozenset[int] = frozenset(),
) -> Partition:
    """A partition from parts that were checked before. The ``codes`` use each of the labels."""
    partition = Partition.__new__(Partition)
    partition._assemble(codes, labels, variables, learned_from)
    return partition


def _quietly(
    values: pd.Categorical, variables: pd.Index | None, learned_from: frozenset[int] = frozenset()
) -> Partition:
    """A partition from labels that were checked before, without repeating their warning."""
    used = Partition(values.codes)
    return from_codes(used.codes, values.categories[used.labels], variables, learned_from)


def _read(labels: PartitionLike, columns: pd.Index | None = None) -> Labels:
    labels = labels.partition if isinstance(labels, PartitionHolder) else labels
    if isinstance(labels, Partition):
        values = pd.Categorical.from_codes(labels.codes, labels.labels)
        return Labels(values, labels.variables, labels.learned_from)
    return labels if isinstance(labels, Labels) else read_labels(labels, columns)


def _encode(values: np.ndarray | ExtensionArray) -> tuple[np.ndarray, pd.Index]:
    """Codes into the sorted labels, with −1 for a missing or blank label."""
    if isinstance(values, pd.Categorical):
        used = values.remove_unused_categories()
        codes, labels = used.codes, list(used.categories)
    else:
        if isinstance(values, pd.arrays.NumpyExtensionArray):  # pandas 2.2 warns of these
            values = values.to_numpy()
        try:
            codes, found = pd.factorize(values)
        except TypeError as error:
            raise TypeError(
                "expected one label per variable, such as ['a', 'a', 'b'] or {variable: label}, "
                f"not the members of each block ({error}); those go in a dict, as in "
                "{'a': ['x1', 'x2'], 'b': ['x3']}"
            ) from None
        labels = [x.item() if isinstance(x, np.number | np.str_) else x for x in found]
        try:
            order = sorted(range(len(labels)), key=labels.__getitem__)
        except TypeError:  # labels of several types
            order = sorted(range(len(labels)), key=lambda k: repr(labels[k]))
        codes, labels = np.append(np.argsort(order), -1)[codes], [labels[k] for k in order]
    blank = [k for k, label in enumerate(labels) if isinstance(label, str) and not label.strip()]
    return np.where(np.isin(codes, blank), -1, codes), flat_index(labels)


def _check_unique(names: pd.Index) -> None:
    if names.has_duplicates:
        repeated = names[names.duplicated()].unique()
        raise ValueError(f"variable {quote(repeated)} is labelled more than once; keep one label")
