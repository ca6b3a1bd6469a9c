"""From the rows of a plan to the columns of the first stage."""

from collections.abc import Iterable

import numpy as np

from stochplan.errors import InputError, suggest
from stochplan.model.builder import Builder
from stochplan.model.declarations import Decision
from stochplan.model.given import plain


def commit(model: Builder) -> None:
    """Make the plan build at least what `given.committed` lists."""
    rows = [(row.place, row.period, row.asset, row.location, row.option, row.quantity) for row in model.given.committed]
    variables = list(model.plan.variables.values())
    for column, quantity in read_quantities(model, rows)[0].items():
        variables[column].setlb(quantity)


def read_quantities(
    model: Builder, rows: Iterable[tuple[str, float, str, str, str, float]]
) -> tuple[dict[int, float], set[str]]:
    """What rows of (place, period, asset, location, option, quantity) build, by column, and the assets they list."""
    decisions, quantities = _Decisions(model), dict[int, float]()
    listed, problems = set(), []
    for place, period, asset, location, option, quantity in rows:
        try:
            decision = decisions.find(asset, location, option, place)
            at = _period_index(decision, period, place)
            variable, column = decision.variables[at], decision.columns[at]
            total, most = quantities.get(column, 0.0) + quantity, np.inf if variable.ub is None else variable.ub
            _check_quantity(quantity, total, most, variable.is_integer(), place)
            quantities[column] = min(total, most)
            listed.add(decision.asset)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return quantities, listed


class _Decisions:
    def __init__(self, model: Builder) -> None:
        self._grid = model.grid
        self._known: dict[str, dict[str, dict[str, Decision]]] = {}
        for each in model.decisions:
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
    matches = [name] if name in known else [each for each in known if plain(each) == plain(name)]
    if len(matches) != 1:
        raise InputError(f"{message} {suggest(name, known)}")
    return matches[0]


def _period_index(decision: Decision, period: float, place: str) -> int:
    if period not in range(1, len(decision.variables) + 1):
        raise InputError(
            f"{place}: there is no period {period}. Use a whole number from 1 to {len(decision.variables)}."
        )
    return int(period) - 1


def _check_quantity(quantity: float, total: float, most: float, is_integer: bool, place: str) -> None:
    if not quantity >= 0 or (is_integer and quantity != round(quantity)):
        raise InputError(f"{place}: the quantity {quantity:g} should be a {'whole ' * int(is_integer)}number from 0.")
    if total > most * (1 + 1e-9):
        raise InputError(f"{place}: builds {total:g}, but the case allows {most:g}. Lower it, or raise that limit.")
