"""What a plan leaves unserved and which limits it breaks: how much, where, when and why."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scenario_gen.words import counted
from stochplan.assess.ac.power import BusPower, describe_moment, when
from stochplan.assess.shortfalls.obstacles import lack_of_chargers, lack_of_plugs, too_dear_to_serve
from stochplan.assess.shortfalls.probes import NOTICEABLE_SLACK, Moment, probe_one
from stochplan.findings import Finding, Severity, Topic
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.assemble import Model
from stochplan.model.components.assets.stations import TURNED_AWAY, UNSERVED_EV
from stochplan.model.components.existing import UNSERVED_LOAD
from stochplan.model.core.builder import VIOLATION, Builder
from stochplan.model.core.declarations import Findings, Limit, Operation
from stochplan.solve.backends.highs import SolverFailure
from stochplan.solve.recourse.costing import CAP_EXCESS, Operated
from stochplan.solve.recourse.results import Pass, part_names

NOTICEABLE_KW = 1e-3
SAMPLES_EXPLAINED = 20
MOST_ROWS = 200_000
ALL_IN_USE = "All chargers that could serve it are in use."
# Their shadow prices blame nothing. The range of flows is our own bound, and is shut for every conductor not built.
NEVER_BINDING = ("load", "flow_range")
LIMIT_NAMES = {
    "min_voltage": "the lower voltage limit at bus {}",
    "max_voltage": "the upper voltage limit at bus {}",
    "current": "the rating of branch {}",
    "protection": "the protective device on branch {}",
    "node": "the rating of node {}",
    "substation": "the rating of substation {}",
    "flow_range": "the range of flows that the model takes on branch {}",
    "no_ac_solution": "the grid, whose power flow has no solution in some hours",
    "load": "the load at bus {}, which must be served,",
}


@dataclass(frozen=True)
class Shortfall:
    unserved_kwh: dict[str, float]
    """Of `load` and `ev`, over the input's hours, added over periods and expected over futures."""
    findings: Findings
    causes: dict[str, list[Limit]]
    """For `load`, `ev` and `broken`: the limits that are to blame in the worst hour."""
    lacks_chargers: bool
    """Whether the worst hour of `ev` has no charger free, whatever the grid could carry."""
    too_dear: str | None
    """Why serving that hour does not pay, if its price is the reason."""


