"""The pools of chargers that streams share, and the cars that they turn away.

A stream loses at least what it would in each pool that holds all its chargers. With one rating and zones that share
no station, that is what it loses. Otherwise it is a bound, and the replay gives the true loss.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product

import numpy as np

from stochplan.model.components.assets.stations import Station, station_table
from stochplan.model.components.demand.pooled.queues import (
    convex_pieces,
    loads_by_place_kw,
    notable_counts,
    queueing_part,
)
from stochplan.model.components.demand.pooled.streams import Stream, by_growth, queue_losses
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.stage import Expr

# The last cars are a tiny share, so its rows are scaled up, away from the solver's tolerance.
ROW_SCALE = 1000.0
# With so few chargers in all, and so few series for them, it matters in which hours the single cars are lost.
MOST_PLACES, MOST_PLACE_SERIES = 20, 48


@dataclass(frozen=True)
class Demand:
    """A stream at one growth. The hourly arrays are for a growth of 1."""

    name: str
    growth: np.ndarray
    """By slice, and 0 where the growth is another."""
    earliest_kw: np.ndarray
    """If nothing is shifted."""
    fixed_kw: np.ndarray
    """The part of that which cannot be."""
    per_car_kw: dict[float, np.ndarray]
    """By rating, from its own up: the most that a car which is plugged in draws on average, or NaN."""

    @staticmethod
    def highest_per_car_kw(demands: list["Demand"], hours: int, rating_kw: float = np.inf) -> np.ndarray:
        """Up to this rating. An hour without cars takes the highest value, so that a series can be constant."""
        known = (values for each in demands for kw, values in each.per_car_kw.items() if kw <= rating_kw)
        per_car_kw = np.fmax.reduce([np.full(hours, np.nan), *known])
        highest_kw = np.nan_to_num(per_car_kw).max()
        return np.where(per_car_kw < highest_kw * (1 - 1e-3), per_car_kw, highest_kw)


@dataclass(frozen=True)
class _Pool:
    """The chargers at these buses with this rating or more."""

    buses: frozenset[int]
    rating_kw: float

    def holds(self, stream: Stream) -> bool:
        return stream.zone.buses <= self.buses and self.rating_kw <= stream.rating_kw < np.inf


class Pools:
    def __init__(self, model: Builder, demands: dict[Stream, list[Demand]]) -> None:
        self._model, self.demands, self._growth = model, demands, model.horizon.growth["ev"]
        servable = [stream for stream in demands if np.isfinite(stream.rating_kw)]
        areas = dict.fromkeys(
            [*(each.zone.buses for each in servable), *joined_areas([each.zone.buses for each in servable])]
        )
        pools = (_Pool(buses, each.rating_kw) for buses in areas for each in servable if each.zone.buses <= buses)
        self._members = {pool: [each for each in servable if pool.holds(each)] for pool in pools}
        cases = list(product(self._members, np.unique(self._growth).tolist()))
        losses = queue_losses(model, [(self._members[pool], growth) for pool, growth in cases])
        self._losses = {
            (pool, growth): own if self._is_alone(pool) else own.less_chance()
            for (pool, growth), own in zip(cases, losses, strict=True)
        }
        self._counts: dict[_Pool, np.ndarray] = {}
        self._most_chargers: dict[_Pool, float] = {}
        self.lost_shares: dict[tuple[Stream, int, float], Expr] = {}
        """The first-stage variables, by stream, node and growth."""

    def _is_alone(self, pool: _Pool) -> bool:
        """Whether all cars that can use any of its chargers can use all of them, and no others."""
        return all(
            (each.zone.buses, each.rating_kw) == (pool.buses, pool.rating_kw)
            for each in self.demands
            if each.zone.buses & pool.buses and np.isfinite(each.rating_kw)
        )

    def is_exact(self, stream: Stream) -> bool:
        """Whether the pools' own curves give its true loss."""
        return all(self._is_alone(pool) for pool in self._members if pool.holds(stream))

    def most_cars(self, bus: int) -> int:
        """More chargers than this are of no use at a bus."""
        own = [pool for pool in self._members if bus in pool.buses]
        return max((self._losses[pool, float(self._growth.max())].most_cars for pool in own), default=0)

    def count_chargers(self, stations: list[Station]) -> None:
        """Declares the count of each pool, which the rows of the methods below use."""
        model, types = self._model, station_table(self._model).chargers
        for pool in self._members:
            names = [name for name, charger in types.items() if charger.rating_kw >= pool.rating_kw]
            count = sum(each.chargers[name] for each in stations if each.bus in pool.buses for name in names)
            self._counts[pool] = model.plan.define(count, 0.0)
            self._most_chargers[pool] = sum(each.most_chargers(names) for each in stations if each.bus in pool.buses)

    def turned_away_mw(self) -> dict[Stream, Expr]:
        """By step. The futures of a node that differ in their growth each have a share of their own."""
        model, node = self._model, self._model.horizon.node
        rank = np.array(
            [
                len(set(self._growth[(node == own) & (self._growth > growth)]))
                for own, growth in zip(node, self._growth, strict=True)
            ]
        )
        lost_mw = self._lost_car_by_car_mw()
        for stream, demands in (each for each in list(self.demands.items()) if each[0] not in lost_mw):
            lost_mw[stream] = np.zeros(model.operation.size)
            for is_own in (rank == each for each in range(rank.max() + 1)):
                share = self._lost_share(
                    stream, dict(zip(node[is_own].tolist(), self._growth[is_own].tolist(), strict=True))
                )
                for each in (each for each in demands if (each.growth * is_own).any()):
                    profile = model.derived(f"offered:{each.name}", each.earliest_kw, each.growth * is_own)
                    lost_mw[stream] = lost_mw[stream] + profile.steps * share / KW_PER_MW
        return lost_mw

    def _lost_car_by_car_mw(self) -> dict[Stream, Expr]:
        """For the streams of small pools that are alone: the very sessions that a count of chargers turns away.

        The n-th charger in the order of hunting has a load of its own, and a link says whether it is missing.
        """
        model, drawn, lost_mw = self._model, self._model.inputs.sessions.in_zones, dict[Stream, Expr]()
        places = {
            pool: self._losses[pool, float(self._growth.max())].most_cars
            for pool in self._members
            if self._is_alone(pool)
        }
        if sum(places.values()) > MOST_PLACES or sum(places.values()) * len(set(self._growth)) > MOST_PLACE_SERIES:
            return lost_mw
        for pool, count in places.items():
            is_missing = [model.plan.variable(0.0, 1.0, integer=True) for _ in range(count)]
            for earlier, later in pairwise(is_missing):
                model.plan.at_most(earlier, later)
            model.plan.at_most(count * model.one - sum(is_missing), self._counts[pool])
            for number, each in enumerate(is_missing):  # so that the counts alone settle them
                spare = max(self._most_chargers[pool] - number, 0)
                model.plan.at_most(self._counts[pool], number + spare * (1 - each))
            links, streams = [model.link(each, 1.0) for each in is_missing], self._members[pool]
            lost_mw |= {stream: np.zeros(model.operation.size) for stream in streams}
            for name, top, growth in by_growth("place", self._growth):
                by_place = loads_by_place_kw([each.sessions(drawn, top) for each in streams])
                for stream, loads_kw in zip(streams, by_place, strict=True):
                    for number, (load_kw, link) in enumerate(zip(loads_kw, links, strict=False)):
                        key = f"{name}:{stream.zone.name}:{number}"
                        profile = model.derived(key, model.inputs.by_scenario(load_kw) / top, growth)
                        lost_mw[stream] = lost_mw[stream] + profile.steps * link / KW_PER_MW
        return lost_mw

    def limit_lost_cars(self, most_share: float, stations: list[Station]) -> None:
        plan, inputs, types = self._model.plan, self._model.inputs, station_table(self._model).chargers
        for (buses, rating_kw, node), least in self._model.adjustments.least_chargers.items():
            names = [name for name, charger in types.items() if charger.rating_kw >= rating_kw]
            count = sum(each.chargers[name][node] for each in stations if each.bus in buses for name in names)
            plan.at_most(float(least), count + 0 * self._model.one)
        for zone in dict.fromkeys(stream.zone for stream in self.demands):
            own = [each for each in self.demands if each.zone == zone and np.isfinite(each.rating_kw)]
            rule = (
                f"ev.max_lost_share: zone '{zone.name}' loses {{amount}} cars too many. Allow more or faster chargers"
            )
            for node, growth in sorted(set(zip(self._model.horizon.node.tolist(), self._growth.tolist(), strict=True))):
                arrivals = int((inputs.sessions.at(zone.number, growth).table["plug_in_h"] >= 0).sum())
                curves = {pool: self._lost_cars(pool, own, growth) for pool in self._members}
                servable = sum(next(lost[each][0] for lost in curves.values() if each in lost) for each in own)
                allowed, lost_cars = (
                    most_share * arrivals - (arrivals - servable),
                    plan.variable(size=len(own), at=node),
                )
                plan.at_most(lost_cars.sum() + 0 * self._model.one, allowed, rule)
                for pool, lost in ((pool, lost) for pool, lost in curves.items() if lost):
                    for stream, curve in lost.items():
                        counts = notable_counts(curve)
                        for at_none, slope in convex_pieces(counts, curve[counts]):
                            plan.at_most(at_none + slope * self._counts[pool][node], lost_cars[own.index(stream)])
                    # The convex curves may lie a little below the true ones.
                    fewest = np.count_nonzero(sum(lost.values()) > max(allowed, 0.0))
                    too_few = (
                        f"ev.max_lost_share: zone '{zone.name}' needs {{amount}} more chargers of "
                        f"{pool.rating_kw:g} kW or more. Allow more, or raise that share"
                    )
                    plan.at_most(float(fewest), self._counts[pool][node], too_few)

    def _lost_cars(self, pool: _Pool, streams: list[Stream], growth: float) -> dict[Stream, np.ndarray]:
        members = self._members[pool]
        return {each: self._losses[pool, growth].cars[members.index(each)] for each in streams if each in members}

    def _lost_share(self, stream: Stream, growth_by_node: dict[int, float]) -> Expr:
        """Of its energy, by step."""
        if np.isinf(stream.rating_kw):
            return 1.0
        by_node, share = self._model.implied_link(1.0)
        self.lost_shares |= {(stream, node, growth): by_node[node] for node, growth in growth_by_node.items()}
        for pool in (pool for pool in self._members if pool.holds(stream)):
            for node, growth in growth_by_node.items():
                pieces = self._model.inputs.once(f"pieces {pool} {growth}", partial(self._pieces, pool, growth))
                for at_none, slope in pieces[self._members[pool].index(stream)]:
                    lost = at_none + slope * self._counts[pool][node]
                    self._model.plan.at_most(ROW_SCALE * lost, ROW_SCALE * by_node[node])
        return share

    def _pieces(self, pool: _Pool, growth: float) -> list[list[tuple[float, float]]]:
        """For each stream of a pool: the lines below the share of its energy that queues take."""
        lost_kwh = self._losses[pool, growth].kwh
        if not (total_kwh := lost_kwh.sum(axis=0))[0]:
            return [[] for _ in lost_kwh]
        own = [each for stream in self._members[pool] for each in self.demands[stream] if growth in each.growth]
        counts, hours = notable_counts(total_kwh), len(self._model.inputs.hours)
        beyond_kw = growth * sum(each.fixed_kw for each in own) - np.outer(
            counts, Demand.highest_per_car_kw(own, hours)
        )
        share = total_kwh[counts] / total_kwh[0]
        queued = queueing_part(share, growth * np.sum([each.earliest_kw for each in own], axis=0), beyond_kw)
        factor = np.append(1.0, np.divide(queued, share, out=0 * share, where=share > 0)[1:])
        return [convex_pieces(counts, factor * each[counts] / each[0]) if each[0] else [] for each in lost_kwh]


def joined_areas(areas: list[frozenset[int]]) -> list[frozenset[int]]:
    """The unions of those that overlap."""
    joined: list[frozenset[int]] = []
    for area in areas:
        touching = [each for each in joined if each & area]
        joined = [*(each for each in joined if each not in touching), area.union(*touching)]
    return joined
