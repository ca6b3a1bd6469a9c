"""Plans as tables and as first-stage solutions."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stochplan.case.asset_kinds import KINDS
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.inputs.given import PLAN_COLUMNS
from stochplan.model.assemble import Model
from stochplan.model.core.declarations import Findings, Operation
from stochplan.model.core.stage import columns_of
from stochplan.model.decisions.rows import read_quantities
from stochplan.parallel.stop import Stop
from stochplan.solve.master.first_stage import cheapest, money_unit

# The records are single precision. A need must neither miss its step nor leave any size short.
NEED_TOLERANCE = 1e-6


def plan_table(model: Model, plan: np.ndarray, findings: Sequence[Findings] = ()) -> pd.DataFrame:
    """What is built in each period, counting from 1. A row whose `future` is empty holds in all."""
    details = {key: value for each in findings for key, value in each.plan_details.items()}
    horizon, rows = model.declared.horizon, []
    for node, period in enumerate(horizon.tree.period.tolist()):
        built = []
        for each in model.declared.decisions:
            if (quantity := float(plan[each.columns[node]])) > 1e-9:
                more = each.details | details.get((node, each.asset, each.location), {})
                if "unit_kw" in more:
                    more["size_kw"] = more.pop("unit_kw") * quantity
                values = (period + 1, each.asset, each.location, each.option, quantity)
                built.append(dict(zip(PLAN_COLUMNS, values, strict=True)) | more)
        rows += [row | {"future": future} for future in horizon.futures_of(node) for row in built]
    columns = dict.fromkeys([*PLAN_COLUMNS, "bus", "size_kw", *(name for row in rows for name in row)])
    return pd.DataFrame(rows, columns=[*(name for name in columns if name != "future"), "future"])


def plan_solution(model: Model, table: pd.DataFrame, stop: Stop) -> np.ndarray:
    """The first-stage solution that builds what a table lists and, of the implied assets, no more than it must.

    What the case commits to is built whether the table lists it or not.
    """
    if missing := [name for name in PLAN_COLUMNS if name not in table.columns]:
        raise InputError(f"The plan lacks the columns {', '.join(missing)}. It needs {', '.join(PLAN_COLUMNS)}.")
    limits = model.program.first.constraints
    cells = table.reindex(columns=[*PLAN_COLUMNS, "future"]).astype(object)
    rows = [
        (
            place if isinstance(place, str) else f"plan, row {place}",
            period,
            str(asset),
            str(at),
            _text(option),
            quantity,
            _text(future),
        )
        for place, (period, asset, at, option, quantity, future) in zip(table.index, cells.to_numpy(), strict=True)
    ]
    built, listed = read_quantities(model.declared, rows)
    quantities = np.zeros(len(limits.lower))
    quantities[list(built)] = list(built.values())
    fixed = [
        column
        for each in model.declared.decisions
        if each.asset in listed or not each.implied
        for column in each.columns
    ]
    try:
        plan = completed(model, np.maximum(quantities, limits.lower), fixed, stop)
    except NoFeasiblePlan as error:
        source = str(table.index[0]).rpartition(", line")[0] if len(table) else ""
        lead = f"{source or 'The plan'}: breaks a rule of the case, so change one of the two: "
        raise InputError(*(lead + reason for reason in str(error).splitlines())) from None
    return plan if "station" in listed else _without_empty_stations(model, plan, limits.lower, stop)


def _text(cell: Any) -> str:
    return "" if pd.isna(cell) else str(cell)


def trimmed(model: Model, plan: np.ndarray, operation: Operation, stop: Stop) -> np.ndarray:
    """The cheapest plan that the same dispatch fits: no spare chargers, and the cheapest devices."""
    first = model.program.first
    lower, upper = first.constraints.lower.copy(), first.constraints.upper.copy()
    lower[first.links] = upper[first.links] = plan[first.links]
    for variables, needed, any_size in model.declared.needs:
        columns = columns_of(variables)
        lower[columns] = np.clip(
            needed(operation) * (1 + NEED_TOLERANCE if any_size else 1 - NEED_TOLERANCE), 0.0, plan[columns]
        )
    smaller = cheapest(first, stop, lower, upper, gap=1e-6, start=plan, most_nodes=200)
    is_cheaper = first.cost @ smaller < first.cost @ plan - 1e-6
    # A solver's whole numbers are so only within a tolerance, which their links would keep.
    smaller = completed(model, smaller, decision_columns(model), stop) if is_cheaper else plan
    return _without_empty_stations(model, _without_free_spares(model, smaller, lower, stop), lower, stop)


def _without_free_spares(model: Model, plan: np.ndarray, lower: np.ndarray, stop: Stop) -> np.ndarray:
    """Where capacity costs nothing, the solver has no reason to leave it out."""
    first = model.program.first
    free = [
        column
        for each in model.declared.decisions
        if KINDS[each.asset].can_be_spare
        for column in each.columns
        if plan[column] > 0 and not first.cost[column]
    ]
    if not free:
        return plan
    upper = np.where(np.isin(np.arange(len(plan)), decision_columns(model)), plan, first.constraints.upper)
    lower = np.where(np.isin(np.arange(len(plan)), np.setdiff1d(decision_columns(model), free)), plan, lower)
    cost = first.cost + np.isin(np.arange(len(plan)), free) * 1e-3 * money_unit(first) / plan[free].max()
    smaller = cheapest(replace(first, cost_parts={"": cost}), stop, lower, upper, start=plan)
    return smaller if smaller[free].sum() < plan[free].sum() - 1e-6 else plan


def without_dust(model: Model, plan: np.ndarray, stop: Stop) -> Iterator[np.ndarray]:
    """If the plan adds less than 1 kW, kWh or kVA anywhere: the plan without that, and then with 1 in its place."""
    limits, columns = model.program.first.constraints, np.array(decision_columns(model), dtype=int)
    dust = columns[(plan[columns] > 1e-9) & (plan[columns] < 1) & (limits.lower[columns] == 0)]
    for size in (0.0, 1.0) if len(dust) else ():
        wanted = plan.copy()
        wanted[dust] = np.minimum(size, limits.upper[dust])
        with contextlib.suppress(NoFeasiblePlan):
            yield completed(model, wanted, columns.tolist(), stop)


def built_remedies(model: Model, plan: np.ndarray) -> list[list[int]]:
    """The columns of each remedy that the plan buys, by asset and place. The dearest comes first."""
    groups: dict[tuple[str, str], list[int]] = {}
    for each in (each for each in model.declared.decisions if KINDS[each.asset].is_remedy):
        groups.setdefault((each.asset, each.location), []).extend(each.columns)
    first = model.program.first
    bought = [columns for columns in groups.values() if (plan[columns] > first.constraints.lower[columns]).any()]
    return sorted(bought, key=lambda columns: -first.cost[columns] @ plan[columns])


def without(model: Model, plan: np.ndarray, dropped: list[int], stop: Stop) -> np.ndarray | None:
    """The plan with as little of these decisions as the case's rules allow, or None if that changes nothing."""
    bare = completed(model, plan, np.setdiff1d(decision_columns(model), dropped).tolist(), stop)
    return None if np.allclose(bare[dropped], plan[dropped]) else bare


