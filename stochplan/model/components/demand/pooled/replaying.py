"""A plan's chargers, met by the sessions one by one. `scenario_gen` does that, and knows nothing of the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from scenario_gen.replay import replay_zones
from stochplan.case.pooled import Pooled
from stochplan.findings import Finding, Severity, Topic
from stochplan.inputs.sessions import DrawnSessions
from stochplan.model.components.assets.stations import UNSERVED_EV, Station, station_table
from stochplan.model.components.demand.pooled.streams import Stream, catalogue_kw
from stochplan.model.components.demand.pooled.zones import Zone
from stochplan.model.components.sites import Site
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Chargers, Findings, LeastChargers, Operation

NOTABLE_LOST_SHARE = 0.05
Equipped = list[tuple[list[int], dict[float, int]]]


@dataclass(frozen=True)
class SliceReplay:
    growth: float
    equipped: Equipped
    rows: pd.DataFrame
    """One for each zone."""
    rating_kw: list[np.ndarray]
    """By zone: the rating of each session's charger, or 0 if it finds none."""


def planned_chargers(stations: list[Station], operation: Operation) -> Chargers:
    return {
        (station.name, name): tuple(np.rint(operation.planned(count)).astype(int).tolist())
        for station in stations
        for name, count in station.chargers.items()
    }


def chargers_to_replay(
    model: Builder, zones: list[Zone], stations: list[Station], operation: Operation
) -> Chargers | None:
    """The plan's chargers, unless they serve every car that any could, and the model has that load in any case."""
    chargers = planned_chargers(stations, operation)
    if model.has_overflow or model.adjustments.cars.chargers:
        return chargers
    drawn, fastest_kw = model.inputs.sessions, catalogue_kw(model.inputs)[-1]
    loses_cars = any(
        not each.rating_kw[zone.number][
            Stream(zone, -np.inf, fastest_kw).holds(drawn.at(zone.number, each.growth))
        ].all()
        for each in replays(model, zones, stations, chargers)
        for zone in zones
    )
    return chargers if loses_cars else None


def replays(
    model: Builder, zones: list[Zone], stations: Sequence[Station | Site], chargers: Chargers
) -> list[SliceReplay]:
    """One for each slice. Slices with the same growth and chargers get the same object."""
    horizon, inputs, types = model.horizon, model.inputs, station_table(model).chargers

    def equipped_at(node: int) -> Equipped:
        return [
            (
                [zone.number for zone in zones if station.bus in zone.buses],
                {charger.rating_kw: chargers[station.name, name][node]},
            )
            for station in stations
            for name, charger in types.items()
        ]

    slices = list(zip(horizon.growth["ev"].tolist(), map(equipped_at, horizon.node), strict=True))
    found = inputs.once_each(
        {f"replay {each}": partial(_replay, inputs.sessions.in_zones, zones, *each) for each in slices}
    )
    return [found[f"replay {each}"] for each in slices]


def replay_plan(
    model: Builder, table: Pooled, zones: list[Zone], stations: list[Station], operation: Operation
) -> Findings:
    horizon, tables, least = operation.horizon, [], LeastChargers()
    places, unserved_kw = operation.everywhere(f"{UNSERVED_EV}_kw")
    for at, replay in enumerate(replays(model, zones, stations, planned_chargers(stations, operation))):
        if table.max_lost_share is not None and table.sizing == "sessions":
            for (buses, rating_kw), count in _enough_chargers(model, table.max_lost_share, zones, replay).items():
                key = buses, rating_kw, int(horizon.node[at])
                least[key] = max(least.get(key, 0), count)
        modelled_kwh = dict(zip(places, unserved_kw[at].sum(axis=0, dtype=float), strict=True))
        when = pd.DataFrame(
            {"period": horizon.period[at] + 1, "future": horizon.future_names[horizon.future[at]]}, replay.rows.index
        )
        tables.append(
            when.join(replay.rows).assign(modelled_unserved_kwh=[modelled_kwh.get(zone.label, 0.0) for zone in zones])
        )
    replayed = pd.concat(tables, ignore_index=True).round({"kwh": 1, "lost_kwh": 1, "modelled_unserved_kwh": 1})
    figures = {"lost_car_share": float(replayed["lost_share"].max())}
    return Findings(_warnings(table, replayed), figures, {"charger_replay": replayed}, least_chargers=least)


