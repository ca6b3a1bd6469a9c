"""What a result rests on, in a planner's words."""

from typing import Any

import numpy as np

from scenario_gen.words import counted
from stochplan.case.base import Series
from stochplan.case.economics import Future
from stochplan.case.held import naming_keys
from stochplan.case.pooled import Pooled
from stochplan.case.schema import Case
from stochplan.inputs.horizon import Horizon
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.core.builder import Builder
from stochplan.store.stored_inputs import input_names

MOST_FILES, MOST_FUTURES = 8, 9
TAPS = {"fixed": "", "voltage_control": "; taps hold a set point", "dispatched": "; taps are chosen hour by hour"}


def horizon(case: Case) -> dict[str, Any]:
    return case.economics.model_dump(include={"periods", "years_per_period", "discount_rate", "annualised"})


def scenario_tree(horizon: Horizon) -> list[dict[str, Any]] | None:
    """The nodes, if investments depend on the future. `seen` has what set each apart from its siblings."""
    tree, nodes = horizon.tree, []
    labels = {"ev": "EV demand", "load": "load"}
    factors = {
        labels.get(name, f"{name} price"): each for name, each in horizon.growth.items() if name != "ev_of_highest"
    }
    for node, parent in enumerate(tree.parent.tolist()):
        before = horizon.node == parent
        own = before & np.isin(horizon.future, tree.futures(node))
        nodes.append(
            {
                "period": int(tree.period[node]) + 1,
                "parent": None if parent < 0 else parent,
                "futures": [horizon.future_names[future] for future in tree.futures(node)],
                "probability": float(tree.probability[node]),
                "seen": {
                    name: float(each[own][0]) for name, each in factors.items() if own.any() and np.ptp(each[before])
                },
            }
        )
    return nodes if tree.branches else None


def assumptions(model: Builder) -> dict[str, str]:
    """A sentence or two for each topic that the case has."""
    case = model.case
    topics = {
        "horizon": _horizon(case),
        "hours": _hours(model),
        "prices": _prices(model),
        "load": _load(model),
        "cars": _cars(case),
        "futures": _futures(case),
        "limits": _limits(model),
        "inputs": _inputs(case),
    }
    return {topic: f"{text}." for topic, text in topics.items() if text}


def _horizon(case: Case) -> str:
    money = case.economics
    text = f"{counted(money.periods, 'period')} of {money.years_per_period:g} year{'s' * (money.years_per_period != 1)}"
    text += f", discounted at {100 * money.discount_rate:g}% a year" if money.discount_rate else ", not discounted"
    if money.levelised:
        text += f"; {', '.join(money.levelised)} at rates of their own"
    if case.risk.weight:
        text += f"; the worst {1 - case.risk.level:.0%} of {case.risk.outcome}s weigh {case.risk.weight:.0%}"
    return text


def _hours(model: Builder) -> str:
    hours = model.inputs.calendar
    scaled = "" if len(hours) in (HOURS_PER_YEAR, HOURS_PER_YEAR + 24) else ", scaled to a year"
    return f"{counted(len(hours), 'hour')} from {hours[0]:%Y-%m-%d %H:%M} to {hours[-1]:%Y-%m-%d %H:%M}{scaled}"


def _prices(model: Builder) -> str:
    case, energy, money = model.case, model.case.energy, model.case.economics

    def spread(series: Series, key: str) -> str:
        values = model.inputs.series(series, f"energy.{key}")
        varying = f" (from {values.min():.3g} to {values.max():.3g})" * bool(np.ptp(values))
        return f"{values.mean():.4g}{varying}"

    parts = [f"Imports cost {spread(energy.price_per_kwh, 'price_per_kwh')} {case.currency}/kWh"]
    if energy.export_price_per_kwh:
        parts.append(f"exports earn {spread(energy.export_price_per_kwh, 'export_price_per_kwh')}")
    else:
        share = energy.export_price_share
        parts.append(f"exports earn {f'{share:.0%} of that' if share else 'nothing'}")
    if energy.co2_kg_per_kwh.value != 0:
        parts.append(f"imports emit {spread(energy.co2_kg_per_kwh, 'co2_kg_per_kwh')} kg of CO₂ per kWh")
    if energy.co2_cost_per_t:
        parts.append(f"CO₂ costs {energy.co2_cost_per_t:g} {case.currency}/t")
    parts += [f"the price of {name} changes by {100 * rate:+g}% a year" for name, rate in money.escalation_rate.items()]
    parts += [f"the price of {name} is{_scaled(each)}" for name, each in money.price_scale_by_period.items()]
    return "; ".join(parts)