def decision_columns(model: Model) -> list[int]:
    """Those of all decisions."""
    return [column for each in model.declared.decisions for column in each.columns]


def completed(model: Model, plan: np.ndarray, fixed: list[int], stop: Stop) -> np.ndarray:
    """The cheapest first-stage solution that agrees with `plan` in the `fixed` columns."""
    limits = model.program.first.constraints
    lower, upper = limits.lower.copy(), limits.upper.copy()
    lower[fixed] = upper[fixed] = plan[fixed]
    return cheapest(model.program.first, stop, lower, upper)


def _without_empty_stations(model: Model, plan: np.ndarray, lower: np.ndarray, stop: Stop) -> np.ndarray:
    """Where a site costs nothing, the solver has no reason to keep it closed until it gets a charger.

    Closing one moves its links too, which may fall as far as `lower`.
    """
    first, decisions, tree = model.program.first, model.declared.decisions, model.declared.horizon.tree
    equipped: dict[str, np.ndarray] = {}
    for each in (each for each in decisions if KINDS[each.asset].part_of == "station"):
        equipped[each.location] = equipped.get(each.location, 0.0) + plan[each.columns]
    columns = decision_columns(model)
    for station in (each for each in decisions if each.asset == "station" and plan[each.columns].any()):
        reasons = equipped.get(station.location, 0.0) + first.constraints.lower[station.columns]
        is_open = tree.so_far(reasons) > 0
        opened = is_open & ~tree.before(is_open, False)
        if (opened == plan[station.columns]).all():
            continue
        least, most = np.minimum(lower, plan), first.constraints.upper.copy()
        least[columns] = most[columns] = plan[columns]
        least[station.columns] = most[station.columns] = opened
        with contextlib.suppress(NoFeasiblePlan):  # a battery or a rule of the case may need the station
            closed = cheapest(first, stop, least, most)
            plan = closed if first.cost @ closed <= first.cost @ plan + 1e-6 else plan
    return plan
