"""The true losses of cars that try several kinds of charger in turn, for the counts that a search has come near.

A pool's own curve ignores the cars that overflow into it. With the counts of all kinds but the last one fixed, one
replay gives the true loss for every count of the last. Rows that say so hold for every plan.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, product

import numpy as np
import pandas as pd

from scenario_gen.replay import replay_zones
from stochplan.inputs.sessions import DrawnSessions
from stochplan.model.components.assets.stations import Station, station_table
from stochplan.model.components.demand.pooled.pools import ROW_SCALE, Demand, Pools, joined_areas
from stochplan.model.components.demand.pooled.queues import Losses, convex_pieces, notable_counts
from stochplan.model.components.demand.pooled.streams import Stream, catalogue_kw, loss_per_kwh, on_rating, weights_kwh
from stochplan.model.components.demand.pooled.zones import Zone
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Chargers, KnownQueue
from stochplan.model.core.stage import Expr

# The counts near a plan's are learnt with it, since the next search would try them: as far as a budget of replayed
# sessions and of counts reaches, and at least this far.
MOST_SESSIONS, MOST_COUNTS, LEAST_REACH = 1_500_000, 24, 2
BISECTIONS = 14


@dataclass(frozen=True)
class _Bank:
    """The chargers of one rating that serve the same zones."""

    rating_kw: float
    zones: tuple[int, ...]


class Hunting:
    def __init__(self, model: Builder, zones: list[Zone], stations: list[Station], pools: Pools) -> None:
        self._model, self._zones, self._pools, types = model, zones, pools, station_table(model).chargers
        self._chargers: dict[_Bank, list[tuple[Station, str]]] = {}
        for station in stations:
            served = tuple(zone.number for zone in zones if station.bus in zone.buses)
            for name, charger in types.items() if served else ():
                self._chargers.setdefault(_Bank(charger.rating_kw, served), []).append((station, name))
        in_turn = sorted(self._chargers, key=lambda bank: (bank.rating_kw, len(bank.zones), bank.zones))
        areas = joined_areas([frozenset(bank.zones) for bank in in_turn])
        self._banks = {tuple(sorted(area)): [bank for bank in in_turn if bank.zones[0] in area] for area in areas}
        """For each group of zones that share stations, in the order in which a car tries them."""
        self._steps: dict[tuple[_Bank, int, int], Expr] = {}

    def queues_near(self, chargers: Chargers) -> frozenset[KnownQueue]:
        horizon, drawn = self._model.horizon, self._model.inputs.sessions
        own = {
            KnownQueue(
                area,
                growth,
                tuple(
                    sum(chargers[site.name, name][node] for site, name in self._chargers[bank]) for bank in banks[:-1]
                ),
            )
            for area, banks in self._banks.items()
            for node, growth in zip(horizon.node.tolist(), horizon.growth["ev"].tolist(), strict=True)
            if growth
            and not all(self._pools.is_exact(each) for each in self._pools.demands if each.zone.number in area)
        }
        sessions = sum(len(drawn.at(zone, each.growth)) * len(each.counts) for each in own for zone in each.zones)
        affordable = min(
            MOST_SESSIONS // max(sessions, 1), MOST_COUNTS // max(sum(len(each.counts) for each in own), 1)
        )
        reach = max(affordable // 2, LEAST_REACH)
        return frozenset(own).union(
            each._replace(counts=(*each.counts[:at], near, *each.counts[at + 1 :]))
            for each in own
            for at, count in enumerate(each.counts)
            for near in range(max(count - reach, 0), count + reach + 1)
        )

    def add_rows(self, most_lost_share: float | None) -> None:
        model, horizon = self._model, self._model.horizon
        queues = sorted(model.adjustments.known_queues)
        jobs = {
            f"hunted {each}": partial(
                _hunted,
                model.inputs.sessions.in_zones,
                loss_per_kwh(model),
                self._streams(each),
                self._banks[each.zones],
                each,
            )
            for each in queues
        }
        for queue, losses in zip(queues, model.inputs.once_each(jobs).values(), strict=True):
            streams, banks = self._streams(queue), self._banks[queue.zones]
            for node in np.unique(horizon.node[horizon.growth["ev"] == queue.growth]).tolist():
                last = self._count(banks[-1], node)
                differs = sum(
                    self._is_at_least(bank, node, count + 1) + 1 - self._is_at_least(bank, node, count)
                    for bank, count in zip(banks, queue.counts, strict=False)
                )
                for stream, at_none, slope in self._pieces(queue, losses):
                    share = self._pools.lost_shares[stream, node, queue.growth]
                    model.plan.at_most(ROW_SCALE * (at_none * (1 - differs) + slope * last), ROW_SCALE * share)
                for zone in queue.zones if most_lost_share is not None else ():
                    table = model.inputs.sessions.at(zone, queue.growth).table
                    lost = losses.cars[[each.zone.number == zone for each in streams]].sum(axis=0)
                    is_too_many = lost > most_lost_share * (table["plug_in_h"] >= 0).sum() + 1e-9
                    fewest = self._most(banks[-1]) + 1 if is_too_many.all() else int(is_too_many.sum())
                    rule = (
                        f"ev.max_lost_share: zone '{self._zones[zone].name}' needs {{amount}} more chargers. Allow more"
                    )
                    model.plan.at_most(fewest * (1 - differs), last, rule)

    def _streams(self, queue: KnownQueue) -> list[Stream]:
        return [each for each in self._pools.demands if each.zone.number in queue.zones]

    def _pieces(self, queue: KnownQueue, losses: Losses) -> Iterator[tuple[Stream, float, float]]:
        """Lines below each stream's lost share. They leave out what the hourly limits on the chargers take anyway."""
        streams = self._streams(queue)
        servable = [at for at, each in enumerate(streams) if np.isfinite(each.rating_kw)]
        own = {
            streams[at]: [each for each in self._pools.demands[streams[at]] if queue.growth in each.growth]
            for at in servable
        }
        offered_kw = queue.growth * np.array([sum(each.earliest_kw for each in demands) for demands in own.values()])
        total_kwh = losses.kwh[servable].sum(axis=0)
        counts = np.union1d(notable_counts(total_kwh - total_kwh[-1]), [len(total_kwh) - 1])
        shares = losses.kwh[servable][:, counts] / offered_kw.sum(axis=1, keepdims=True).clip(1e-9)
        limits = list(self._hourly_limits(queue, own, counts))
        low, high = np.zeros(len(counts)), np.ones(len(counts))
        for _ in range(BISECTIONS):
            factor = (low + high) / 2
            lost_kw = np.max(
                [beyond_kw + (factor * shares[is_apart]).T @ offered_kw[is_apart] for is_apart, beyond_kw in limits],
                axis=0,
            )
            is_too_much = lost_kw.sum(axis=1) > total_kwh[counts] * (1 + 1e-9)
            low, high = np.where(is_too_much, low, factor), np.where(is_too_much, factor, high)
        for stream, curve in zip(own, low * shares, strict=True):
            lines = [*convex_pieces(counts, curve), (float(curve.min()), 0.0)]
            yield from ((stream, at_none, slope) for at_none, slope in lines if at_none > 0)

    def _hourly_limits(
        self, queue: KnownQueue, demands: dict[Stream, list[Demand]], last_counts: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For sets of streams: a mark on all the others, and the power that is more than their chargers can give.

        That power is by the count of the last bank, and by hour. The first set is empty.
        """
        hours, banks = len(self._model.inputs.hours), self._banks[queue.zones]
        yield np.ones(len(demands), dtype=bool), np.zeros((len(last_counts), hours))
        for zones, rating_kw in product({queue.zones, *zip(queue.zones)}, catalogue_kw(self._model.inputs)):
            is_in = np.array([each.zone.number in zones and each.rating_kw >= rating_kw for each in demands])
            beyond_kw = np.zeros((len(last_counts), hours))
            beyond_kw += queue.growth * sum(each.fixed_kw for own in compress(demands.values(), is_in) for each in own)
            for bank, count in zip(banks, (*queue.counts, last_counts[:, None]), strict=True):
                if bank.rating_kw >= rating_kw and set(bank.zones) & set(zones):
                    users = [
                        each for stream, own in demands.items() if stream.zone.number in bank.zones for each in own
                    ]
                    beyond_kw -= count * Demand.highest_per_car_kw(users, hours, bank.rating_kw)
            yield ~is_in, beyond_kw

    def _count(self, bank: _Bank, node: int) -> Expr:
        return sum(station.chargers[name][node] for station, name in self._chargers[bank])

    def _most(self, bank: _Bank) -> float:
        return sum(station.most_by_type[name] for station, name in self._chargers[bank])

    def _is_at_least(self, bank: _Bank, node: int, count: int) -> Expr:
        """1 if the bank has so many chargers, and else 0."""
        if not 0 < count <= self._most(bank):
            return float(count <= 0)
        if (bank, node, count) not in self._steps:
            plan, own = self._model.plan, self._count(bank, node)
            self._steps[bank, node, count] = has = plan.variable(0, 1, integer=True, size=1, at=node)[0]
            plan.at_most(count * has, own)
            plan.at_most(own, count - 1 + (self._most(bank) - count + 1) * has)
        return self._steps[bank, node, count]


def _hunted(
    drawn: DrawnSessions, per_kwh: np.ndarray, streams: list[Stream], banks: list[_Bank], queue: KnownQueue
) -> Losses:
    """Each stream's losses by the count of the last bank."""
    by_zone = [drawn.at(zone, queue.growth) for zone in queue.zones]
    tables = [each.table.assign(zone=zone) for zone, each in zip(queue.zones, by_zone, strict=True)]
    sessions = replace(by_zone[0], table=pd.concat(tables))
    zone, counts = sessions.table["zone"].to_numpy(), (*queue.counts, len(sessions))
    equipped = [(bank.zones, {bank.rating_kw: count}) for bank, count in zip(banks, counts, strict=True)]
    charger = replay_zones(sessions, zone, equipped).table["charger"].to_numpy()
    is_own = np.array([(zone == each.zone.number) & each.holds(sessions) for each in streams])
    weight_kwh = np.zeros(len(sessions))
    for stream, own in zip(streams, is_own, strict=True):
        weight_kwh[own] = weights_kwh(on_rating(sessions, own, stream.rating_kw), per_kwh)
    sessions = replace(sessions, table=sessions.table.assign(weight_kwh=weight_kwh))
    last = Losses.of([on_rating(sessions, own & (charger >= sum(queue.counts)), np.inf) for own in is_own])
    never = is_own & (charger < 0) & (sessions.table["plug_in_h"] >= 0).to_numpy()
    return Losses(last.kwh + (never @ weight_kwh)[:, None], last.cars + never.sum(axis=1)[:, None])
