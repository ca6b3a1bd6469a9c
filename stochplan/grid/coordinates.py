"""Whether a grid's coordinates are longitude and latitude."""

import math
import statistics
from collections.abc import Sequence

from stochplan.grid.network import Branch, Bus

KM_PER_DEGREE = 111.2
# The straight distance over a line's length. Real routes give up to 1, and schematic maps stray from that. A drawing in
# kilometres, or with a unit between buses, gives about 100.
DISTANCE_PER_LENGTH = (0.02, 4.0)


def fit_the_globe(buses: Sequence[Bus]) -> bool:
    return all(abs(bus.x or 0.0) <= 180 and abs(bus.y or 0.0) <= 90 for bus in buses)


def are_degrees(buses: Sequence[Bus], branches: Sequence[Branch]) -> bool:
    """Whether the lines are about as long as the distances between their ends, with x and y taken as degrees."""
    ratios = []
    for branch in branches:
        start, end = buses[branch.from_bus], buses[branch.to_bus]
        if branch.length_km and not (start.x is None or start.y is None or end.x is None or end.y is None):
            apart_deg = math.hypot((end.x - start.x) * math.cos(math.radians(start.y)), end.y - start.y)
            ratios += [apart_deg * KM_PER_DEGREE / branch.length_km] * (apart_deg > 0)
    low, high = DISTANCE_PER_LENGTH
    return bool(ratios) and fit_the_globe(buses) and low < statistics.median(ratios) < high
