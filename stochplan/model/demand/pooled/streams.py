"""A zone's sessions, sorted by the least rating that serves them."""

from dataclasses import dataclass, replace

import numpy as np

from scenario_gen.charging import TIME_TOLERANCE_H, ChargingSessions, hourly_kw
from stochplan.model.demand.pooled.zones import Zone
from stochplan.model.inputs import Inputs

# Slices whose growth is within this factor share an hourly series, since chance peaks grow slower than the mean.
BAND = 1.5


@dataclass(frozen=True)
class Stream:
    zone: Zone
    least: int
    """The position of that rating among the catalogue's, which rise. After the last, none serves them."""
    rating_kw: float

    def sessions(self, inputs: Inputs, growth: float, rating_kw: float | None = None) -> ChargingSessions:
        """On chargers of its own rating, unless another is given."""
        sessions = inputs.sessions.at(self.zone.number, growth)
        own = sessions.table[least_ratings(inputs, sessions) == self.least]
        return replace(sessions, table=own.assign(power_kw=np.minimum(own["power_kw"], rating_kw or self.rating_kw)))


def catalogue_kw(inputs: Inputs) -> list[float]:
    assert inputs.case.stations
    return sorted({charger.rating_kw for charger in inputs.case.stations.chargers.values()})


def least_ratings(inputs: Inputs, sessions: ChargingSessions) -> np.ndarray:
    table = sessions.table
    stay_h = table["unplug_h"] - table["plug_in_h"] + TIME_TOLERANCE_H
    return np.asarray(
        np.searchsorted(catalogue_kw(inputs), np.minimum(table["energy_kwh"] / stay_h, table["power_kw"]))
    )


def find_streams(inputs: Inputs, zones: list[Zone]) -> list[Stream]:
    ratings_kw, sessions = [*catalogue_kw(inputs), np.inf], inputs.sessions
    return [
        Stream(zone, least, ratings_kw[least])
        for zone in zones
        for least in np.unique(least_ratings(inputs, sessions.at(zone.number, sessions.highest_growth))).tolist()
    ]


def bands(growth: np.ndarray) -> dict[float, np.ndarray]:
    """The highest growth of each band, and by slice the growth within it, or else 0."""
    found, left = {}, growth
    while (top := float(left.max())) > 0:
        found[top] = left * (left * BAND >= top)
        left = left - found[top]
    return found


def plugged_in(sessions: ChargingSessions) -> np.ndarray:
    """The mean number of cars in each hour."""
    plug_in_h, unplug_h = sessions.table[["plug_in_h", "unplug_h"]].to_numpy().T
    return hourly_kw(len(sessions.hours), plug_in_h, unplug_h - plug_in_h, np.ones(len(plug_in_h)))
