"""MATPOWER case files."""

import math
import re
from pathlib import Path

import numpy as np

from scenario_gen.reading.text import read_text
from scenario_gen.words import listed
from stochplan.errors import InputError
from stochplan.grid.formats.draft import Draft, check_size, choose_names
from stochplan.grid.formats.matlab import calculate, statements, subscripts
from stochplan.grid.network import Branch, Bus, Grid, Source, Unit

# What MATPOWER's index functions return, in order: the names, and their column numbers.
INDEX_FUNCTIONS = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        (1, 2, 3, 4, *range(1, 18)),
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX "
        "MU_ANGMIN MU_ANGMAX",
        (*range(1, 12), *range(14, 20), 12, 13, 20, 21),
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 QC1MIN QC1MAX "
        "QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        (*range(1, 11), *range(22, 26), *range(11, 22)),
    ),
}
COLUMNS_NEEDED = {"baseMVA": 1, "bus": 10, "gen": 8, "branch": 11}
NOT_ELECTRICAL = ("version", "gencost", "areas", "bus_name", "gentype", "genfuel")
ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*([({][^=]*[)}])?\s*=(?!=)(.*)", re.DOTALL)
PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4


def read_matpower(path: Path) -> Grid:
    script = _Script(path)
    base_mva, buses, generators, branches = (script.table(name) for name in COLUMNS_NEEDED)
    if base_mva.size != 1 or not base_mva.item() > 0:
        raise InputError(f"{path}: baseMVA must be one number above 0. Correct it.")
    draft = Draft(path.name)
    check_size(draft.name, len(buses), len(branches))
    if script.unread:
        draft.warn(f"tables outside MATPOWER's power flow are not read: {listed(dict.fromkeys(script.unread))}.")
    position = _add_buses(draft, buses, script.bus_names)
    for table, ends in (("gen", generators[:, :1]), ("branch", branches[:, :2])):
        for row, column in np.argwhere(~np.isin(ends, buses[:, 0]))[:1]:
            raise InputError(f"{path}: row {row + 1} of {table} is at bus {ends[row, column]:.12g}. Add that bus.")
    _add_generators(draft, generators, {row[0]: row for row in buses.tolist()}, position)
    _add_branches(draft, branches, base_mva.item(), position)
    return draft.finish()


class _Script:
    """The values that a case file assigns."""

    def __init__(self, path: Path) -> None:
        self.path, self.case = path, "mpc"
        self.values: dict[str, np.ndarray] = {}
        self.bus_names: list[str] = []
        self.unread: list[str] = []
        for line, code, strings in statements(read_text(path)):
            if code == "return":
                break
            try:
                self._follow(code, strings)
            except (ValueError, RecursionError) as error:
                shown = " ".join(code.split())
                raise InputError(
                    f"{path}, line {line}: cannot follow `{shown[:60]}{'...' * (len(shown) > 60)}`: {error}. "
                    "Correct it, or load the case in MATPOWER and write it again with savecase."
                ) from None

    def table(self, name: str) -> np.ndarray:
        table, needed = self.values.get(f"{self.case}.{name}"), COLUMNS_NEEDED[name]
        if table is None or (table.size and table.shape[1] < needed):
            raise InputError(
                f"{self.path}: needs {self.case}.{name} with at least {needed} columns, as in MATPOWER's format 2."
            )
        table = table[:, :needed] if table.size else np.zeros((0, needed))
        for row, column in np.argwhere(np.isnan(table))[:1]:
            raise InputError(f"{self.path}: row {row + 1}, column {column + 1} of {name} is no number. Correct it.")
        return table

    def _follow(self, code: str, strings: list[str]) -> None:
        if header := re.fullmatch(r"function\s+(\w+)\s*=\s*\w+\s*(\(\s*\))?", code):
            self.case = header[1]
        elif code == "define_constants":
            for names, numbers in INDEX_FUNCTIONS.values():
                self._name_columns(names, numbers)
        elif call := re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)\s*(\(\s*\))?", code):
            self._name_columns(call[1], INDEX_FUNCTIONS.get(call[2], ("", ()))[1])
        elif assignment := ASSIGNMENT.fullmatch(code):
            self._assign(assignment[1], assignment[2], assignment[3], strings)
        elif not re.fullmatch(r"end|endfunction|clc|(disp|fprintf|warning)\s*\(.*\)", code):
            raise ValueError("only assignments are supported")

    def _name_columns(self, names: str, numbers: tuple[int, ...]) -> None:
        for name, number in zip(names.replace(",", " ").split(), numbers, strict=False):
            self.values[name] = np.array([[float(number)]])

    def _assign(self, name: str, index: str | None, code: str, strings: list[str]) -> None:
        owner, _, field = name.partition(".")
        if owner == self.case and field == "bus_name" and not index:
            self.bus_names = [each.strip() for each in strings]
        if owner == self.case and field == "dcline" and re.search(r"\d", code):
            raise ValueError("DC lines are not modelled")
        if owner == self.case and field and field not in (*COLUMNS_NEEDED, *NOT_ELECTRICAL):
            self.unread.append(name)
        try:
            if name == self.case:
                raise ValueError("it replaces the whole case")
            value = calculate(code, self.values)
            if not index:
                self.values[name] = value
            elif name in self.values:
                self._assign_cells(self.values[name], index, value)
            else:
                raise ValueError(f"{name} has no value yet")
        except ValueError:
            if owner == self.case and field.partition(".")[0] in ("", *COLUMNS_NEEDED):
                raise
            self.values.pop(name, None)  # it matters only if the tables come to depend on it

    def _assign_cells(self, matrix: np.ndarray, index: str, value: np.ndarray) -> None:
        cells = subscripts(index, matrix, self.values)
        shape = matrix[cells].shape
        if value.size != 1 and value.squeeze().shape != matrix[cells].squeeze().shape:
            raise ValueError("its two sides differ in size")
        matrix[cells] = value if value.size == 1 else value.reshape(shape)


