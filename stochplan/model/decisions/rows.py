"""From the rows of a plan to the columns of the first stage."""

import contextlib
from collections.abc import Iterable

import numpy as np

from stochplan.errors import InputError, suggest
from stochplan.inputs.given import plain
from stochplan.inputs.horizon import Horizon
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Decision

PlanRow = tuple[str, float, str, str, str, float, str]


def commit(model: Builder) -> None:
    """Make the plan build at least what `given.committed` lists."""
    rows = [
        (row.place, row.period, row.asset, row.location, row.option, row.quantity, row.future)
        for row in model.given.committed
    ]
    variables = list(model.plan.variables.values())
    for column, quantity in read_quantities(model, rows)[0].items():
        variables[column].setlb(quantity)


def read_quantities(model: Builder, rows: Iterable[PlanRow]) -> tuple[dict[int, float], set[str]]:
    """What rows of (place, period, asset, location, option, quantity, future) build, by column, and their assets."""
    decisions, horizon = _Decisions(model), model.horizon
    by_future: dict[int, tuple[np.ndarray, np.ndarray, str]] = {}
    listed, problems = set(), []
    for place, period, asset, location, option, quantity, future in rows:
        try:
            decision, futures = decisions.find(asset, location, option, place), _futures(horizon, future, place)
            nodes = horizon.tree.nodes[:, _period_index(horizon, period, place)]
            for node in np.unique(nodes[futures]).tolist():
                variable, sharing = decision.variables[node], horizon.tree.futures(node)
                totals = by_future.setdefault(decision.columns[node], (np.zeros(len(sharing)), sharing, place))[0]
                totals += quantity * np.isin(sharing, futures)
                most = np.inf if variable.ub is None else variable.ub
                _check_quantity(quantity, totals.max(), most, variable.is_integer(), place)
                np.minimum(totals, most, out=totals)
            listed.add(decision.asset)
        except InputError as error:
            problems += error.problems
    problems = problems or [_foresight(model, *each) for each in by_future.values() if np.ptp(each[0]) > 1e-9]
    if problems:
        raise InputError(*problems)
    return {column: float(totals[0]) for column, (totals, _, _) in by_future.items()}, listed


def _futures(horizon: Horizon, name: str, place: str) -> list[int]:
    names = horizon.future_names
    if name and name not in names:
        raise InputError(f"{place}: the case has no future '{name}'. {suggest(name, names)} An empty cell means all.")
    return [names.index(name)] if name else list(range(len(names)))


def _foresight(model: Builder, totals: np.ndarray, futures: np.ndarray, place: str) -> str:
    more, less = (model.horizon.future_names[futures[at]] for at in (totals.argmax(), totals.argmin()))
    if model.case.economics.adaptive:
        reason = "nobody can tell them apart yet. Give both the same"
    else:
        reason = "one plan serves all futures. Give both the same, or set economics.adaptive = true"
    return f"{place}: builds more in the future '{more}' than in '{less}', but {reason}."


class _Decisions:
    def __init__(self, model: Builder) -> None:
        self._grid, self._given = model.grid, model.given
        self._known: dict[str, dict[str, dict[str, Decision]]] = {}
        for each in model.decisions:
            self._known.setdefault(each.asset, {}).setdefault(each.location, {})[each.option] = each

    def find(self, asset: str, location: str, option: str, place: str) -> Decision:
        if plain(asset) in ("tap_changer", "regulator") and any(
            row.is_existing for row in self._given.at(plain(asset), location)
        ):
            raise InputError(
                f"{place}: given.existing has the {asset} at '{location}' already. Remove one of the two rows."
            )
        locations = self._known[_match(asset, self._known, f"{place}: the case has no asset '{asset}'.")]
        if location not in locations:
            location = self._own_name(plain(asset), location, list(locations))
        options = locations[_match(location, locations, f"{place}: '{location}' is no candidate for {asset}.")]
        if not option and len(options) == 1:
            return next(iter(options.values()))
        return options[_match(option, options, f"{place}: {asset} at {location} has no option '{option}'.")]

    def _own_name(self, asset: str, alias: str, locations: list[str]) -> str:
        """A circuit's alias means that circuit, and for an asset of the whole branch the branch."""
        grid, names = self._grid, []
        with contextlib.suppress(InputError):
            names.append(grid.buses[grid.bus_index(alias, "")].name)
        with contextlib.suppress(InputError):
            index, at = grid.circuit_index(alias, "")
            names.append(grid.circuits[index][at if asset == "reinforcement" else 0].name)
        return next((name for name in names if name in locations), alias)


def _match(name: str, known: dict[str, dict] | dict[str, Decision], message: str) -> str:
    matches = [name] if name in known else [each for each in known if plain(each) == plain(name)]
    if len(matches) != 1:
        raise InputError(f"{message} {suggest(name, known)}")
    return matches[0]


def _period_index(horizon: Horizon, period: float, place: str) -> int:
    periods = horizon.tree.nodes.shape[1]
    if period not in range(1, periods + 1):
        raise InputError(f"{place}: there is no period {period}. Use a whole number from 1 to {periods}.")
    return int(period) - 1


def _check_quantity(quantity: float, total: float, most: float, is_integer: bool, place: str) -> None:
    if not quantity >= 0 or (is_integer and quantity != round(quantity)):
        raise InputError(f"{place}: the quantity {quantity:g} should be a {'whole ' * int(is_integer)}number from 0.")
    if total > most * (1 + 1e-9):
        raise InputError(f"{place}: builds {total:g}, but the case allows {most:g}. Lower it, or raise that limit.")
