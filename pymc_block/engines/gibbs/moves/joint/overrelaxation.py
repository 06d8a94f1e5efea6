"""Rare outcomes with factors: draw the scores opposite to where they were, as the values are."""

from pymc_block.engines.gibbs.moves.factors.scores import draw_scores
from pymc_block.engines.gibbs.moves.factors.state import ConditionalScores, RowScores
from pymc_block.engines.gibbs.moves.ordinal.sampler import FRESH_DRAWS
from pymc_block.engines.gibbs.state import ChainOutput
from pymc_block.numerics.rows import ConditionalRows

#: The correlation between the scores and their predecessors.
_CORRELATION = -0.85


def overrelax_scores(
    rows: ConditionalRows, scores: RowScores, found: ConditionalScores, output: ChainOutput
) -> None:
    """In place of `draw_scores`."""
    draw_scores(rows, scores, found, _CORRELATION if output.passes >= FRESH_DRAWS else 0.0)
