"""Which of its stays a car cannot do without. These rows cut off no schedule, only fractions of plugs."""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stochplan.model.demand.fleet.journeys import Journey

MOST_COMBINATIONS = 4096
MOST_PATTERNS = 150
ROUNDING = 1e-6


@dataclass(frozen=True)
class Covers:
    """Over a car's plug decisions: one for each stay and each of its options, in that order."""

    need: float
    """Over the horizon, in hours on the slowest charger."""
    per_hour: np.ndarray
    """What an hour of charging counts towards the need."""
    capacity: np.ndarray
    """What the whole stay can count."""
    rows: np.ndarray
    """`rows @ plugged >= 1` for a car that is served."""
    patterns: np.ndarray
    """A car that is served has all the plugs of one of these. Empty where there are too many to list."""


def find_covers(journey: Journey) -> Covers:
    """In on/off charging, needs and chargers are rounded up to whole hours of the slowest charger."""
    choices = [(at, kwh) for at, options in enumerate(journey.options) for kwh in options.values()]
    unit_kwh = min(kwh for _, kwh in choices)

    def in_units(kwh: float) -> float:
        return float(math.ceil(kwh / unit_kwh - ROUNDING)) if journey.is_on_off else kwh / unit_kwh

    per_hour = np.array([in_units(kwh) for _, kwh in choices])
    capacity = np.round(per_hour * [journey.most_kwh(at, kwh) / kwh for at, kwh in choices], 9)
    needs = tuple((tuple(stays), in_units(kwh)) for stays, kwh in journey.needs() if in_units(kwh) > ROUNDING)
    rows, patterns = _plug_covers(tuple(at for at, _ in choices), tuple(capacity.tolist()), needs)
    need = in_units(journey.total_kwh)
    return Covers(need, np.minimum(per_hour, need) if journey.is_on_off else per_hour, capacity, rows, patterns)


@lru_cache(maxsize=4096)
def _plug_covers(
    stay_of: tuple[int, ...], capacity: tuple[float, ...], needs: tuple[tuple[tuple[int, ...], float], ...]
) -> tuple[np.ndarray, np.ndarray]:
    nothing = np.zeros((0, len(stay_of)))
    if not needs:
        return nothing, nothing
    knapsacks = np.array([np.isin(stay_of, stays) * np.minimum(np.array(capacity) / need, 1) for stays, need in needs])
    patterns = _least_patterns(np.array(stay_of), knapsacks)
    if 0 < len(patterns) <= MOST_PATTERNS:
        if (patterns.sum(axis=1) == 1).all():
            return patterns.sum(axis=0, keepdims=True), nothing
        return nothing, patterns
    return _strongest(np.array([row for knapsack in knapsacks for row in _roundings(knapsack)])), nothing


def _least_patterns(stay_of: np.ndarray, knapsacks: np.ndarray) -> np.ndarray:
    """The sets of plugs that meet every need, and would not without any one of them."""
    by_stay = [[-1, *np.flatnonzero(stay_of == stay)] for stay in np.unique(stay_of)]
    if math.prod(map(len, by_stay)) > MOST_COMBINATIONS:
        return np.zeros((0, len(stay_of)))
    picks = np.array(list(itertools.product(*by_stay)))
    plugged = (picks[:, :, None] == np.arange(len(stay_of))).any(axis=1)
    spare = plugged @ knapsacks.T - (1 - ROUNDING)
    plugged, spare = plugged[(spare >= 0).all(axis=1)], spare[(spare >= 0).all(axis=1)]
    is_needless = plugged & (spare[:, :, None] >= knapsacks).all(axis=1)
    return plugged[~is_needless.any(axis=1)].astype(float)


def _roundings(knapsack: np.ndarray) -> list[np.ndarray]:
    """`knapsack @ plugged >= 1`, and its mixed-integer roundings by each of its coefficients."""
    rows = [knapsack]
    for divisor in np.unique(knapsack[(knapsack > 0) & (knapsack < 1)]):
        scaled, (whole, rest) = knapsack / divisor, divmod(1 / divisor, 1)
        if rest > 1e-3:
            rows.append(np.minimum((np.floor(scaled) + np.minimum(scaled % 1 / rest, 1)) / (whole + 1), 1))
    return rows


def _strongest(rows: np.ndarray) -> np.ndarray:
    kept: list[np.ndarray] = []
    for row in rows[np.argsort(rows.sum(axis=1), kind="stable")]:
        if not kept or not (np.array(kept) <= row + 1e-12).all(axis=1).any():
            kept.append(row)
    return np.array(kept)
