"""The cheapest way to charge a given amount in one stay, by dynamic programming over its hours.

At fixed prices a best schedule charges whole hours, and a part of at most one more. Arrays hold many stays, on their
last axis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class HourPrices(NamedTuple):
    """Hours by stays. An hour that a stay does not have has an infinite `charging`."""

    plugged: np.ndarray
    charging: np.ndarray
    """Of drawing any power."""
    power: np.ndarray
    """Of a whole hour at full power."""

    def of(self, stays: np.ndarray) -> "HourPrices":
        hours = int(np.isfinite(self.charging[:, stays]).any(axis=1).sum())
        return HourPrices(*(np.take(each[:hours], stays, axis=1) for each in self))


def stay_costs(prices: HourPrices, is_flexible: np.ndarray, parts: np.ndarray, most_hours: int) -> np.ndarray:
    """Parts by whole hours by stays. The first part is none, and `parts` gives the others as shares of an hour.

    A flexible stay pays for its plug from its first hour of charging to its last, and any other throughout.
    """
    costs = np.empty((1 + len(parts), most_hours + 1, len(is_flexible)), dtype=prices.power.dtype)
    for flexible, stays in _by_driver(is_flexible):
        own = prices.of(stays)
        best = so_far = _nothing_yet(costs[:, :, : len(stays)])
        best = best.copy() if flexible else best
        for _ in _hours(so_far, own, flexible, parts[:, stays]):
            if flexible:
                np.minimum(best, so_far, out=best)
        costs[:, :, stays] = best if flexible else best + own.plugged.sum(axis=0)
    costs[0, 0] = 0.0
    return costs


def cheapest_hours(prices: HourPrices, is_flexible: np.ndarray, whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Hours by stays: those in which `whole` hours, and that `part` of one more, cost least."""
    chosen = np.zeros(prices.power.shape, dtype=bool)
    for flexible, stays in _by_driver(is_flexible):
        own, left, has_part, at = prices.of(stays), whole[stays], (part[stays] > 0).astype(int), np.arange(len(stays))
        so_far = _nothing_yet(np.empty((2, left.max() + 1, len(stays)), dtype=prices.power.dtype))
        was_whole, was_part, ending = [], [], []
        for with_whole, with_part in _hours(so_far, own, flexible, part[None, stays], marks=True):
            was_whole.append(with_whole)
            was_part.append(with_part)
            ending.append(so_far[has_part, left, at])
        last = np.argmin(ending, axis=0) if flexible and ending else len(ending)
        for hour in reversed(range(len(ending))):
            takes_part = (hour <= last) & (has_part > 0) & was_part[hour][left, at]
            takes_whole = (hour <= last) & ~takes_part & was_whole[hour][has_part, left, at]
            chosen[hour, stays] = takes_part | takes_whole
            left, has_part = left - takes_whole, has_part - takes_part
    return chosen


def _by_driver(is_flexible: np.ndarray) -> Iterator[tuple[bool, np.ndarray]]:
    for flexible in (False, True):
        if len(stays := np.flatnonzero(is_flexible == flexible)):
            yield flexible, stays


def _nothing_yet(like: np.ndarray) -> np.ndarray:
    costs = np.full(like.shape, np.inf, dtype=like.dtype)
    costs[0, 0] = 0.0
    return costs


def _hours(
    costs: np.ndarray, prices: HourPrices, is_flexible: bool, parts: np.ndarray, marks: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Update `costs` for one hour after another. With `marks`, yield where a whole hour or a part of it was taken."""
    whole_price, part_price = prices.charging + prices.power, prices.charging[:, None] + parts * prices.power[:, None]
    was_whole: np.ndarray = np.zeros(0, dtype=bool)
    was_part = was_whole
    for hour in range(len(whole_price)):
        reached = costs if marks else costs[:, : hour + 2]
        with_whole, with_part = reached[:, :-1] + whole_price[hour], reached[0] + part_price[hour][:, None]
        if marks:
            was_whole = np.zeros(costs.shape, dtype=bool)
            np.less(with_whole, reached[:, 1:], out=was_whole[:, 1:])
        np.minimum(reached[:, 1:], with_whole, out=reached[:, 1:])
        if marks:
            was_part = with_part[0] < reached[1]
        np.minimum(reached[1:], with_part, out=reached[1:])
        if is_flexible:
            reached += prices.plugged[hour]
            reached[0, 0] = 0.0
        yield was_whole, was_part
