"""PV plants and wind turbines."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stochplan.case.assets import Plant, PlantSite
from stochplan.case.base import Series
from stochplan.errors import InputError
from stochplan.model.components.assets import adds
from stochplan.model.components.assets.sizes import Size, add_sizes
from stochplan.model.components.sites import find_sites
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Box, Injection
from stochplan.model.core.shapes import keep_in_circle, reactive_ratio
from stochplan.model.core.stage import Expr


@dataclass(frozen=True)
class _Output:
    rating_mw: np.ndarray
    p_mw: np.ndarray
    q_mvar: Expr


@adds("pv")
def add_pv(model: Builder) -> None:
    table = model.case.pv
    if table is None:
        return
    has_inverter = table.reactive == "inverter"
    for output in _add_plants(model, "pv", table, table.profile, has_inverter):
        if has_inverter:
            keep_in_circle(model, output.p_mw, output.q_mvar, output.rating_mw, Box(0, 1, -1, 1), 0.0)


@adds("wind")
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
    sites = find_sites(model.inputs, table.sites, table.at, table, PlantSite, asset, model.given.locations(asset))
    given_kw = [model.given.size(asset, site.name, "kW", table.unit_kw or 1.0)[1] for site in sites]
    total_kw = max(np.inf if table.max_total_kw is None else table.max_total_kw, sum(given_kw))
    total_mw, outputs, ratings_kw, in_use = total_kw / KW_PER_MW, [], [], []
    for site in sites:
        terms = site.terms
        size = Size("kW", table.unit_kw, terms.min_kw, min(terms.max_kw, total_kw), terms.cost_per_kw)
        built = add_sizes(
            model, asset, site.name, [size], terms.site_cost, terms.life_years, is_counted=table.max_sites is not None
        )
        rating_kw, most_mw = built.in_service[0], built.most[0] / KW_PER_MW
        ratings_kw.append(model.at_horizon(rating_kw))
        in_use.append(built.is_used)
        rating_mw = model.link(rating_kw / KW_PER_MW, most_mw)
        p_mw = model.operation.variable(0.0, available.steps * rating_mw)
        q_mvar: Expr = model.operation.variable(-np.inf) if has_inverter or ratio else 0.0
        if ratio:
            model.operation.at_most(q_mvar, ratio * p_mw)
            model.operation.at_most(-q_mvar, ratio * p_mw)
        if table.upkeep_cost_per_kwh:
            model.operation.cost(
                f"{asset}_upkeep", p_mw * model.price("upkeep") * (table.upkeep_cost_per_kwh * KW_PER_MW)
            )
        if table.co2_kg_per_kwh:
            model.emit(table.co2_kg_per_kwh, p_mw)
        peak = available.highest
        most_mvar = most_mw * (1.0 if has_inverter else ratio * peak)
        box = Box(0.0, most_mw * peak, -most_mvar, most_mvar)
        hourly_mw = available.steps * most_mw
        hourly_mvar = most_mw if has_inverter else hourly_mw * ratio
        bounds: dict[str, Any] = {"total_mw": total_mw * peak, "hourly": (0.0, hourly_mw, -hourly_mvar, hourly_mvar)}
        bounds["magnitudes"] = None, rating_mw if has_inverter else p_mw * ratio
        model.inject(Injection(asset, site.name, site.bus, p_mw, q_mvar, box, **bounds))
        model.record(f"{asset}_available_kw", "", available.steps * rating_mw * KW_PER_MW)
        outputs.append(_Output(rating_mw, p_mw, q_mvar))
    if table.max_total_kw is not None:
        model.plan.at_most(sum(ratings_kw), total_kw, f"{asset}.max_total_kw: {{amount}} kW too much")
    if table.max_sites is not None:
        most_sites = max(table.max_sites, sum(kw > 0 for kw in given_kw))
        model.plan.at_most(sum(in_use), float(most_sites), f"{asset}.max_sites: {{amount}} sites too many")
    return outputs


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
