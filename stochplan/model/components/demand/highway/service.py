"""The spots that a station needs for its service level (Zhang et al., equations 3 and 8)."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import pdtr

from scenario_gen.traffic import spot_ranges, spots_needed
from stochplan.case.assets import StationSite
from stochplan.case.highway import Highway
from stochplan.model.components.assets.stations import Station, add_station, given_chargers, station_table
from stochplan.model.components.assets.substation import SizedStation
from stochplan.model.components.sites import Site
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Findings, Operation
from stochplan.model.core.stage import Expr, spread


@dataclass(frozen=True)
class Offered:
    """The spots that the cars which stop at a site occupy in the mean hour, by the hours since they left."""

    by_delay: list[np.ndarray]
    most: np.ndarray

    @classmethod
    def of(cls, model: Builder, passing: list[list[tuple[np.ndarray, dict[int, float]]]], delays: int) -> "Offered":
        """`passing` has each choice's ways to the site, of which it takes one at most, with their loads."""
        by_delay, most = [], np.zeros(delays)
        for delay in range(delays):
            terms = [(way, loads[delay]) for ways in passing for way, loads in ways if delay in loads]
            most[delay] = sum(max(loads.get(delay, 0.0) for _, loads in ways) for ways in passing)
            total = sum(stop * load for stop, load in terms)
            by_delay.append(model.plan.define(total, 0.0) if terms else spread(0.0, model.plan.size))
        return cls(by_delay, most)


def add_sized_station(
    model: Builder, table: Highway, site: Site[StationSite], offered: Offered, peaks: np.ndarray, is_remote: bool
) -> SizedStation:
    """A station that meets the rule in every hour. It picks a range of sizes, within which the rule is linear."""
    plan, growth = model.plan, model.horizon.highest_growth("ev")
    charger = next(iter(station_table(model).chargers.values()))
    spot_kw = charger.rating_kw
    most_load = max(float((peaks @ offered.most).max() * growth.max()), 1e-6)
    useful = math.ceil(spots_needed(most_load, table.service_level) + table.service_margin_spots)
    station = add_station(model, site, useful * spot_kw)
    given = round(sum(count for _, count in given_chargers(model, site.name).values()))
    most = max(site.terms.max_chargers if model.adjustments.any_plan else min(useful, site.terms.max_chargers), given)
    ranges = spot_ranges(min(most_load, most), table.service_level, table.service_margin_spots)
    ranges = [each for each in ranges if each.fewest <= most]
    sizes: list[tuple[Expr, Expr]] = []
    takes: Expr = 0.0
    for each, end in zip(ranges, [*(each.fewest - 1 for each in ranges[1:]), most], strict=True):
        is_chosen, spots = plan.variable(0, 1, integer=True), plan.variable(0, end)
        plan.at_most(each.fewest * is_chosen, spots)
        plan.at_most(spots, end * is_chosen)
        takes = takes + each.base * is_chosen + each.per_spot * spots
        sizes.append((is_chosen, spots))
    chosen, counted = (sum(part) for part in zip(*sizes, strict=True))
    plan.at_most(chosen, station.is_open)
    plan.at_most(station.is_open, chosen, f"station {site.name}: has no spots")
    plan.equal(counted, sum(station.chargers.values()))
    takes = plan.define(takes)
    rule = (
        f"ev.service_level: at its busiest, {site.name} would charge {{amount}} cars more than its spots allow. "
        "It needs more of them, within stations.max_chargers"
    )
    used = np.flatnonzero(offered.most)
    for peak in np.unique(peaks[:, used], axis=0).tolist():
        plan.at_most(
            growth * sum(share * offered.by_delay[at] for at, share in zip(used, peak, strict=True)), takes, rule
        )
    sizes_kva = [(is_chosen, spots * (spot_kw / charger.power_factor)) for is_chosen, spots in sizes]
    return SizedStation(**vars(station), sizes=sizes_kva, is_remote=is_remote)


def report_service(
    level: float, stations: list[tuple[Station, Offered]], traffic: np.ndarray, operation: Operation
) -> Findings:
    """The exact Poisson probability that no more cars are there than spots, in the future with the most traffic."""
    growth, rows = operation.horizon.highest_growth("ev"), []
    for station, offered in stations:
        loads = traffic @ np.array([operation.planned(each) for each in offered.by_delay]) * growth
        for node, spots in enumerate(np.rint(operation.planned(sum(station.chargers.values())))):
            load = np.maximum(loads[:, node], 0.0)
            if spots:
                met = pdtr(spots, load)
                mean = np.average(met, weights=load) if load.any() else 1.0
                free = pdtr(spots - 1, load.max())
                needed = spots_needed(load.max(), level)
                row = (station.name, int(spots), load.max(), needed, met.min(), mean, free)
                rows += [(*place.values(), *row) for place in operation.horizon.places(node)]
    columns = [*operation.horizon.places(0)[0], "location", "spots", "peak_offered_load", "spots_by_rule"]
    columns += ["lowest_level", "mean_level", "lowest_free_spot_chance"]
    table = pd.DataFrame(rows, columns=columns).sort_values("period", kind="stable")
    figures = {"lowest_service_level": float(table["lowest_level"].min())}
    return Findings(figures=figures, tables={"service_levels": table})
