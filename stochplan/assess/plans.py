"""Plans as tables and as first-stage solutions."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.reading.tables import read_table
from stochplan.errors import InputError, NoFeasiblePlan, suggest
from stochplan.model.assemble import Model
from stochplan.model.declarations import Decision, Findings, Operation
from stochplan.model.stage import columns_of
from stochplan.solve.first_stage import cheapest
from stochplan.solve.stop import Stop

PLAN_COLUMNS = ("period", "asset", "location", "option", "quantity")
# The records are single precision.
NEED_TOLERANCE = 1e-6


def plan_table(model: Model, plan: np.ndarray, findings: Sequence[Findings] = ()) -> pd.DataFrame:
    """What is built in each period, counting periods from 1."""
    details = {key: value for each in findings for key, value in each.plan_details.items()}
    rows = []
    for period in range(model.declared.plan.size):
        for each in model.declared.decisions:
            if (quantity := float(plan[each.columns[period]])) > 1e-9:
                more = each.details | details.get((period, each.asset, each.location), {})
                if "unit_kw" in more:
                    more["size_kw"] = more.pop("unit_kw") * quantity
                rows.append(
                    dict(zip(PLAN_COLUMNS, (period + 1, each.asset, each.location, each.option, quantity), strict=True))
                    | more
                )
    columns = dict.fromkeys([*PLAN_COLUMNS, "bus", "size_kw", *(name for row in rows for name in row)])
    return pd.DataFrame(rows, columns=list(columns))


def read_plan(path: Path) -> pd.DataFrame:
    """A plan file's five columns, indexed by the place of each row."""
    table = read_table(path, PLAN_COLUMNS)
    columns = {
        name: table.numbers(name) if name in ("period", "quantity") else table.text(name) for name in PLAN_COLUMNS
    }
    return pd.DataFrame(columns, index=[table.place(row) for row in range(len(table))])


def plan_solution(model: Model, table: pd.DataFrame, stop: Stop) -> np.ndarray:
    """The first-stage solution that builds what a table lists and, of the implied assets, no more than it must."""
    if missing := [name for name in PLAN_COLUMNS if name not in table.columns]:
        raise InputError(f"The plan lacks the columns {', '.join(missing)}. It needs {', '.join(PLAN_COLUMNS)}.")
    limits, decisions = model.program.first.constraints, _Decisions(model)
    quantities, listed, problems = np.zeros(len(limits.lower)), set(), []
    for place, (period, asset, location, option, quantity) in zip(
        table.index, table[list(PLAN_COLUMNS)].to_numpy(), strict=True
    ):
        place = place if isinstance(place, str) else f"plan, row {place}"
        try:
            decision = decisions.find(str(asset), str(location), "" if pd.isna(option) else str(option), place)
            column = _column(decision, period, place)
            quantities[column] += quantity
            _check_quantity(quantity, quantities[column], limits.upper[column], limits.integer[column], place)
            listed.add(decision.asset)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    fixed = [
        column
        for each in model.declared.decisions
        if each.asset in listed or not each.implied
        for column in each.columns
    ]
    lower, upper = limits.lower.copy(), limits.upper.copy()
    lower[fixed] = upper[fixed] = np.minimum(quantities, limits.upper)[fixed]
    try:
        return cheapest(model.program.first, stop, lower, upper)
    except NoFeasiblePlan as error:
        source = str(table.index[0]).rpartition(", line")[0] if len(table) else ""
        lead = f"{source or 'The plan'}: breaks a rule of the case, so change one of the two: "
        raise InputError(*(lead + reason for reason in str(error).splitlines())) from None


def trimmed(model: Model, plan: np.ndarray, operation: Operation, stop: Stop) -> np.ndarray:
    """The cheapest plan that the same dispatch fits: no spare chargers, and the cheapest devices."""
    first = model.program.first
    lower, upper = first.constraints.lower.copy(), first.constraints.upper.copy()
    lower[first.links] = upper[first.links] = plan[first.links]
    for variables, needed in model.declared.needs:
        columns = columns_of(variables)
        lower[columns] = np.clip(needed(operation) * (1 - NEED_TOLERANCE), 0.0, plan[columns])
    smaller = cheapest(first, stop, lower, upper, gap=1e-6, start=plan, most_nodes=200)
    return _without_empty_stations(model, smaller if first.cost @ smaller < first.cost @ plan - 1e-6 else plan)


def _without_empty_stations(model: Model, plan: np.ndarray) -> np.ndarray:
    """Where a site costs nothing, the solver has no reason to close it."""
    first, limits = model.program.first, model.program.first.constraints
    for station in (each for each in model.declared.decisions if each.asset == "station"):
        if plan[station.columns].any():
            closed = plan.copy()
            closed[station.columns] = limits.lower[station.columns]
            rows = limits.matrix @ closed
            if first.cost @ closed <= first.cost @ plan and np.allclose(
                rows, np.clip(rows, limits.row_lower, limits.row_upper), rtol=0, atol=1e-6
            ):
                plan = closed
    return plan


class _Decisions:
    def __init__(self, model: Model) -> None:
        self._grid = model.declared.grid
        self._known: dict[str, dict[str, dict[str, Decision]]] = {}
        for each in model.declared.decisions:
            self._known.setdefault(each.asset, {}).setdefault(each.location, {})[each.option] = each

    def find(self, asset: str, location: str, option: str, place: str) -> Decision:
        locations = self._known[_match(asset, self._known, f"{place}: the case has no asset '{asset}'.")]
        if location not in locations:
            location = self._own_name(location, list(locations))
        options = locations[_match(location, locations, f"{place}: '{location}' is no candidate for {asset}.")]
        if not option and len(options) == 1:
            return next(iter(options.values()))
        return options[_match(option, options, f"{place}: {asset} at {location} has no option '{option}'.")]

    def _own_name(self, alias: str, locations: list[str]) -> str:
        for find, elements in (
            (self._grid.bus_index, self._grid.buses),
            (self._grid.branch_index, self._grid.branches),
        ):
            try:
                if (name := elements[find(alias, "")].name) in locations:
                    return name
            except InputError:
                continue
        return alias


def _match(name: str, known: dict[str, dict] | dict[str, Decision], message: str) -> str:
    def plain(text: str) -> str:
        return "".join(text.casefold().split())

    matches = [name] if name in known else [each for each in known if plain(each) == plain(name)]
    if len(matches) != 1:
        raise InputError(f"{message} {suggest(name, known)}")
    return matches[0]


def _column(decision: Decision, period: float, place: str) -> int:
    if period not in range(1, len(decision.variables) + 1):
        raise InputError(
            f"{place}: there is no period {period}. Use a whole number from 1 to {len(decision.variables)}."
        )
    return decision.columns[int(period) - 1]


def _check_quantity(quantity: float, total: float, most: float, is_integer: bool, place: str) -> None:
    if not quantity >= 0 or (is_integer and quantity != round(quantity)):
        raise InputError(f"{place}: the quantity {quantity:g} should be a {'whole ' * int(is_integer)}number from 0.")
    if total > most * (1 + 1e-9):
        raise InputError(f"{place}: builds {total:g}, but the case allows {most:g}. Lower it, or raise that limit.")
