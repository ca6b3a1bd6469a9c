"""A grid from two plain tables, buses.csv and lines.csv."""

import contextlib
import math
from pathlib import Path

import numpy as np

from scenario_gen.reading.cells import plain_name
from scenario_gen.reading.numerals import is_number
from scenario_gen.reading.tables import Table, read_table
from stochplan.errors import InputError, suggest
from stochplan.grid.formats.draft import Draft, check_size, choose_names
from stochplan.grid.network import Branch, Bus, Grid, Source, Unit

BUS_NUMBERS = (
    *("voltage_kv", "load_kw", "load_kvar", "generation_kw", "generation_kvar"),
    *("source_voltage_pu", "rating_kva", "shunt_kvar", "x", "y"),
)
LINE_NUMBERS = ("r_ohm", "x_ohm", "rating_a", "length_km", "c_nf", "frequency_hz", "rating_kva", "ratio")
POSITIVE = ("voltage_kv", "source_voltage_pu", "rating_kva", "rating_a", "frequency_hz", "ratio")
NOT_NEGATIVE = ("r_ohm", "length_km", "c_nf")
REQUIRED = ("voltage_kv", "r_ohm", "x_ohm")
YES = ("", "1", "1.0", "1,0", "true", "yes", "y", "closed", "wahr", "vrai", "verdadero", "verdadeiro", "ja")
NO = ("0", "0.0", "0,0", "false", "no", "n", "open", "falsch", "faux", "falso", "nein")


def table_files(path: Path) -> list[Path]:
    """The bus table and the line table, for their folder or the path of the bus table."""
    folder = path if path.is_dir() else path.parent
    present = {each.name.lower(): each for each in sorted(folder.iterdir())}
    return [present.get(name, folder / name) for name in ("buses.csv", "lines.csv")]


def read_grid_tables(path: Path) -> Grid:
    bus_file, line_file = table_files(path)
    if not (path.is_dir() or path.name.lower() == "buses.csv") or not (bus_file.exists() and line_file.exists()):
        raise InputError(f"{path}: a grid in tables is a folder with buses.csv and lines.csv. Give that folder.")
    buses = read_table(bus_file, ("bus", "voltage_kv"))
    lines = read_table(line_file, ("from_bus", "to_bus", "r_ohm", "x_ohm"))
    draft = Draft(bus_file.resolve().parent.name)
    check_size(draft.name, len(buses), len(lines))
    _add_buses(draft, buses)
    _add_lines(draft, lines)
    return draft.finish()


def _rows(draft: Draft, table: Table, numbers: tuple[str, ...], texts: tuple[str, ...]) -> list[dict[str, float]]:
    """The numbers of each row, without its empty cells."""
    known = (*numbers, *texts, "note")
    for column in (column for column in table.columns if plain_name(column) not in known):
        # Numbers or switch states under a wrong name would change the grid; words cannot.
        if any(is_number(cell) or cell.casefold() in NO for cell in table.text(column)):
            raise InputError(f"{table.path}: unknown column '{column}'. {suggest(column, known)} Rename or remove it.")
        draft.warn(f"the column '{column}' of {table.path.name} is not read.")
    columns = {key: table.numbers(key, allow_empty=key not in REQUIRED) for key in numbers if table.has(key)}
    for key, values in columns.items():
        wrong = values <= 0 if key in POSITIVE else (values < 0) & (key in NOT_NEGATIVE)
        if wrong.any():
            row = int(wrong.argmax())
            cure = "Correct it" if key in REQUIRED else "Correct it, or leave the cell empty"
            raise InputError(f"{table.place(row)}: {key} cannot be {values[row]:g}. {cure}.")
    return [
        {key: float(values[row]) for key, values in columns.items() if not np.isnan(values[row])}
        for row in range(len(table))
    ]


def _add_buses(draft: Draft, table: Table) -> None:
    seen: set[str] = set()
    for at, (name, row) in enumerate(zip(table.text("bus"), _rows(draft, table, BUS_NUMBERS, ("bus",)), strict=True)):
        if not name or name in seen:
            raise InputError(f"{table.place(at)}: the bus name '{name}' is empty or taken. Give each bus its own.")
        seen.add(name)
        rating_mva, is_source = row.get("rating_kva", math.inf) / 1000, "source_voltage_pu" in row
        shunt = 1j * row.get("shunt_kvar", 0.0) / 1000
        bus_rating = math.inf if is_source else rating_mva
        draft.buses.append(Bus(name, row["voltage_kv"], (), row.get("x"), row.get("y"), shunt, bus_rating))
        if is_source:
            draft.sources.append(Source(at, row["source_voltage_pu"], rating_mva=rating_mva))
        for kind, units in (("load", draft.loads), ("generation", draft.generators)):
            if power := complex(row.get(f"{kind}_kw", 0.0), row.get(f"{kind}_kvar", 0.0)) / 1000:
                units.append(Unit(name, at, power, power))


def _add_lines(draft: Draft, table: Table) -> None:
    rows = _rows(draft, table, LINE_NUMBERS, ("name", "from_bus", "to_bus", "in_service"))
    position = {bus.name: at for at, bus in enumerate(draft.buses)}
    ends = list(zip(table.text("from_bus"), table.text("to_bus"), strict=True))
    given, states = (table.text(key) if table.has(key) else [""] * len(table) for key in ("name", "in_service"))
    routes = ["-".join(pair) for pair in ends]
    names = choose_names([name or route for name, route in zip(given, routes, strict=True)], routes)
    for at, row in enumerate(rows):
        for bus in ends[at]:
            if bus not in position:
                raise InputError(f"{table.place(at)}: buses.csv has no bus '{bus}'. {suggest(bus, position)}")
        if states[at].casefold() not in YES + NO:
            raise InputError(f"{table.place(at)}: in_service is '{states[at]}'. Write 1 or 0.")
        start, end = (position[bus] for bus in ends[at])
        in_service = states[at].casefold() in YES
        # A row that is out of service may be unfinished, and is then no tie.
        with contextlib.nullcontext() if in_service else contextlib.suppress(InputError):
            draft.add_branch(_branch(draft, row, names[at], start, end, table.place(at)), in_service)


def _branch(
    draft: Draft, row: dict[str, float], names: tuple[str, tuple[str, ...]], start: int, end: int, place: str
) -> Branch:
    from_kv, to_kv = draft.buses[start].voltage_kv, draft.buses[end].voltage_kv
    is_transformer = "rating_kva" in row or "ratio" in row
    if start == end:
        raise InputError(f"{place}: both ends are at the same bus. Correct one.")
    if from_kv != to_kv and not is_transformer:
        raise InputError(
            f"{place}: joins {from_kv:g} kV to {to_kv:g} kV. Correct voltage_kv in buses.csv, or give this "
            "transformer a rating_kva, with r_ohm and x_ohm as seen from to_bus."
        )
    if "rating_kva" in row and "rating_a" in row:
        raise InputError(f"{place}: has two ratings. Keep rating_a for a line, or rating_kva for a transformer.")
    return Branch(
        names[0],
        start,
        end,
        impedance_pu=complex(row["r_ohm"], row["x_ohm"]) / to_kv**2,
        shunt_pu=2j * math.pi * row.get("frequency_hz", 50.0) * row.get("c_nf", 0.0) / 1e9 * to_kv**2,
        ratio=row.get("ratio", 1.0),
        rating_pu=row.get("rating_kva", row.get("rating_a", math.inf) * math.sqrt(3) * to_kv) / 1000,
        is_transformer=is_transformer,
        length_km=row.get("length_km"),
        aliases=names[1],
    )
