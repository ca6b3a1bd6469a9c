"""What exists already and what is decided: tables in the form of `plan.csv`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from scenario_gen.reading.tables import read_table
from scenario_gen.words import counted
from stochplan.case.asset_kinds import AT_SITES, NOT_BUILT, ON_BRANCHES, TABLE_OF
from stochplan.case.economics import MAX_PERIODS
from stochplan.case.given import Given as GivenTable
from stochplan.errors import InputError, suggest
from stochplan.grid.circuits import NUMBERED
from stochplan.grid.network import Grid

PLAN_COLUMNS = ("period", "asset", "location", "option", "quantity")


def read_plan(path: Path) -> pd.DataFrame:
    """A plan file's five columns and `future`, indexed by the place of each row."""
    table = read_table(path, PLAN_COLUMNS)
    columns = {
        name: table.numbers(name) if name in ("period", "quantity") else table.text(name) for name in PLAN_COLUMNS
    }
    plan = pd.DataFrame(columns, index=[table.place(row) for row in range(len(table))])
    return plan.assign(future=table.text("future") if table.has("future") else "")


def plain(text: str) -> str:
    """A name without the case and the spaces that typing changes."""
    return "".join(text.casefold().split())


@dataclass(frozen=True)
class Row:
    place: str
    file: int
    is_existing: bool
    period: float
    asset: str
    location: str
    option: str
    quantity: float
    future: str

    def size(self, unit: str) -> float | None:
        """The quantity in `unit`, for an option such as `kW` or `250 kW`. None if the option is in another."""
        option = plain(self.option)
        if not option.endswith(unit.casefold()):
            return None
        try:
            return self.quantity * float(option.removesuffix(unit.casefold()) or 1)
        except ValueError:
            return None


class Given:
    """Each part of the model takes the existing rows that are its own. What none takes is an error."""

    def __init__(self, table: GivenTable, grid: Grid, warn: Callable[[str], None]) -> None:
        self.rows: list[Row] = []
        self._taken: set[Row] = set()
        self._options: dict[tuple[str, str], list[str]] = {}
        files = [(path, True) for path in table.existing] + [(path, False) for path in table.committed]
        for number, (path, is_existing) in enumerate(files):
            plan = _built_rows(path, table.built_periods, warn) if is_existing else read_plan(path)
            for place, (period, asset, location, option, quantity, future) in plan.iterrows():
                if not quantity >= 0:
                    raise InputError(f"{place}: the quantity {quantity:g} should be a number from 0.")
                if plain(asset) not in (*TABLE_OF, *NOT_BUILT):
                    raise InputError(f"{place}: there is no asset '{asset}'. {suggest(asset, TABLE_OF)}")
                if is_existing and future:
                    raise InputError(
                        f"{place}: what exists cannot depend on the future '{future}'. Keep the rows that were built, "
                        "and empty their future."
                    )
                if quantity and plain(asset) not in NOT_BUILT:
                    what = plain(asset), _own_name(grid, plain(asset), location, str(place)), option
                    self.rows.append(Row(str(place), number, is_existing, period, *what, quantity, future))

    @property
    def committed(self) -> list[Row]:
        return [row for row in self.rows if not row.is_existing]

    def at(self, asset: str, location: str) -> list[Row]:
        """The existing and the committed rows."""
        return [row for row in self.rows if (row.asset, row.location) == (asset, location)]

    def locations(self, *assets: str) -> dict[str, str]:
        """Where these assets exist or are committed, each with the place of a row that says so."""
        return {row.location: row.place for row in self.rows if row.asset in assets}

    def take(self, rows: list[Row]) -> list[Row]:
        """The existing ones among these rows, which now count as used."""
        existing = [row for row in rows if row.is_existing]
        self._taken.update(existing)
        return existing

    def count(self, asset: str, location: str, option: str = "", is_only: bool = True) -> tuple[float, float]:
        """How many of an option exist, and how many exist or are committed. The only option need not be named."""
        self._options.setdefault((asset, location), []).extend([option] * bool(option))
        names = (plain(option), "") if is_only else (plain(option),)
        rows = [row for row in self.at(asset, location) if plain(row.option) in names]
        for row in rows:
            if row.quantity != round(row.quantity):
                raise InputError(f"{row.place}: the quantity {row.quantity:g} should be a whole number.")
        return sum(row.quantity for row in self.take(rows)), sum(row.quantity for row in rows)

    def size(self, asset: str, location: str, unit: str, unnamed: float | None = None) -> tuple[float, float]:
        """The same in a unit such as `kW`. A row without an option counts in units of `unnamed`."""
        sizes = {
            row: row.quantity * unnamed if unnamed and not row.option else row.size(unit)
            for row in self.at(asset, location)
        }
        known = {row: size for row, size in sizes.items() if size is not None}
        return sum(known[row] for row in self.take(list(known))), sum(known.values())

    def replacements(self, asset: str, location: str) -> list[Row]:
        """For equipment that is replaced as a whole: the last existing row of each file."""
        rows = sorted(self.take(self.at(asset, location)), key=lambda row: (row.file, row.period))
        return list({row.file: row for row in rows}.values())

    def require_all_taken(self) -> None:
        problems = [
            f"{row.place}: the case cannot take the {row.asset} {f'{row.option!r} ' * bool(row.option)}at "
            f"'{row.location}' as existing. Describe it in [{TABLE_OF[row.asset]}], or correct the row."
            + (f" {suggest(row.option, known)}" if (known := self._options.get((row.asset, row.location))) else "")
            for row in self.rows
            if row.is_existing and row not in self._taken
        ]
        if problems:
            raise InputError(*problems[:20])


def _built_rows(path: Path, built_periods: int | str | None, warn: Callable[[str], None]) -> pd.DataFrame:
    """The rows of an earlier plan that exist. A plan also lists what it would build later."""
    plan = read_plan(path)
    if isinstance(built_periods, str):
        return plan
    is_later = plan["period"] > (1 if built_periods is None else built_periods)
    later = plan[is_later & (plan["quantity"] != 0) & ~plan["asset"].map(plain).isin(NOT_BUILT)]
    if built_periods is None and len(later):
        cure = 'Set given.built_periods to the last period that is built, or to "all".'
        if (last := later["period"].max()) > MAX_PERIODS:
            raise InputError(
                f"{later['period'].idxmax()}: {last:g} is no period of a plan, so it may be built or not. {cure}"
            )
        warn(
            f"{path.name}: only period 1 counts as built, which leaves {counted(len(later), 'row')} still to be "
            f"bought. {cure}"
        )
    return plan[~is_later]


def _circuit_name(grid: Grid, location: str, place: str) -> str:
    """One such as `L #2` may be a circuit that an earlier file adds, which the grid does not have yet."""
    try:
        index, at = grid.circuit_index(location, place)
    except InputError:
        if numbered := NUMBERED.fullmatch(location):
            return f"{_circuit_name(grid, numbered[1], place)} #{numbered[2]}"
        raise
    return grid.circuits[index][at].name


def _own_name(grid: Grid, asset: str, location: str, place: str) -> str:
    if asset == "reinforcement":
        return _circuit_name(grid, location, place)
    if asset in ON_BRANCHES:
        return grid.branches[grid.branch_index(location, place)].name
    try:
        return grid.buses[grid.bus_index(location, place)].name
    except InputError:
        if asset in AT_SITES:
            return location
        raise
