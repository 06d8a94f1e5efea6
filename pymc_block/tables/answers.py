"""What the English words of a questionnaire say about its answers' order."""

import re
from collections.abc import Sequence

import numpy as np

_NO_ANSWER = re.compile(
    r"\b(refus\w+|declined?|(do not|don ?t|does not|doesn ?t) know|dk|no (answer|response|opinion)"
    r"|not (applicable|asked|answered|ascertained|stated|sure)|inapplicable|does not apply|iap"
    r"|(prefer|rather) not|can ?(no)?t (say|choose|tell)|missing|skipped|unknown|n ?a)\b"
)
#: Words on one axis, on which the usual scales all rise. Only their order has a meaning.
_WORDS = {
    -9: "never|none|absent|not at all|terrible",
    -3: "disagree|dissatisfied|unsatisfied|unlikely|unimportant|inaccurate|unhappy|oppose|poor|bad"
    "|low|worse|rarely|seldom|mild|a little|no",
    0: "neutral|neither .*|undecided|fair|average|medium|middle|moderate|sometimes|occasionally"
    "|maybe|(about the )?same",
    3: "agree|satisfied|likely|important|accurate|happy|support|good|high|better|often|frequently"
    "|usually|severe|a lot|yes",
    9: "always|excellent",
}
_ADVERBS = {
    "slightly": 0.4,
    "somewhat": 0.5,
    "moderately": 0.7,
    "almost": 0.8,
    "much": 2.0,
    "very": 2.0,
    "strongly": 2.0,
    "extremely": 2.5,
    "completely": 2.5,
}
_NUMBERED = re.compile(r"\s*[(\[]?(-?\d+)(\s*[-.:=)\]]\s*|\s+)[^\W\d].*")


def is_no_answer(label: str) -> bool:
    """Whether a label says that the question went unanswered, as "Refused" does."""
    return bool(_NO_ANSWER.search(_plain(label)))


def numbered(label: str) -> int | None:
    """The number of an answer that is written as "1 - Never"."""
    found = _NUMBERED.fullmatch(label)
    return int(found[1]) if found else None


def word_rank(label: str) -> float:
    """Where an answer lies among others of its scale, or NaN if its words are not known."""
    words = _plain(label).split()
    weight = 1.0
    for adverb in _ADVERBS.keys() & words:
        weight *= _ADVERBS[adverb]
    rest = " ".join(word for word in words if word not in _ADVERBS)
    ranks = (rank for rank, pattern in _WORDS.items() if re.fullmatch(pattern, rest))
    return weight * next(ranks, np.nan)


def ranks_of(labels: Sequence[str]) -> np.ndarray:
    """The ranks of a scale's labels: by their numbers if each has one, or else by their words."""
    numbers = [re.search(r"(^-)?\d+(\.\d+)?", label) for label in labels]
    if all(numbers):
        return np.array([float(number[0]) for number in numbers if number])
    return np.array([word_rank(label) for label in labels])


def in_order(labels: Sequence[str]) -> list[str] | None:
    """The labels from low to high, if their words or numbers settle that."""
    ranks = ranks_of(labels)
    if np.isnan(ranks).any() or len(set(ranks)) < len(ranks):
        return None
    return [labels[k] for k in np.argsort(ranks)]


def _plain(label: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", label.casefold()))
