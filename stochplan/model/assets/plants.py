"""PV plants and wind turbines."""

from dataclasses import dataclass

import numpy as np

from stochplan.case.assets import Plant, PlantSite
from stochplan.case.base import Series
from stochplan.errors import InputError
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Box, Injection
from stochplan.model.shapes import keep_in_circle, reactive_ratio
from stochplan.model.sites import Site, find_sites
from stochplan.model.stage import Expr


@dataclass(frozen=True)
class _Output:
    rating_mw: np.ndarray
    p_mw: np.ndarray
    q_mvar: Expr


def add_pv(model: Builder) -> None:
    table = model.case.pv
    if table is None:
        return
    has_inverter = table.reactive == "inverter"
    for output in _add_plants(model, "pv", table, table.profile, has_inverter):
        if has_inverter:
            keep_in_circle(model.operation, output.p_mw, output.q_mvar, output.rating_mw, Box(0, 1, -1, 1), 0.0)


def add_wind(model: Builder) -> None:
    table = model.case.wind
    if table is None:
        return
    sides = _capability_sides(table.capability, reactive_ratio(table.min_power_factor))
    for output in _add_plants(model, "wind", table, table.profile, has_inverter=False):
        for on_p, on_q, reach in sides:
            model.operation.at_most(on_p * output.p_mw + on_q * output.q_mvar, reach * output.rating_mw)


def _add_plants(model: Builder, asset: str, table: Plant, profile: Series, has_inverter: bool) -> list[_Output]:
    values = model.inputs.series(profile, f"{asset}.profile", lowest=0.0)
    if values.max() > 1.5:
        raise InputError(
            f"{asset}.profile: is the output per kW of rating, but reaches {values.max():g}. "
            "Add normalise = true, or a scale."
        )
    available = model.profile(asset, values)
    ratio = reactive_ratio(table.min_power_factor)
    total_mw = np.inf if table.max_total_kw is None else table.max_total_kw / KW_PER_MW
    outputs, ratings_kw, in_use = [], [], []
    for site in find_sites(model.inputs, table.sites, table.at, table, PlantSite, asset):
        rating_kw, is_used = _invest(model, asset, table, site)
        ratings_kw.append(rating_kw[-1])
        in_use.append(is_used)
        most_mw = min(site.terms.max_kw / KW_PER_MW, total_mw)
        rating_mw = model.link(rating_kw / KW_PER_MW, most_mw)
        p_mw = model.operation.variable(0.0, available.steps * rating_mw)
        q_mvar: Expr = model.operation.variable(-np.inf) if has_inverter or ratio else 0.0
        if ratio:
            model.operation.at_most(q_mvar, ratio * p_mw)
            model.operation.at_most(-q_mvar, ratio * p_mw)
        if table.upkeep_cost_per_kwh:
            model.operation.cost(f"{asset}_upkeep", p_mw * (table.upkeep_cost_per_kwh * KW_PER_MW))
        if table.co2_kg_per_kwh:
            model.emit(p_mw * (table.co2_kg_per_kwh * KW_PER_MW))
        peak = available.highest
        most_mvar = most_mw * (1.0 if has_inverter else ratio * peak)
        box = Box(0.0, most_mw * peak, -most_mvar, most_mvar)
        model.inject(Injection(asset, site.name, site.bus, p_mw, q_mvar, box, total_mw=total_mw * peak))
        model.record(f"{asset}_available_kw", "", available.steps * rating_mw * KW_PER_MW)
        outputs.append(_Output(rating_mw, p_mw, q_mvar))
    if table.max_total_kw is not None:
        model.plan.at_most(sum(ratings_kw), table.max_total_kw, f"{asset}.max_total_kw: {{amount}} kW too much")
    if table.max_sites is not None:
        model.plan.at_most(sum(in_use), table.max_sites, f"{asset}.max_sites: {{amount}} sites too many")
    return outputs


def _invest(model: Builder, asset: str, table: Plant, site: Site[PlantSite]) -> tuple[np.ndarray, Expr]:
    """The rating in service in each period, and whether the site is ever used."""
    terms, unit_kw = site.terms, table.unit_kw or 1.0
    most_kw = min(terms.max_kw, np.inf if table.max_total_kw is None else table.max_total_kw)
    most = np.floor(most_kw / unit_kw + 1e-9) if table.unit_kw else most_kw
    option = f"{unit_kw:g} kW" if table.unit_kw else "kW"
    built = model.decide(asset, site.name, option, most, integer=bool(table.unit_kw), bus=site.name, unit_kw=unit_kw)
    rating_kw = np.cumsum(built) * unit_kw
    model.invest(asset, built * (unit_kw * terms.cost_per_kw))
    if not (terms.site_cost or terms.min_kw or table.max_sites is not None):
        return rating_kw, 0.0
    opened = model.plan.variable(0, 1, integer=True)
    is_used = np.cumsum(opened)
    model.plan.at_most(is_used[-1], 1)
    model.plan.at_most(np.cumsum(built), most * is_used)
    model.plan.at_most(terms.min_kw * is_used, rating_kw, f"{asset}.min_kw: {site.name} is {{amount}} kW short")
    model.invest(asset, terms.site_cost * opened)
    return rating_kw, is_used[-1]


def _capability_sides(corners: tuple[tuple[float, float], ...], ratio: float) -> list[tuple[float, float, float]]:
    """The sides `a p + b q <= c x rating` of the curve that cut into the range of the power factor."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        sides = ConvexHull(corners).equations
    except QhullError:
        raise InputError("wind.capability: the corners lie on one line. Give a curve with an area.") from None
    if (sides[:, 2] > 1e-9).any():
        raise InputError("wind.capability: must include standstill, (0, 0). Add corners with P = 0.")
    return [(float(a), float(b), float(-c)) for a, b, c in sides if a + abs(b) * ratio > -c + 1e-9]
