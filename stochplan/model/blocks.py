"""A second stage made of many small parts, which meet only in shared rows."""

from dataclasses import dataclass

import numpy as np

from stochplan.model.program import NONE, Recourse

# Integers up to this turn shape a block. Later ones only share out what the blocks have in common.
LAST_EARLY_TURN = 3


@dataclass(frozen=True)
class BlockedRecourse(Recourse):
    """These hints change nothing in the problem. They tell a search what to decide together."""

    blocks: tuple[tuple[range, bool], ...]
    """The columns of each block, and whether it serves many others."""
    turns: np.ndarray
    """For each column but the inputs: integers with a lower number are best settled first."""
    tightening_rows: np.ndarray
    """Rows that cut off fractional solutions only."""


def hints(recourse: Recourse) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The block and turn of each own column, and whether each row and varying bound only tightens.

    Blocks count up from 0, and shared ones down from below NONE.
    """
    block = np.full(len(recourse.constraints.lower) - len(recourse.input_datum), NONE)
    only_tightens = np.zeros(len(recourse.constraints.row_upper) + len(recourse.bounded), dtype=bool)
    if not isinstance(recourse, BlockedRecourse):
        return block, np.zeros_like(block), only_tightens
    for number, (columns, is_shared) in enumerate(sorted(recourse.blocks, key=lambda each: each[1])):
        block[columns.start : columns.stop] = NONE - 1 - number if is_shared else number
    only_tightens[recourse.tightening_rows] = True
    return block, recourse.turns, only_tightens
