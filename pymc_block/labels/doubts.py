"""Labels that are probably not what was meant, be they of blocks, of groups or of levels."""

import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from pymc_block._util.messages import quote, warn

#: What a missing value turns into when it is exported, or converted to text.
_PLACEHOLDERS = {-99, -999, -9999, "-99", "-999", "-9999", "nan", "NaN", "<NA>", "NaT"}


def warn_of_labels(
    labels: Iterable[Hashable], counts: np.ndarray, *, part: str, argument: str, where: str = ""
) -> None:
    """Warn of labels that are spelled in several ways, or that stand for a missing one.

    Each label occurs ``counts`` times, and makes one ``part``, such as a block. ``argument`` is
    how the user's code is taken to call the labels, and ``where`` places them in the message.
    """
    used = [(label, count) for label, count in zip(labels, counts, strict=True) if count]
    spellings = defaultdict(list)
    for label, _ in sorted(used, key=lambda pair: -pair[1]):
        if isinstance(label, str):
            plain = unicodedata.normalize("NFKC", label).casefold()
            spellings[" ".join(plain.split()).rstrip(".")].append(str(label))
    if alike := [group for group in spellings.values() if len(group) > 1]:
        usual = {label: group[0] for group in alike for label in group[1:]}
        shown = "; ".join(quote(sorted(group)) for group in alike[:5])
        warn(
            f"labels {shown}{where} differ only in case or surrounding spaces, in a final point or "
            f"in their Unicode form, and are kept as separate {part}s; if they are one {part}, "
            f"spell them alike, as with {argument}.astype(object).replace({usual})"
        )
    if missing := [label for label, _ in used if label in _PLACEHOLDERS]:
        warn(
            f"label {quote(missing)}{where} looks like a code for a missing one, and makes a "
            f"{part} of its own; fill in the real labels, or leave out the data that have none. "
            f"To keep the {part}, rename it, as to 'unknown'"
        )
