"""Candidate sites, from a list, a table or a rule."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isclose
from typing import Generic, TypeVar

import numpy as np
from pydantic import ValidationError

from scenario_gen.reading.cells import plain_name
from scenario_gen.reading.tables import read_table
from stochplan.case.base import Sites, Table
from stochplan.case.problems import describe
from stochplan.errors import InputError, suggest
from stochplan.inputs.study import Inputs

Terms = TypeVar("Terms", bound=Table)


@dataclass(frozen=True)
class Site(Generic[Terms]):
    name: str
    bus: int
    terms: Terms


def find_buses(inputs: Inputs, sites: Sites, key: str) -> list[int]:
    """The buses that `sites` picks, each once."""
    grid = inputs.grid
    if sites.file:
        table = read_table(sites.file, ("bus",))
        named = [(name, table.place(row)) for row, name in enumerate(table.text("bus"))]
    else:
        named = [(name, key) for name in sites.buses or ()]
    buses: list[int] = []
    for name, place in named:
        if (bus := grid.bus_index(name, place)) in buses:
            raise InputError(f"{place}: bus '{name}' is listed twice, or coupled to one that is. Remove one.")
        buses.append(bus)
    if not (sites.file or sites.buses):
        loaded = {load.bus for load in grid.loads}
        buses = [
            bus
            for bus in inputs.feeders.order
            if inputs.feeders.parent[bus] >= 0
            and (bus in loaded or not sites.with_load)
            and (sites.voltage_kv is None or isclose(grid.buses[bus].voltage_kv, sites.voltage_kv, rel_tol=1e-5))
        ][:: sites.every]
    if not buses:
        levels = ", ".join(f"{kv:g}" for kv in sorted({bus.voltage_kv for bus in grid.buses}))
        raise InputError(f"{key}: picks no bus. List some, or widen the rule; the grid has {levels} kV.")
    return buses


def find_sites(
    inputs: Inputs,
    sites: Sites,
    at: Mapping[str, Terms],
    common: Table,
    kind: type[Terms],
    asset: str,
    given: Mapping[str, str] | None = None,
) -> list[Site[Terms]]:
    """The sites with their terms: the asset's, then those in its sites file, then those in its `at` table.

    A bus that is only `given`, with the place that names it, becomes a site where nothing more may be built.
    """
    buses = find_buses(inputs, sites, f"{asset}.sites")
    terms = {bus: {key: getattr(common, key) for key in kind.model_fields} for bus in buses}
    for bus, own in zip(buses, _terms_in_file(sites, kind), strict=False):
        terms[bus] |= own
    for name, place in (given or {}).items():
        if (bus := inputs.grid.bus_index(name, place)) not in terms:
            terms[bus] = {key: 0 if key.startswith("max_") else getattr(common, key) for key in kind.model_fields}
    for name, site in at.items():
        bus = inputs.grid.bus_index(name, f"{asset}.at")
        if bus not in terms:
            raise InputError(f"{asset}.at.{name}: this bus is no candidate. Add it to {asset}.sites.")
        terms[bus] |= site.model_dump(exclude_unset=True)
    return [Site(inputs.grid.buses[bus].name, bus, kind(**terms[bus])) for bus in terms]


def _terms_in_file(sites: Sites, kind: type[Table]) -> list[dict[str, float]]:
    if not sites.file:
        return []
    table = read_table(sites.file, ("bus",))
    for column in table.columns:
        if plain_name(column) not in ("bus", "note", *kind.model_fields):
            raise InputError(
                f"{table.path}: unknown column '{column}'. {suggest(column, [*kind.model_fields, 'note'])}"
            )
    columns = {key: table.numbers(key, allow_empty=True) for key in kind.model_fields if table.has(key)}
    rows, problems = [], []
    for row in range(len(table)):
        rows.append({key: float(values[row]) for key, values in columns.items() if not np.isnan(values[row])})
        try:
            kind(**rows[-1])
        except ValidationError as error:
            problems += describe(error, kind, table.place(row))
    if problems:
        raise InputError(*problems)
    return rows
