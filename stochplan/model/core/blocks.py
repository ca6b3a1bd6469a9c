"""The integer part of a second stage: many small blocks, which meet only in what they use."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints


@dataclass(frozen=True)
class Resources:
    """What the blocks of one subproblem use. Each array has an entry for each resource."""

    link: np.ndarray
    """The link that limits its use, or NONE."""
    column: np.ndarray
    """The column of the second stage that equals its use, or NONE."""
    most: np.ndarray
    """Subproblems by resources: a limit on the use of those with a column."""
    weight: np.ndarray
    """What a unit amounts to, in any one measure. It is 0 where the price of a column never changes."""
    size: np.ndarray
    """A large use, in units."""
    step: np.ndarray
    """What one block typically takes, in units."""


@dataclass(frozen=True)
class Divisible:
    """A linear set, whose first columns are amounts in slots for resources with a column."""

    constraints: Constraints
    cost: np.ndarray
    """Of each column: an estimate of the rents that it brings."""
    slots: np.ndarray
    """Of the first columns, in the flat schedules."""


class Blocks(Protocol):
    """Blocks that answer to prices. Methods take the numbers of some blocks, and arrays with a row for each.

    A block has a fixed list of *slots*, each for one resource, and its *schedule* is the amount in each slot. A
    subproblem is one sample in one slice, and has the number `slice * samples + sample`.
    """

    @property
    def resources(self) -> Resources: ...

    @property
    def subproblem(self) -> np.ndarray:
        """Of each block."""

    @property
    def is_divisible(self) -> bool:
        """Whether any amount in a schedule can vary freely."""

    def slots(self, blocks: np.ndarray) -> np.ndarray:
        """The resource of each slot."""

    def idle(self, blocks: np.ndarray) -> np.ndarray:
        """The schedules that use nothing which is limited."""

    def answer(
        self, blocks: np.ndarray, prices: np.ndarray, now: np.ndarray, draws: np.ndarray, turn: int
    ) -> np.ndarray:
        """Feasible schedules that are cheap at these prices per slot. The turn and two uniform draws each vary them."""

    def least_costs(self, blocks: np.ndarray, prices: np.ndarray, now: np.ndarray) -> np.ndarray:
        """A lower bound on what any schedule costs at these prices."""

    def divisible(self, blocks: np.ndarray, now: np.ndarray, rents: np.ndarray) -> Divisible:
        """What can vary freely in these schedules. A slot that is not held costs its rent."""

    def refined(self) -> Self | None:
        """The same blocks with slower and better answers and bounds, if there are any."""

    def cleaned(self, blocks: np.ndarray, schedules: np.ndarray) -> np.ndarray:
        """With all that their amounts need, and without a solver's tolerances or any use that serves nothing."""

    def rows(self, block: int) -> tuple[Constraints, sparse.csr_array]:
        """All schedules of one block as a mixed-integer set, and the map from its columns to the slots."""