def _replay(drawn: DrawnSessions, zones: list[Zone], growth: float, equipped: Equipped) -> SliceReplay:
    by_zone = [drawn.at(zone.number, growth) for zone in zones]
    sessions = replace(by_zone[0], table=pd.concat([each.table.assign(zone=at) for at, each in enumerate(by_zone)]))
    table = sessions.table
    replay = replay_zones(sessions, table["zone"].to_numpy(), equipped)
    outcome, is_counted = replay.table["outcome"], table["plug_in_h"] >= 0
    amounts = {"cars": 1, "none_free": outcome == "none_free", "none_fast_enough": outcome == "none_fast_enough"}
    amounts |= {"kwh": table["energy_kwh"], "lost_kwh": table["energy_kwh"] * (outcome != "served")}
    rows = pd.DataFrame(amounts)[is_counted].groupby(table["zone"]).sum().reindex(range(len(zones)), fill_value=0)
    rows.insert(0, "zone", [zone.name for zone in zones])
    rows.insert(4, "lost_share", (rows["none_free"] + rows["none_fast_enough"]) / rows["cars"].clip(lower=1))
    rating_kw = [replay.table["rating_kw"][table["zone"] == at].to_numpy() for at in range(len(zones))]
    return SliceReplay(growth, equipped, rows.reset_index(drop=True), rating_kw)


def _enough_chargers(
    model: Builder, most_share: float, zones: list[Zone], replay: SliceReplay
) -> dict[tuple[frozenset[int], float], int]:
    """For each zone that loses too many cars, by least rating: counts with which it does not.

    One charger after another is added, each the one that serves most cars for its price.
    """
    types, equipped, rows = station_table(model).chargers.values(), replay.equipped, replay.rows
    short = [zone for zone in zones if rows["lost_share"][zone.number] > most_share]
    for zone in short:
        while (lost := rows["lost_share"][zone.number]) > most_share:
            trials = [[*equipped, ([zone.number], {each.rating_kw: 1})] for each in types]
            tried = [_replay(model.inputs.sessions.in_zones, zones, replay.growth, trial).rows for trial in trials]
            gains = np.array([lost - each["lost_share"][zone.number] for each in tried])
            if gains.max() <= 0:
                return {}
            best = int(np.argmax(gains / [each.cost + 1e-9 for each in types]))
            equipped, rows = trials[best], tried[best]
    return {
        (zone.buses, least_kw): sum(
            count for served, own in equipped if zone.number in served for kw, count in own.items() if kw >= least_kw
        )
        for zone in short
        for least_kw in catalogue_kw(model.inputs)
    }


def _warnings(table: Pooled, replayed: pd.DataFrame) -> list[Finding]:
    worst = replayed.loc[replayed["lost_share"].idxmax()]
    where = f"zone '{worst.zone}' in period {worst.period}" + f", future '{worst.future}'" * (
        replayed["future"].nunique() > 1
    )
    lost = f"{worst.lost_share:.1%} of the cars of {where} find no free charger that is fast enough"
    if table.max_lost_share is not None and worst.lost_share > table.max_lost_share + 1e-9:
        text = (
            f"LIMIT BROKEN: replayed one by one, {lost}, against ev.max_lost_share. It takes more chargers. "
            "See charger_replay.csv."
        )
        return [Finding(Topic.BROKEN_LIMIT, Severity.SERIOUS, text)]
    if table.max_lost_share is None and worst.lost_share > NOTABLE_LOST_SHARE:
        cure = "ev.sizing = 'sessions' counts that" if table.sizing == "kw" else "ev.max_lost_share limits that"
        return [Finding(Topic.CARS, Severity.NOTABLE, f"Replayed one by one, {lost}. {cure}. See charger_replay.csv.")]
    return []
