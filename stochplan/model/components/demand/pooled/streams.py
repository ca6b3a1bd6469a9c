"""A zone's sessions, sorted by the least rating that serves them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scenario_gen.charging import TIME_TOLERANCE_H, ChargingSessions, hourly_kw
from stochplan.inputs.sessions import DrawnSessions
from stochplan.inputs.study import Inputs
from stochplan.model.components.demand.pooled.queues import Losses
from stochplan.model.components.demand.pooled.zones import Zone
from stochplan.model.components.tariff import Tariff
from stochplan.model.core.builder import Builder


@dataclass(frozen=True)
class Stream:
    zone: Zone
    too_slow_kw: float
    """The catalogue's next lower rating."""
    rating_kw: float
    """Infinite if none serves them."""

    def sessions(self, drawn: DrawnSessions, growth: float, rating_kw: float | None = None) -> ChargingSessions:
        """On chargers of its own rating, unless another is given."""
        sessions = drawn.at(self.zone.number, growth)
        return on_rating(sessions, self.holds(sessions), rating_kw or self.rating_kw)

    def holds(self, sessions: ChargingSessions) -> np.ndarray:
        """Marks its own among the sessions of its zone."""
        needed_kw = _needed_kw(sessions)
        return (self.too_slow_kw < needed_kw) & (needed_kw <= self.rating_kw)


def on_rating(sessions: ChargingSessions, is_chosen: np.ndarray, rating_kw: float) -> ChargingSessions:
    """The chosen sessions, with no more power than a charger of this rating gives."""
    own = sessions.table[is_chosen]
    return replace(sessions, table=own.assign(power_kw=np.minimum(own["power_kw"], rating_kw)))


def catalogue_kw(inputs: Inputs) -> list[float]:
    assert inputs.case.stations
    return sorted({charger.rating_kw for charger in inputs.case.stations.chargers.values()})


def _needed_kw(sessions: ChargingSessions) -> np.ndarray:
    table = sessions.table
    stay_h = table["unplug_h"] - table["plug_in_h"] + TIME_TOLERANCE_H
    return np.asarray(np.minimum(table["energy_kwh"] / stay_h, table["power_kw"]))


def find_streams(inputs: Inputs, zones: list[Zone]) -> list[Stream]:
    ratings_kw, sessions = [-np.inf, *catalogue_kw(inputs), np.inf], inputs.sessions
    return [
        Stream(zone, ratings_kw[least - 1], ratings_kw[least])
        for zone in zones
        for least in np.unique(
            np.searchsorted(ratings_kw, _needed_kw(sessions.at(zone.number, sessions.highest_growth)))
        )
    ]


def queue_losses(model: Builder, pools: Iterable[tuple[Sequence[Stream], float]]) -> list[Losses]:
    """For each pool, given as its streams and their growth."""
    drawn, per_kwh = model.inputs.sessions.in_zones, loss_per_kwh(model)
    jobs = [
        (f"losses {streams} {growth}", partial(_losses, drawn, per_kwh, streams, growth)) for streams, growth in pools
    ]
    losses = model.inputs.once_each(dict(jobs))
    return [losses[key] for key, _ in jobs]


def _losses(drawn: DrawnSessions, per_kwh: np.ndarray, streams: Sequence[Stream], growth: float) -> Losses:
    own = [each.sessions(drawn, growth) for each in streams]
    return Losses.of([replace(each, table=each.table.assign(weight_kwh=weights_kwh(each, per_kwh))) for each in own])


def loss_per_kwh(model: Builder) -> np.ndarray:
    """By hour of the calendar: the price of unserved charging, less that of the energy which is then not bought."""
    assert model.case.ev
    price = model.inputs.by_calendar(Tariff.of(model).import_per_kwh) * model.horizon.growth["energy"].mean()
    return np.asarray(np.maximum(model.case.ev.unserved_cost_per_kwh - price, 1e-9))


def weights_kwh(sessions: ChargingSessions, per_kwh: np.ndarray) -> np.ndarray:
    """The sessions' energy, shared out again by what losing each costs in the hours in which it would charge."""
    start_h, energy_kwh, power_kw = sessions.table[["plug_in_h", "energy_kwh", "power_kw"]].to_numpy().T
    hours, is_counted = len(per_kwh), start_h >= 0
    running = np.append(0.0, np.cumsum(np.tile(per_kwh, 2)))
    ends = np.interp([start_h, start_h + energy_kwh / power_kw], np.arange(2 * hours + 1), running)
    cost = (ends[1] - ends[0]) * power_kw
    return np.asarray(cost * energy_kwh[is_counted].sum() / (cost[is_counted].sum() or 1.0))


def by_growth(name: str, growth: np.ndarray) -> list[tuple[str, float, np.ndarray]]:
    """Each growth of the slices has a series of its own, since chance peaks grow slower than the mean.

    Gives its name, the growth, and by slice that growth or else 0.
    """
    levels = np.unique(growth[growth > 0])[::-1].tolist()
    return [(name + f":x{level:.10g}" * (len(levels) > 1), level, growth * (growth == level)) for level in levels]


def plugged_in(sessions: ChargingSessions) -> np.ndarray:
    """The mean number of cars in each hour."""
    plug_in_h, unplug_h = sessions.table[["plug_in_h", "unplug_h"]].to_numpy().T
    return hourly_kw(len(sessions.hours), plug_in_h, unplug_h - plug_in_h, np.ones(len(plug_in_h)))


def at_full_power_kw(sessions: ChargingSessions) -> np.ndarray:
    """The mean power in each hour, if every car drew its own for the whole of its stay."""
    plug_in_h, unplug_h, power_kw = sessions.table[["plug_in_h", "unplug_h", "power_kw"]].to_numpy().T
    return hourly_kw(len(sessions.hours), plug_in_h, (unplug_h - plug_in_h) * power_kw, power_kw)
