"""What the blocks are charged for their use of each resource."""

from typing import NamedTuple

import numpy as np


class Penalty(NamedTuple):
    """`price x use + rho / 2 x excess^2`, where the excess is how far the use is from low to high."""

    price: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rho: np.ndarray

    def at(self, resources: np.ndarray) -> "Penalty":
        return Penalty(*(each.take(resources) for each in self))

    def excess(self, use: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(use - self.high, self.low - use), 0.0)

    def change(self, use: np.ndarray, added: np.ndarray) -> np.ndarray:
        before, after = self.excess(use), self.excess(use + added)
        return np.asarray(self.price * added + (after - before) * (after + before) * self.rho / 2)


def gainful_moves(
    penalty: Penalty, use: np.ndarray, block: np.ndarray, resource: np.ndarray, added: np.ndarray, blocks: int
) -> np.ndarray:
    """Of moves that were chosen at once, those that still pay when they are made one after another.

    The arrays list what each block would add to each resource, in the order of the blocks.
    """
    order = np.argsort(resource, kind="stable")
    block, resource, added = block[order], resource[order], added[order]
    own, first = penalty.at(resource), np.searchsorted(resource, resource)
    is_kept = np.ones(blocks, dtype=bool)
    while True:
        made = added * is_kept[block]
        earlier = np.cumsum(made) - made
        change = own.change(use[resource] + earlier - earlier[first], made)
        is_losing = np.bincount(block, change, blocks) > 1e-9 * np.bincount(block, np.abs(change), blocks)
        if not is_losing.any():
            return is_kept
        is_kept &= ~is_losing