def find_shortfall(model: Model, results: Pass, operation: Operation) -> Shortfall:
    findings, unserved_kwh, rows = Findings(), {}, []
    causes, moments = dict[str, list[Limit]](), list[Moment]()
    lacks_chargers, too_dear = False, None
    steps, probability = model.declared.operation.size, operation.horizon.probability
    for kind, label, quantity in (("load", "load", UNSERVED_LOAD), ("ev", "EV charging", UNSERVED_EV)):
        places, kw = operation.everywhere(f"{quantity}_kw")
        at, hour, place = np.nonzero(kw > NOTICEABLE_KW)
        amounts = kw[at, hour, place].astype(float)
        if kind == "load" and model.declared.folding and len(amounts):
            places, (at, hour, place, amounts) = _by_real_bus(model.declared, places, kw)
        unserved_kwh[kind] = float(probability[at] @ amounts)
        rows.append(
            when(operation, at, hour).assign(
                kind=kind, location=np.array(places, dtype=object)[place], unserved_kw=amounts
            )
        )
        if kind == "ev":  # the replay of the sessions speaks of the cars that find no charger
            at, hour, place, amounts = _beyond_queues(operation, places, at, hour, place, amounts)
        if len(amounts):
            worst = int(amounts.argmax())
            binding = limits_at(model, operation, at[worst], hour[worst] // steps, kind == "ev")[1]
            is_queueing = kind == "ev" and not model.program.blocks
            binding = [limit for limit in binding if limit.kind != "max_voltage"]  # more load would only ease that
            causes[kind] = binding
            moments.append((int(at[worst]), int(hour[worst]) // steps))
            if is_queueing and not binding:
                too_dear = too_dear_to_serve(model.declared, operation, at[worst], hour[worst])
            cause = _held_back_by(binding) or f" {too_dear or ALL_IN_USE}" * is_queueing
            lack = kind == "ev" and (
                lack_of_chargers(model.declared, operation, at[worst], hour[worst])
                or lack_of_plugs(model, operation, *moments[-1])
            )
            if lack:
                cause, lacks_chargers = f" {lack}{_held_back_by(binding)}" + f" {too_dear}" * bool(too_dear), True
            per_year = HOURS_PER_YEAR / kw.shape[1] / probability.sum()
            own_kwh, all_kwh = float(probability[at] @ amounts) * per_year, unserved_kwh[kind] * per_year
            queued = f"{_amount(all_kwh - own_kwh)} kWh a year of cars that find no free charger, and another "
            text = (
                f"UNSERVED {label.upper()}: {queued * bool(own_kwh < 0.99 * all_kwh)}"
                f"{_amount(own_kwh)} kWh a year, in "
                f"{len(set(zip(at, hour, strict=True)))} of the {counted(kw[:, :, 0].size, 'hour')} operated. "
                f"The worst is {_amount(amounts[worst])} kW at {places[place[worst]]} on "
                f"{describe_moment(operation, at[worst], hour[worst])}.{cause} See unserved.csv."
            )
            findings.warnings.append(Finding(Topic(quantity), Severity.SERIOUS, text))
    findings.tables["unserved"] = pd.concat(rows, ignore_index=True).nlargest(MOST_ROWS, "unserved_kw").sort_index()
    cost = violation_cost(model, results)
    worst_first = np.argsort(-cost, axis=None)[: min(SAMPLES_EXPLAINED, np.count_nonzero(cost))]
    broken = [(int(at), int(sample)) for at, sample in zip(*np.unravel_index(worst_first, cost.shape), strict=True)]
    causes["broken"] = _explain_broken(
        model, operation, broken, _duration(int(np.count_nonzero(cost)), steps), findings
    )
    return Shortfall(
        unserved_kwh,
        findings,
        causes,
        lacks_chargers,
        too_dear,
    )


def _beyond_queues(
    operation: Operation, places: list[str], at: np.ndarray, hour: np.ndarray, place: np.ndarray, amounts: np.ndarray
) -> list[np.ndarray]:
    """The entries of unserved charging that are more than the zone's usual share of cars that are turned away."""
    zones, turned_away_kw = operation.everywhere(f"{TURNED_AWAY}_kw")
    usual_kw = np.zeros(len(amounts))
    for number, zone in enumerate(zones):
        own = place == places.index(zone)
        usual_kw[own] = turned_away_kw[at[own], hour[own], number]
    return [each[amounts > usual_kw * (1 + 1e-4) + NOTICEABLE_KW] for each in (at, hour, place, amounts)]


def _by_real_bus(model: Builder, places: list[str], kw: np.ndarray) -> tuple[list[str], list[np.ndarray]]:
    """Shed load at the buses that a fold lumps: their names, and the slice, hour, bus and kW of each entry."""
    buses, power, entries = [model.grid.bus_index(name, "") for name in places], BusPower(model), []
    for at, own in enumerate(kw):
        shed = np.flatnonzero((own > NOTICEABLE_KW).any(axis=1))
        for hours in np.array_split(shed, len(shed) // 100 + 1):
            lumped = np.zeros((len(hours), len(model.grid.buses)))
            lumped[:, buses] = own[hours] * (own[hours] > NOTICEABLE_KW)
            spread = power.spread_out(True, at, hours, lumped)
            row, bus = np.nonzero(spread)
            entries.append((np.full(len(row), at), hours[row], bus, spread[row, bus]))
    return [bus.name for bus in model.grid.buses], [np.concatenate(each) for each in zip(*entries, strict=True)]


def breaks_limits(model: Model, operated: Operated) -> bool:
    return bool(violation_cost(model, operated.results).any() or operated.parts.get(CAP_EXCESS))


def _duration(samples: int, steps: int) -> str:
    """Penalties are known by scenario, which may be longer than an hour."""
    if steps == 1:
        return f"in {counted(samples, 'hour')}"
    return f"on {counted(samples, 'day')}" if steps == 24 else f"in {counted(samples, 'scenario')} of {steps} hours"


def _amount(value: float, decimals: int = 1) -> str:
    """With more decimals where it would read as 0."""
    return f"{value:,.{decimals}f}" if value >= 10**-decimals else f"{value:.2g}"


def violation_cost(model: Model, results: Pass) -> np.ndarray:
    """By slice and scenario, without what is only a solver's tolerance."""
    names = part_names(model.program)
    cost = results.parts[:, :, names.index(VIOLATION)] if VIOLATION in names else 0 * results.capped
    return cost * (cost > NOTICEABLE_SLACK * model.declared.violation_price("voltage"))


def _explain_broken(
    model: Model, operation: Operation, moments: list[Moment], duration: str, findings: Findings
) -> list[Limit]:
    """Warn of the first of these moments, and list all. Returns the limits that fail or bind in the first."""
    declared, rows, causes = model.declared, [], []
    for at, sample in moments:
        excesses, binding = limits_at(model, operation, at, sample)
        for limit, step, amount in excesses:
            rows.append((at, sample * declared.operation.size + step, *limit, amount))
        if excesses and len(rows) == len(excesses):
            limit, step, amount = excesses[0]
            size = f"{_amount(amount, 4)} p.u." if "voltage" in limit.kind else f"about {_amount(amount * 1000)} kVA"
            others = [each for each in binding if each not in [excess[0] for excess in excesses]]
            causes = [limit, *others]
            text = (
                f"LIMIT BROKEN {duration}: {limit_name(limit)} fails by {size} on "
                f"{describe_moment(operation, int(at), int(rows[0][1]))}.{_held_back_by(others)}"
                " Relax that limit, or offer more to build. See broken_limits.csv."
            )
            findings.warnings.insert(0, Finding(Topic.BROKEN_LIMIT, Severity.SERIOUS, text))
    if rows:
        table = pd.DataFrame(rows, columns=["slice", "hour", "limit", "element", "excess_pu"])
        times = when(operation, table["slice"].to_numpy(), table["hour"].to_numpy())
        findings.tables["broken_limits"] = times.join(table[["limit", "element", "excess_pu"]])
    return causes


def limits_at(
    model: Model, operation: Operation, at: int, sample: int, adds_idle: bool = False
) -> tuple[list[tuple[Limit, int, float]], list[Limit]]:
    """The limits that one sample breaks, with step and amount, and those that bind. The weightiest come first."""
    try:
        found = probe_one(model, operation, (at, sample), adds_idle)
    except SolverFailure:  # no explanation is worth the loss of the plan
        return [], []
    per_voltage = 1.0 if model.declared.case.grid.power_flow == "sensitivity" else 0.5
    excesses = [
        (limit, int(slack.argmax()), float(slack.max()) * (per_voltage if "voltage" in limit.kind else 1))
        for limit, slack in sorted(
            found.broken.items(), key=lambda each: (each[0].kind == "flow_range", -found.penalties[each[0]])
        )
    ]
    prices = {limit: price for limit, _, price in model.declared.slacks}
    shares = {
        limit: value / prices[limit] for limit, value in found.shadow_prices.items() if limit.kind not in NEVER_BINDING
    }
    return excesses, sorted((limit for limit in shares if shares[limit] > 1e-5), key=lambda limit: -shares[limit])


def limit_name(limit: Limit) -> str:
    return LIMIT_NAMES.get(limit.kind, limit.kind.replace("_", " ") + " of {}").replace("{}", limit.element)


def _held_back_by(binding: list[Limit]) -> str:
    return f" Limits that bind then: {'; '.join(map(limit_name, binding[:3]))}." if binding else ""
