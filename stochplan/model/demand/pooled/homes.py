"""Charging at home: load at every bus with homes, and nothing to build."""

import numpy as np

from stochplan.case.pooled import Home, Pooled
from stochplan.errors import InputError
from stochplan.model.assets.stations import leave_unserved
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Box, FixedPower, Injection, Profile
from stochplan.model.demand.pooled.by_power import demand_kw
from stochplan.model.demand.pooled.shifting import Shifted, add_shifted, split_smart
from stochplan.model.sessions import HOMES
from stochplan.model.sites import find_buses

NAME = "homes"
# A bus's share of the common peak is less than this many chargers of 7 kW, so its own few cars can far exceed it.
FEW_CARS_KW = 15.0


def add_homes(model: Builder, table: Pooled, home: Home) -> list[Shifted]:
    """The part that is not shifted is load like any other. All homes that are shifted follow one signal."""
    inputs, shares = model.inputs, _bus_shares(model, home)
    sessions, top = inputs.sessions, inputs.sessions.highest_growth
    if table.demand_kw:
        profile, share = demand_kw(model, table, HOMES, NAME)
        _add_load(model, profile, shares * share)
        return []
    values = inputs.by_scenario(inputs.once("homes kW", lambda: sessions.demand_kw(HOMES, top))) / top
    _warn_of_few_cars(model, shares, values.max() * model.horizon.growth["ev"].max())
    if table.charging != "smart":
        _add_load(model, model.profile(f"ev_kw:{NAME}", values, "ev"), shares)
        return []
    at_once, smart = split_smart(sessions.at(HOMES, top))
    if len(at_once):
        values = inputs.by_scenario(at_once.demand_kw.to_numpy()) / top
        _add_load(model, model.profile(f"ev_kw:{NAME}", values, "ev"), shares)
    shifted = add_shifted(model, NAME, smart, top, model.horizon.growth["ev"], table.smart_groups)
    model.profile(f"ev_smart_kw:{NAME}", shifted.earliest_kw, "ev")
    served_mw = model.operation.variable()
    model.operation.equal(served_mw + leave_unserved(model, NAME), shifted.power_mw)
    most_mw = float(shifted.most_kw.max() * shifted.growth.max()) / KW_PER_MW
    for bus in np.flatnonzero(shares).tolist():
        share, location = float(shares[bus]), model.grid.buses[bus].name
        hourly = (0.0, shifted.most_mw * share, 0.0, 0.0)
        box = Box(0.0, most_mw * share)
        model.inject(Injection("home_ev", location, bus, served_mw * share, 0.0, box, True, hourly=hourly))
    return [shifted]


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
