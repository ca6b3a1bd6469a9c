"""What the cars ask of the stations, hour by hour."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Literal

Use = Literal["plugged", "charging", "power"]
# The order in which a search should settle the integers.
PATTERNS, PLUGS, SERVICE, HOURS, INTERVALS, SWITCHING = range(1, 7)
# A car's hours on a plug, each with the type of charger and the power as a share of its rating.
Schedule = dict[int, tuple[str, float]]


class Usage:
    """Variables that add up to the cars plugged in, the cars charging, and their power in chargers' ratings."""

    def __init__(self, steps: int) -> None:
        self._terms: dict[tuple[str, str, Use], list[list[Any]]] = defaultdict(lambda: [[] for _ in range(steps)])

    def add(self, bus: str, charger: str, use: Use, hours: Iterable[int], variables: Iterable[Any]) -> None:
        by_hour = self._terms[bus, charger, use]
        for hour, variable in zip(hours, variables, strict=True):
            by_hour[hour].append(variable)

    def by_hour(self, bus: str, charger: str, use: Use) -> list[list[Any]]:
        return self._terms[bus, charger, use]