def _load(model: Builder) -> str:
    case, table = model.case, model.case.load
    nominal_kw = sum(load.power_mva.real for load in model.grid.loads) * 1000 * table.scale
    shedding = f"shedding costs {table.unserved_cost_per_kwh:g} {case.currency}/kWh"
    growth = f",{_scaled(table.scale_by_period)}" * (set(table.scale_by_period) != {1})
    return f"{nominal_kw:,.0f} kW nominal{growth}; {'all must be served' if table.must_serve else shedding}"


def _cars(case: Case) -> str:
    if (ev := case.ev) is None:
        return ""
    sizes = {"cars": "cars", "trips_per_day": "trips a day", "cars_per_hour": "cars an hour"}
    size = next((f"{count:,g} {unit}" for key, unit in sizes.items() if (count := getattr(ev, key, None))), None)
    source = "measured sessions" if getattr(ev, "sessions", None) else "as given"
    growth = f",{_scaled(ev.scale_by_period)}" * (set(ev.scale_by_period) != {1})
    habits = ""
    if isinstance(ev, Pooled):
        habits = f"{ev.home.share:.0%} at home; " if ev.home else ""
        habits += f"{ev.smart_share:.0%} smart; " * (ev.charging == "smart")
        if ev.station_share:
            habits += "chargers add up as kW; " if ev.sizing == "kw" or ev.demand_kw else "a charger serves one car; "
    return (
        f"{ev.model.capitalize()} demand, {size or source}{growth}; {habits}"
        f"unserved charging costs {ev.unserved_cost_per_kwh:g} {case.currency}/kWh"
    )


def _futures(case: Case) -> str:
    def factors(future: Future) -> str:
        named = {"EV demand": future.ev_scale_by_period, "load": future.load_scale_by_period}
        named |= {f"{name} price": each for name, each in future.price_scale_by_period.items()}
        return "".join(f", {name}{_scaled(each)}" for name, each in named.items() if set(each) != {1})

    is_short = len(case.all_futures) <= MOST_FUTURES
    return "; ".join(
        f"{name} ({each.probability:.0%}){factors(each) * is_short}" for name, each in case.all_futures.items()
    )


def _limits(model: Builder) -> str:
    case, grid = model.case, model.grid
    rated = sum(np.isfinite(branch.rating_pu) for branch in grid.branches)
    text = f"Voltage from {case.grid.min_voltage_pu:g} to {case.grid.max_voltage_pu:g} p.u. at "
    text += f"{counted(len(grid.buses), 'bus')}; ratings on {rated:,} of {len(grid.branches):,} branches"
    text += TAPS[case.grid.taps]
    if case.economics.budget is not None:
        text += f"; a budget of {case.economics.budget:,.0f} {case.currency}"
    if caps := case.energy.co2_cap_t_per_year:
        text += f"; at most {' then '.join(f'{cap:,g}' for cap in caps)} t of CO₂ a year"
    return text


def _inputs(case: Case) -> str:
    names = [case.grid.source] * isinstance(case.grid.source, str)
    names += [naming_keys(str(path)).rpartition("/")[2] for path in input_names(case)]
    more = f" and {len(names) - MOST_FILES} more" * (len(names) > MOST_FILES)
    return f"{', '.join(names[:MOST_FILES])}{more}; random seed {case.seed}"


def _scaled(factors: tuple[float, ...]) -> str:
    return f" times {' then '.join(f'{each:.4g}' for each in factors)}"
