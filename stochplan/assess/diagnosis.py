"""The first thing to say of a plan that sheds much or breaks limits: why, and which remedies the case lacks."""

from stochplan.assess.assessment import Assessment
from stochplan.assess.shortfalls.obstacles import tight_budget
from stochplan.assess.shortfalls.shortfall import breaks_limits, limit_name
from stochplan.case.asset_kinds import ON_BRANCHES
from stochplan.grid.network import Branch
from stochplan.model.components.assets.stations import UNSERVED_EV
from stochplan.model.components.existing import UNSERVED_LOAD
from stochplan.model.core.builder import VIOLATION, Builder
from stochplan.model.core.declarations import Decision, Limit
from stochplan.solve.recourse.costing import CAP_EXCESS

PENALTIES = (VIOLATION, CAP_EXCESS)
NOTABLE_SHARE = 0.05
CO2_CAP = Limit("co2_cap", "")
CAUSE_OF_PART = {UNSERVED_LOAD: "load", UNSERVED_EV: "ev", VIOLATION: "broken", CAP_EXCESS: "broken"}
NAME_OF_PART = {UNSERVED_LOAD: "unserved load", UNSERVED_EV: "unserved charging"}
VOLTAGE_REMEDIES = ("reinforcement", "taps", "tap_changers", "regulators", "storage")
REMEDIES_BY_LIMIT = {
    "min_voltage": (*VOLTAGE_REMEDIES, "capacitors"),
    "max_voltage": (*VOLTAGE_REMEDIES, "curtailment"),
    "current": ("reinforcement", "storage", "curtailment"),
    "protection": ("storage", "curtailment"),
    "node": ("storage", "curtailment"),
    "substation": ("substation", "storage", "curtailment"),
    "co2_cap": ("pv", "wind", "storage"),
}
ASSET_OF_REMEDY = {"tap_changers": "tap_changer", "regulators": "regulator", "capacitors": "capacitor"}


def headline(assessment: Assessment, costs: dict[str, float], is_impossible: bool, open_gap: float) -> str | None:
    """None if shedding and penalties are a small share of the cost, and no limit is broken.

    `open_gap` is the money that a search which was stopped might yet have saved.
    """
    unwanted = {name: costs[name] for name in CAUSE_OF_PART if costs.get(name, 0.0) > 0}
    share = sum(unwanted.values()) / (sum(map(abs, costs.values())) or 1.0)
    is_broken = breaks_limits(assessment.model, assessment.year.operated)
    if not unwanted or not (is_broken or share >= NOTABLE_SHARE):
        return None
    largest = max((name for name in unwanted if not is_broken or name in PENALTIES), key=unwanted.__getitem__)
    causes = [
        each for each in assessment.shortfall.causes.get(CAUSE_OF_PART[largest], ()) if each.kind in REMEDIES_BY_LIMIT
    ]
    cause = CO2_CAP if assessment.cap_shortfall and (largest == CAP_EXCESS or not causes) else next(iter(causes), None)
    if is_impossible:
        lead = "NO PLAN KEEPS THE LIMITS."
    elif is_broken:
        lead = f"THE PLAN BREAKS LIMITS, and penalties and unserved energy are {share:.0%} of its cost."
    else:
        names = " and ".join(NAME_OF_PART[name] for name in unwanted if name in NAME_OF_PART)
        lead = f"{share:.0%} OF THE COST is {names}."
    if open_gap > sum(unwanted.values()) / 2:
        return f"{lead} The search was stopped, and a far better plan may exist."
    if largest == UNSERVED_EV and assessment.shortfall.too_dear:
        return f"{lead} In the worst hour: {assessment.shortfall.too_dear}"
    model, operation = assessment.model.declared, assessment.operation
    needs_chargers = largest == UNSERVED_EV and (cause is None or assessment.shortfall.lacks_chargers)
    budget = tight_budget(model, operation, _offered_remedies(model, cause, needs_chargers))
    if cause is None and budget:
        return f"{lead}{' The cause is too few chargers.' * needs_chargers} {budget}"
    if cause is None:
        too_few = " The cause is too few chargers: allow more, or raise ev.unserved_cost_per_kwh."
        return lead + too_few * (largest == UNSERVED_EV)
    named = assessment.cap_shortfall if cause == CO2_CAP else f"{limit_name(cause)}."
    if needs_chargers:
        named = f"too few chargers, and more would meet {named}"
    missing = _missing_remedies(model, cause)
    sentences = [
        budget,
        missing and f"The case does not offer: {'; '.join(missing)}.",
    ]
    advice = " ".join(each for each in sentences if isinstance(each, str))
    return f"{lead} The cause is {named} {advice or 'The remedies on offer are too few, too small or too dear.'}"


def _offered_remedies(model: Builder, cause: Limit | None, needs_chargers: bool) -> list[Decision]:
    """The decisions that could ease the cause."""
    assets = {ASSET_OF_REMEDY.get(kind, kind) for kind in (REMEDIES_BY_LIMIT[cause.kind] if cause else ())}
    assets |= {"protection"} if cause and cause.kind == "protection" else set()
    offered = [each for each in model.decisions if each.asset in assets or (needs_chargers and each.asset == "charger")]
    if cause is None:
        return offered
    helpful = {each.name for each in _upstream(model, cause).values()} if "voltage" in cause.kind else {cause.element}
    return [
        each
        for each in offered
        if each.asset not in ON_BRANCHES or each.details.get("branch", each.location) in helpful
    ]


def _missing_remedies(model: Builder, cause: Limit) -> list[str]:
    case, upstream = model.case, _upstream(model, cause)
    fixed = [each for index, each in upstream.items() if index not in model.changers]
    reinforced = {
        each.details.get("branch", each.location) for each in model.decisions if each.asset == "reinforcement"
    }
    can_reinforce = cause.element in reinforced if cause.kind == "current" else bool(model.branch_choices)
    lacks = {
        "reinforcement": not can_reinforce
        and f"{'larger' if cause.kind == 'current' else 'lower-impedance'} lines or transformers ([reinforcement])",
        "taps": case.grid.taps == "fixed" and any(each.tap for each in fixed) and "moving taps (grid.taps)",
        "tap_changers": not case.tap_changers
        and any(each.is_transformer and not (each.tap and each.tap.is_on_load) for each in fixed)
        and "on-load tap changers ([tap_changers])",
        "regulators": not case.regulators
        and any(not each.is_transformer for each in fixed)
        and "line regulators ([regulators])",
        "capacitors": not case.capacitors and "capacitor banks ([capacitors])",
        "storage": not case.storage and "batteries ([storage])",
        "curtailment": bool(model.grid.generators)
        and not case.generation.curtailable
        and "curtailment (generation.curtailable)",
        "substation": not (case.substation and case.substation.per == "source")
        and "capacity at the source ([substation])",
        "pv": not case.pv and "PV ([pv])",
        "wind": not case.wind and "wind turbines ([wind])",
    }
    return [text for kind in REMEDIES_BY_LIMIT[cause.kind] if isinstance(text := lacks[kind], str)]


def _upstream(model: Builder, cause: Limit) -> dict[int, Branch]:
    """The branches at which a tap could move the voltage that is to blame. In a meshed grid, any may."""
    grid, feeders = model.grid, model.inputs.feeders
    if feeders.ties or "voltage" not in cause.kind:
        return dict(enumerate(grid.branches))
    path = feeders.path(grid.bus_index(cause.element, cause.kind))[:-1]
    return {index: grid.branches[index] for index in feeders.branch[path].tolist()}
