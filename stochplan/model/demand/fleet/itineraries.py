"""Every way in which a car with few stays can charge on and off, without an hour that it could spare."""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from stochplan.model.demand.fleet.journeys import TOLERANCE_KWH, Journey

MOST_COMBINATIONS = 40_000
MOST_ITINERARIES = 100


class Visit(NamedTuple):
    """A stay on a charger."""

    bus: str
    charger: str
    hours: tuple[int, ...]
    is_overnight: bool
    parts: tuple[tuple[tuple[int, ...], int], ...]
    """Sets of those hours, each with how many of them must charge. Any will do."""


Itinerary = tuple[Visit, ...]


def list_itineraries(journey: Journey) -> tuple[Itinerary, ...] | None:
    """None where there are too many."""
    choices = [list(options) or [""] for options in journey.options]
    if math.prod(map(len, choices)) * math.prod(len(leg.hours) + 1 for leg in journey.legs) > MOST_COMBINATIONS:
        return None
    found = {each for chargers in itertools.product(*choices) for each in _on_chargers(journey, chargers)}
    return tuple(sorted(found)) if len(found) <= MOST_ITINERARIES else None


def _on_chargers(journey: Journey, chargers: tuple[str, ...]) -> list[Itinerary]:
    fits = _fitting_hours(journey, chargers)
    is_least = fits.copy()
    for axis in range(fits.ndim):
        np.moveaxis(is_least, axis, 0)[1:] &= ~np.moveaxis(fits, axis, 0)[:-1]
    itineraries = []
    for counts in np.argwhere(is_least).tolist():
        parts = defaultdict(list)
        for leg, count in zip(journey.legs, counts, strict=True):
            if count:
                parts[leg.stay].append((tuple(leg.hours), count))
        if len(journey.legs) > len(journey.stays) and (total := counts[0] + counts[-1]):
            # Where the battery does not mind how a wrapping stay's hours are split, they need not be told apart.
            heads = range(max(total - fits.shape[-1] + 1, 0), min(total, fits.shape[0] - 1) + 1)
            if all(fits[(head, *counts[1:-1], total - head)] for head in heads):
                parts[journey.legs[0].stay] = [(journey.hours_of(journey.legs[0].stay), total)]
        visits = (
            Visit(stay.bus, chargers[at], journey.hours_of(at), stay.is_overnight, tuple(parts[at]))
            for at, stay in enumerate(journey.stays)
            if parts[at]
        )
        itineraries.append(tuple(visits))
    return itineraries


def _fitting_hours(journey: Journey, chargers: tuple[str, ...]) -> np.ndarray:
    """An axis for each leg: whether that many hours of charging keep the battery in bounds, from some start."""
    hours = np.ix_(*(np.arange(len(leg.hours) + 1 if chargers[leg.stay] else 1) for leg in journey.legs))
    level = lowest = np.array(-journey.opening_kwh)
    highest = np.array(0.0)
    for leg, counts in zip(journey.legs, hours, strict=True):
        full = level + counts * journey.options[leg.stay].get(chargers[leg.stay], 0.0)
        level = full - leg.trip_kwh
        lowest, highest = np.minimum(lowest, level), np.maximum(highest, full)
    return np.asarray((level >= -TOLERANCE_KWH) & (highest - lowest <= journey.usable_kwh + TOLERANCE_KWH))
