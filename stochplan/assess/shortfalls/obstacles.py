"""What keeps a plan from curing a shortfall, other than the grid's own limits."""

from collections.abc import Sequence

import numpy as np
from pyomo.repn.standard_repn import generate_standard_repn

from stochplan.model.assemble import Model
from stochplan.model.components.assets.stations import given_chargers, station_table
from stochplan.model.components.demand_charges import METERS, PEAK
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Decision, Operation
from stochplan.model.core.program import NONE
from stochplan.model.core.stage import columns_of

NEARLY_ALL = 0.95


def lack_of_chargers(model: Builder, operation: Operation, at: int, hour: int) -> str | None:
    """A sentence, if no grid could have served more charging in this hour of a slice."""
    if not model.case.stations:
        return None
    path = operation.horizon.tree.path(int(operation.horizon.node[at]))
    capacity_kw = sum(
        operation.plan[each.columns][path].sum() * each.details["unit_kw"]
        for each in model.decisions
        if each.asset == "charger"
    ) + sum(
        existing * station_table(model).chargers[name].rating_kw
        for location in model.given.locations("charger")
        for name, (existing, _) in given_chargers(model, location).items()
    )
    if not capacity_kw:
        return "The plan has no chargers then."
    return "All chargers are in use then." if operation.total("ev_kw")[at, hour] >= 0.9999 * capacity_kw else None


def lack_of_plugs(model: Model, operation: Operation, at: int, sample: int) -> str | None:
    """The same for a fleet under a given plan. A chosen one has no plug to spare, whatever holds its cars back."""
    blocks, schedules, program = model.program.blocks, operation.schedules, model.program
    if blocks is None or schedules is None or not model.declared.adjustments.any_plan:
        return None
    own = np.flatnonzero(blocks.subproblem == at * len(program.data) + sample)
    link, links = blocks.resources.link, operation.plan[program.first.links[program.slices[at].node]]
    use, peak = np.bincount(blocks.slots(own).ravel(), schedules[own].ravel(), len(link)), np.zeros(len(links))
    np.maximum.at(peak, link[link != NONE], use[link != NONE])
    wanted = link[blocks.slots(own[(schedules[own] == blocks.idle(own)).all(axis=1)])]
    has_spare = (peak < links - 0.5)[wanted[wanted != NONE]].any()
    return None if has_spare else "Where those cars park, no charger is to spare."


def too_dear_to_serve(model: Builder, operation: Operation, at: int, hour: int) -> str | None:
    """A sentence, if charging in this hour of a slice may cost more than leaving it unserved."""
    assert model.case.ev
    price = model.inputs.series(model.case.energy.price_per_kwh, "energy.price_per_kwh")[hour]
    if price * model.horizon.growth["energy"][at] >= model.case.ev.unserved_cost_per_kwh:
        return "Energy then costs more than ev.unserved_cost_per_kwh."
    for each in (each for each in model.decisions if each.asset == PEAK):
        peak_kw = operation.plan[each.columns[operation.horizon.node[at]]]
        meters = (key for key in operation.records if key in [(quantity, each.location) for quantity in METERS])
        if peak_kw > 0 and any(abs(operation.recorded(*key)[at, hour] - peak_kw) < 1e-4 * peak_kw for key in meters):
            return f"Serving it would raise the billed peak at {each.location} (energy.demand_charges)."
    return None


def tight_budget(model: Builder, operation: Operation, remedies: Sequence[Decision]) -> str | None:
    """A sentence, if the plan spends nearly all of the budget or the rest cannot pay for one of these remedies."""
    if (budget := model.case.economics.budget) is None:
        return None
    paid = model.invested_by_future()
    form, prices = generate_standard_repn(paid[operation.planned(paid).argmax()]), np.zeros(len(operation.plan))
    prices[columns := columns_of(form.linear_vars)] = form.linear_coefs
    # Only the dearest future counts.
    node = np.array(model.plan.positions)
    plan = operation.plan * np.isin(node, node[columns])
    spent = float(form.constant + prices @ plan)
    lead = f"The plan spends {spent:,.0f} of the budget of {budget:,.0f} (economics.budget)"
    if spent >= NEARLY_ALL * budget:
        return f"{lead}. Raise it."
    places: dict[tuple[str, str], list[Decision]] = {}
    for each in remedies:
        places.setdefault((each.asset, each.location), []).append(each)
    outlays = [(outlay, place) for place, own in places.items() for outlay in _outlays(model, own, prices, plan)]
    if not (too_dear := [each for each in outlays if each[0] > budget - spent]):
        return None
    outlay, (asset, location) = min(too_dear)
    return f"{lead}, and the rest cannot pay {outlay:,.0f} for {asset.replace('_', ' ')} at {location}. Raise it."


def _outlays(model: Builder, options: list[Decision], prices: np.ndarray, plan: np.ndarray) -> list[float]:
    """What each next step of one asset at one place would add to the investments."""
    asset, location = options[0].asset, options[0].location
    paid = sum(float(prices[each.columns] @ plan[each.columns]) for each in options)
    has_room = [
        each for each in options if each.variables[0].ub is None or plan[each.columns].sum() + 1 <= each.variables[0].ub
    ]
    steps = [float(prices[each.columns[0]]) for each in has_room]
    if asset == "reinforcement":  # another entry takes the place of the one that is paid for
        return [step - paid for step in steps]
    if paid or model.given.at(asset, location):
        return steps
    if asset == "storage" and (table := model.case.storage) and steps:  # a first battery needs power, cells and a site
        return [sum(steps) + table.site_cost]
    site = sum(
        prices[each.columns[0]] for each in model.decisions if (each.asset, each.location) == ("station", location)
    )
    return [step + site * (asset == "charger") for step in steps]
