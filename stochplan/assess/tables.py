"""Tidy tables of a year's operation."""

import numpy as np
import pandas as pd

from stochplan.assess.ac.check import AcCheck
from stochplan.assess.ac.modelled import ModelledRanges
from stochplan.assess.ac.power import planned_grid, when
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.components.existing import CURTAILED, UNSERVED_LOAD
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Operation


def dispatch_table(model: Builder, operation: Operation, ranges: ModelledRanges, ac: AcCheck | None) -> pd.DataFrame:
    """The whole grid's totals in every hour."""
    slices, hours = operation.values.shape[:2]
    table = when(operation, np.repeat(np.arange(slices), hours), np.tile(np.arange(hours), slices))
    table["load_kw"], table["existing_generation_kw"] = np.zeros((2, len(table)))
    for power in model.fixed_power:
        column = "home_charging_kw" if power.is_charging else "load_kw" if power.is_load else "existing_generation_kw"
        total_mw = np.outer(power.profile.growth, power.profile.values) * power.power_mva.real.sum()
        table[column] = table.get(column, 0.0) + total_mw.ravel() * KW_PER_MW
    table = table.round(dict.fromkeys(("load_kw", "existing_generation_kw", "home_charging_kw"), 2))
    quantities = dict.fromkeys(
        name for name, _ in operation.records if name.endswith(("_kw", "_kwh", "capacitor_kvar"))
    )
    for quantity in sorted(quantities, key=lambda name: not name.startswith((UNSERVED_LOAD, CURTAILED))):
        table[quantity] = operation.total(quantity).ravel().round(2) + 0.0
    if ac and model.changers:
        lowest, highest = ac.extremes.model_lowest_pu, ac.extremes.model_highest_pu
    else:
        lowest, highest = ranges.hourly_lowest_pu, ranges.hourly_highest_pu
    table["min_voltage_pu"] = lowest.ravel().astype(float).round(5)
    table["max_voltage_pu"] = highest.ravel().astype(float).round(5)
    return table


def site_table(model: Builder, operation: Operation) -> pd.DataFrame:
    """The energy and the peak of each site that is used."""
    slices, tables = np.arange(len(operation.values)), []
    sites = dict.fromkeys((each.asset, each.location, each.bus) for each in model.injections)
    for asset, location, bus in sites:
        kw = operation.recorded(f"{asset}_kw", location).astype(float)
        if asset not in (UNSERVED_LOAD, CURTAILED) and np.abs(kw).max() > 1e-3:
            figures = {
                "energy_kwh_per_year": np.maximum(kw, 0).mean(axis=1) * HOURS_PER_YEAR,
                "peak_kw": np.abs(kw).max(axis=1),
            }
            tables.append(
                when(operation, slices).assign(
                    asset=asset, location=location, bus=model.grid.buses[bus].name, **figures
                )
            )
    columns = ["period", "future", "asset", "location", "bus", "energy_kwh_per_year", "peak_kw"]
    return pd.concat(tables, ignore_index=True).round(2) if tables else pd.DataFrame(columns=columns)


def bus_places(model: Builder) -> pd.DataFrame:
    """Where each bus is, on the map and along its feeder."""
    grid, feeders = model.grid, model.inputs.feeders
    distance = np.zeros(len(grid.buses))
    for bus in feeders.order:
        if feeders.parent[bus] >= 0:
            branch = grid.branches[feeders.branch[bus]]
            distance[bus] = distance[feeders.parent[bus]] + (branch.length_km or float(not branch.is_transformer))
    return pd.DataFrame(
        {
            "bus": [bus.name for bus in grid.buses],
            "voltage_kv": [bus.voltage_kv for bus in grid.buses],
            "x": np.array([bus.x for bus in grid.buses], dtype=float),
            "y": np.array([bus.y for bus in grid.buses], dtype=float),
            "fed_from": [grid.buses[parent].name if parent >= 0 else "" for parent in feeders.parent],
            "distance_km": distance.round(4),
        }
    )


def bus_table(model: Builder, operation: Operation, ranges: ModelledRanges, ac: AcCheck | None) -> pd.DataFrame:
    """Each bus's place and its range of voltage: in AC if that was checked."""
    lowest, highest = (ac.extremes.lowest_pu, ac.extremes.highest_pu) if ac else (ranges.lowest_pu, ranges.highest_pu)
    fixed = bus_places(model)
    tables = [
        when(operation, np.full(len(fixed), at)).join(fixed).assign(min_voltage_pu=low, max_voltage_pu=high)
        for at, (low, high) in enumerate(
            zip(lowest.astype(float).round(5), highest.astype(float).round(5), strict=True)
        )
    ]
    return pd.concat(tables, ignore_index=True)


def branch_table(model: Builder, operation: Operation, ac: AcCheck | None) -> pd.DataFrame:
    """Each branch's rating under the plan, and its peak current if AC was checked."""
    tables = []
    for at, node in enumerate(operation.horizon.node.tolist()):
        grid = planned_grid(model, operation, node)
        amperes = np.array([grid.amperes_per_pu(index) for index in range(len(grid.branches))])
        rating_a = np.array([branch.rating_pu for branch in grid.branches]) * amperes
        rating_a[np.isinf(rating_a)] = np.nan
        peak_a = ac.extremes.peak_current_pu[at] * amperes if ac else np.nan * amperes
        tables.append(
            when(operation, np.full(len(amperes), at)).assign(
                branch=[branch.name for branch in grid.branches],
                from_bus=[grid.buses[branch.from_bus].name for branch in grid.branches],
                to_bus=[grid.buses[branch.to_bus].name for branch in grid.branches],
                rating_a=rating_a.round(1),
                peak_current_a=peak_a.round(1),
                peak_loading=(peak_a / rating_a).round(4),
            )
        )
    return pd.concat(tables, ignore_index=True)
