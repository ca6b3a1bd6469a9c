"""A plan's chargers, met by the sessions one by one. `scenario_gen` does that, and knows nothing of the model."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from scenario_gen.replay import replay_zones
from stochplan.case.pooled import Pooled
from stochplan.findings import Finding, Severity, Topic
from stochplan.model.assets.stations import UNSERVED_EV, Station, station_table
from stochplan.model.builder import Builder
from stochplan.model.declarations import Findings, LeastChargers, Operation
from stochplan.model.demand.pooled.streams import catalogue_kw
from stochplan.model.demand.pooled.zones import Zone
from stochplan.model.sessions import DrawnSessions

NOTABLE_LOST_SHARE = 0.05
# The replay may peak this much higher than the model without a warning.
NOTABLE_PEAK = 1.15
Equipped = list[tuple[list[int], dict[float, int]]]


def replay_plan(
    model: Builder, table: Pooled, zones: list[Zone], stations: list[Station], operation: Operation
) -> Findings:
    horizon, inputs, types = operation.horizon, model.inputs, station_table(model).chargers
    counts = [{name: np.rint(operation.planned(each)) for name, each in own.chargers.items()} for own in stations]
    tables, peak_ratios, least = [], np.ones(len(horizon.period)), LeastChargers()

    def equipped_at(node: int) -> Equipped:
        return [
            ([zone.number for zone in zones if station.bus in zone.buses], {types[name].rating_kw: int(count[node])})
            for station, own in zip(stations, counts, strict=True)
            for name, count in own.items()
        ]

    slices = list(zip(horizon.growth["ev"].tolist(), map(equipped_at, horizon.node), strict=True))
    drawn = inputs.sessions.in_zones
    replays = inputs.once_each({f"replay {each}": partial(_replay, drawn, zones, *each) for each in slices})
    places, unserved_kw = operation.everywhere(f"{UNSERVED_EV}_kw")
    served_kw = operation.total("ev_kw")
    for at, (node, (growth, equipped)) in enumerate(zip(horizon.node.tolist(), slices, strict=True)):
        rows, peak_kw = replays[f"replay {slices[at]}"]
        if table.max_lost_share is not None and table.sizing == "sessions":
            for key, count in _enough_chargers(model, table.max_lost_share, zones, growth, equipped, rows).items():
                least[*key, node] = max(least.get((*key, node), 0), count)
        modelled_kwh = dict(zip(places, unserved_kw[at].sum(axis=0, dtype=float), strict=True))
        when = pd.DataFrame(
            {"period": horizon.period[at] + 1, "future": horizon.future_names[horizon.future[at]]}, rows.index
        )
        tables.append(
            when.join(rows).assign(modelled_unserved_kwh=[modelled_kwh.get(zone.label, 0.0) for zone in zones])
        )
        if modelled_kw := (served_kw[at] + unserved_kw[at].sum(axis=1)).max():
            peak_ratios[at] = peak_kw / modelled_kw
    more_kwh = np.array([(each["lost_kwh"] - each["modelled_unserved_kwh"]).clip(lower=0).sum() for each in tables])
    replayed = pd.concat(tables, ignore_index=True).round({"kwh": 1, "lost_kwh": 1, "modelled_unserved_kwh": 1})
    figures = {"lost_car_share": float(replayed["lost_share"].max())}
    warnings = _warnings(table, replayed, peak_ratios.max(), horizon.period[peak_ratios.argmax()] + 1)
    return Findings(
        warnings,
        figures,
        {"charger_replay": replayed},
        least_chargers=least,
        more_lost_kwh=more_kwh if table.sizing == "sessions" else None,
    )


def _replay(drawn: DrawnSessions, zones: list[Zone], growth: float, equipped: Equipped) -> tuple[pd.DataFrame, float]:
    """A row for each zone, and the peak in kW."""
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
    return rows.reset_index(drop=True), float(replay.demand_kw.max())


def _enough_chargers(
    model: Builder, most_share: float, zones: list[Zone], growth: float, equipped: Equipped, rows: pd.DataFrame
) -> dict[tuple[frozenset[int], float], int]:
    """For each zone that loses too many cars, by least rating: counts with which it does not.

    One charger after another is added, each the one that serves most cars for its price.
    """
    types, short = (
        station_table(model).chargers.values(),
        [z for z in zones if rows["lost_share"][z.number] > most_share],
    )
    for zone in short:
        while (lost := rows["lost_share"][zone.number]) > most_share:
            trials = [[*equipped, ([zone.number], {each.rating_kw: 1})] for each in types]
            replays = [_replay(model.inputs.sessions.in_zones, zones, growth, trial)[0] for trial in trials]
            gains = np.array([lost - each["lost_share"][zone.number] for each in replays])
            if gains.max() <= 0:
                return {}
            best = int(np.argmax(gains / [each.cost + 1e-9 for each in types]))
            equipped, rows = trials[best], replays[best]
    return {
        (zone.buses, least_kw): sum(
            count for served, own in equipped if zone.number in served for kw, count in own.items() if kw >= least_kw
        )
        for zone in short
        for least_kw in catalogue_kw(model.inputs)
    }


def _warnings(table: Pooled, replayed: pd.DataFrame, peak_ratio: float, peak_period: int) -> list[Finding]:
    worst, warnings = replayed.loc[replayed["lost_share"].idxmax()], []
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
        warnings.append(f"Replayed one by one, {lost}. {cure}. See charger_replay.csv.")
    if table.sizing != "kw" and peak_ratio > NOTABLE_PEAK and table.charging != "smart":
        warnings.append(
            f"Replayed one by one, charging peaks {peak_ratio - 1:.0%} higher in period {peak_period} than the grid "
            "was planned for. The model estimates which cars take a charger of a higher rating. "
            "Evaluate the plan with ev.scale_by_period that much higher."
        )
    return [Finding(Topic.CARS, Severity.NOTABLE, text) for text in warnings]