def _add_buses(draft: Draft, table: np.ndarray, names: list[str]) -> dict[float, int]:
    numbers, counts = np.unique(table[:, 0], return_counts=True)
    if (counts > 1).any():
        raise InputError(f"{draft.name}: bus {numbers[counts.argmax()]:.12g} has two rows. Remove one.")
    if (table[:, 9] == 0).any():
        draft.warn("buses without a baseKV are taken as 1 kV, so their currents in amperes mean nothing.")
    ids = [f"{number:.15g}" for number in table[:, 0]]
    chosen = choose_names(names if len(names) == len(ids) else ids, ids)
    position = {}
    for (name, aliases), row in zip(chosen, table.tolist(), strict=True):
        if row[1] == ISOLATED:
            continue
        position[row[0]] = bus = len(draft.buses)
        draft.buses.append(Bus(name, row[9] or 1.0, aliases, shunt_pu=complex(row[4], row[5])))
        if power := complex(row[2], row[3]):
            draft.loads.append(Unit(name, bus, power, power))
    return position


def _add_generators(
    draft: Draft, table: np.ndarray, buses: dict[float, list[float]], position: dict[float, int]
) -> None:
    """Add the sources and the generators, by MATPOWER's rule that a bus holds a voltage only while a generator is on.

    If that leaves no reference bus, the first bus of type 2 becomes it.
    """
    live = {number for number, *_, status in table.tolist() if status > 0}
    kinds = {number: row[1] if number in live else PQ for number, row in buses.items()}
    # Files of feeders often list no generator for their only source.
    unlisted = {number: row[7] for number, row in buses.items() if row[1] == REFERENCE and number not in table[:, 0]}
    source_pu = {} if REFERENCE in kinds.values() else unlisted
    if not source_pu and REFERENCE not in kinds.values() and PV in kinds.values():
        kinds[next(number for number, kind in kinds.items() if kind == PV)] = REFERENCE
    for count, (number, p_mw, q_mvar, _, _, setpoint_pu, _, status) in enumerate(table.tolist(), 1):
        if status <= 0 or number not in position:
            continue
        kind, power = kinds[number], complex(p_mw, q_mvar)
        if kind == REFERENCE:
            source_pu[number] = setpoint_pu
        elif kind == PV or power:
            if kind == PV:
                draft.setpoints_pu[len(draft.generators)] = setpoint_pu
            draft.generators.append(Unit(f"gen {count}", position[number], power, power))
    for number, voltage_pu in source_pu.items():
        draft.sources.append(Source(position[number], voltage_pu, math.radians(buses[number][8])))


def _add_branches(draft: Draft, table: np.ndarray, base_mva: float, position: dict[float, int]) -> None:
    for start, end, r, x, b, rating_mva, _, _, tap, shift_degree, status in table.tolist():
        if start in position and end in position:
            near, far = draft.buses[position[start]], draft.buses[position[end]]
            branch = Branch(
                f"{near.name}-{far.name}",
                position[start],
                position[end],
                impedance_pu=complex(r, x) / base_mva,
                shunt_pu=1j * b * base_mva,
                ratio=tap or 1.0,
                shift_rad=math.radians(shift_degree),
                rating_pu=rating_mva,
                is_transformer=tap not in (0, 1) or bool(shift_degree) or near.voltage_kv != far.voltage_kv,
            )
            draft.add_branch(branch, in_service=bool(status))
