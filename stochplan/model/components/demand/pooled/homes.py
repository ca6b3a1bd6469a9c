"""Charging at home: load at every bus with homes, and nothing to build."""

from functools import partial

import numpy as np

from stochplan.case.pooled import Home, Pooled
from stochplan.errors import InputError
from stochplan.inputs.sessions import HOMES
from stochplan.model.components.assets.stations import leave_unserved
from stochplan.model.components.demand.pooled.by_power import demand_kw
from stochplan.model.components.demand.pooled.shifting import Shifted, add_shifted, split_smart
from stochplan.model.components.demand.pooled.streams import by_growth
from stochplan.model.components.sites import find_buses
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Box, FixedPower, Injection, Profile

NAME = "homes"
# A bus's share of the common peak is less than this many chargers of 7 kW, so its own few cars can far exceed it.
FEW_CARS_KW = 15.0


def add_homes(model: Builder, table: Pooled, home: Home) -> list[Shifted]:
    """The part that is not shifted is load like any other. All homes that are shifted follow one signal."""
    shares, shifted, peak_kw = _bus_shares(model, home), [], 0.0
    if table.demand_kw:
        profile, share = demand_kw(model, table, HOMES, NAME)
        _add_load(model, profile, shares * share)
        return []
    inputs, sessions = model.inputs, model.inputs.sessions
    for name, level, growth in by_growth(NAME, model.horizon.growth["ev"]):
        at_once_kw = inputs.once(f"{name} kW", partial(sessions.demand_kw, HOMES, level))
        peak_kw = max(peak_kw, at_once_kw.max())
        if table.charging == "smart":
            at_once, smart = split_smart(sessions.at(HOMES, level))
            at_once_kw = at_once.demand_kw.to_numpy()
            if smart:
                shifted.append(own := add_shifted(model, name, smart, level, growth, table.smart_groups))
                model.profile(f"ev_smart_kw:{name}", own.earliest_kw, growth)
            if not len(at_once):
                continue
        _add_load(model, model.profile(f"ev_kw:{name}", inputs.by_scenario(at_once_kw) / level, growth), shares)
    _warn_of_few_cars(model, shares, peak_kw)
    if shifted:
        _add_shifted_load(model, shifted, shares)
    return shifted


def _add_shifted_load(model: Builder, shifted: list[Shifted], shares: np.ndarray) -> None:
    served_mw = model.operation.variable()
    model.operation.equal(served_mw + leave_unserved(model, NAME), sum(each.power_mw for each in shifted))
    most_mw = max(float(each.most_kw.max() * each.growth.max()) for each in shifted) / KW_PER_MW
    hourly_mw = sum(each.most_mw for each in shifted)
    for bus in np.flatnonzero(shares).tolist():
        share, location = float(shares[bus]), model.grid.buses[bus].name
        hourly = (0.0, hourly_mw * share, 0.0, 0.0)
        box = Box(0.0, most_mw * share)
        model.inject(Injection("home_ev", location, bus, served_mw * share, 0.0, box, True, hourly=hourly))


def _add_load(model: Builder, demand_kw: Profile, shares: np.ndarray) -> None:
    model.fixed_power.append(FixedPower(demand_kw, shares / KW_PER_MW + 0j, is_load=True, is_charging=True))


def _bus_shares(model: Builder, home: Home) -> np.ndarray:
    """Like the grid's own load. Listed buses that have none at all share evenly."""
    load_mw = np.zeros(len(model.grid.buses))
    for load in model.grid.loads:
        load_mw[load.bus] += max(load.power_mva.real, 0.0)
    if not home.changed("buses"):
        if not load_mw.any():
            raise InputError(
                "ev.home: the grid has no load to spread the cars over. List their buses in ev.home.buses."
            )
        return np.asarray(load_mw / load_mw.sum())
    is_listed = np.isin(np.arange(len(load_mw)), find_buses(model.inputs, home.buses, "ev.home.buses"))
    weights = load_mw * is_listed if (load_mw * is_listed).any() else is_listed
    if (home.buses.buses or home.buses.file) and (idle := np.flatnonzero(is_listed & (weights == 0)).tolist()):
        model.inputs.warn(f"ev.home.buses: '{model.grid.buses[idle[0]].name}' has no load, so it gets no cars.")
    return np.asarray(weights / weights.sum())


def _warn_of_few_cars(model: Builder, shares: np.ndarray, peak_kw: float) -> None:
    """Only at low voltage can a few cars matter to a cable."""
    is_low = np.array([bus.voltage_kv < 1 for bus in model.grid.buses]) & (shares > 0)
    if is_low.any() and 0 < np.median(shares[is_low]) * peak_kw < FEW_CARS_KW:
        model.inputs.warn(
            f"ev.home: a typical low-voltage bus gets {np.median(shares[is_low]) * peak_kw:.1f} kW at the peak, as its "
            "share of all cars. A few real cars are less even, so the ends of feeders can see higher peaks."
        )
