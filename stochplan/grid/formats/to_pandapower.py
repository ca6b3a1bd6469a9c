"""A grid as pandapower JSON.

Importing pandapower takes seconds, so the file is written directly. pandapower adds the tables that are left out.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from stochplan.grid.circuits import own_shunts_pu
from stochplan.grid.formats.pandapower_document import Document
from stochplan.grid.network import Branch, Grid, TapChanger, Unit

FORMAT_VERSION = "3.1.0"
FREQUENCY_HZ = 50.0
UNRATED = 99999.0
"""pandapower's own placeholder, in kA for lines and in MVA for transformers."""
Row = dict[str, Any]


class TapSetting(NamedTuple):
    """A changer that moves, and where it stands."""

    changer: TapChanger
    bus: int
    """The end of the branch whose winding it taps."""
    step: int
    """An index into its `turns`."""

    def applied_to(self, branch: Branch) -> Branch:
        return replace(branch, tap=replace(self.changer, at_to_bus=branch.to_bus == self.bus)).tapped(self.step)


class NetWriter:
    """Adds elements of a grid to a net. `bus_rows` has the net's index for each of the grid's buses."""

    def __init__(self, document: Document, grid: Grid, bus_rows: dict[int, int], frequency_hz: float) -> None:
        self._document, self._grid, self._bus_rows, self._frequency_hz = document, grid, bus_rows, frequency_hz

    def add_bus(self, bus: int) -> None:
        self._bus_rows[bus] = self._add("bus", _bus(self._grid, bus))

    def add_circuit(
        self, branch: Branch, ends: dict[int, int] | None = None, in_service: bool = True
    ) -> tuple[str, int]:
        """Returns its table and index. A line with a regulator becomes a transformer.

        `ends` overrides `bus_rows`, for a circuit at one of several coupled buses.
        """
        grid = self._grid
        rows = {bus: self._bus_rows[bus] for bus in (branch.from_bus, branch.to_bus)} | (ends or {})
        from_kv, to_kv = grid.buses[branch.from_bus].voltage_kv, grid.buses[branch.to_bus].voltage_kv
        if from_kv == to_kv and not (branch.is_transformer or branch.tap or branch.ratio != 1 or branch.shift_rad):
            row = {
                "name": branch.name,
                "std_type": None,
                "from_bus": rows[branch.from_bus],
                "to_bus": rows[branch.to_bus],
            }
            row |= line_values(branch, to_kv, self._frequency_hz) | {"parallel": 1, "type": None, "geo": None}
            return "line", self._add("line", row, in_service)
        branch = branch.turned() if from_kv < to_kv else branch
        row, rest = _transformer(grid, branch)
        if in_service:
            self.add_shunt(branch.from_bus, rest / 2 / branch.ratio**2)
            self.add_shunt(branch.to_bus, rest / 2)
        row = _with_tap(grid, branch) if branch.tap else row
        return "trafo", self._add(
            "trafo", row | {"hv_bus": rows[branch.from_bus], "lv_bus": rows[branch.to_bus]}, in_service
        )

    def add_shunt(self, bus: int, admittance_pu: complex) -> None:
        if abs(admittance_pu) > 1e-12:
            own = self._grid.buses[bus]
            row = {"name": own.name, "bus": self._bus_rows[bus], "vn_kv": own.voltage_kv}
            row |= {"p_mw": admittance_pu.real, "q_mvar": -admittance_pu.imag, "step": 1.0, "max_step": 1.0}
            self._add("shunt", row | {"step_dependency_table": False, "id_characteristic_table": None})

    def add_units(self) -> None:
        """The loads and generators that come from no row of a net."""
        constant_power = {f"const_{kind}_{power}_percent": 0.0 for kind in "zi" for power in "pq"}
        for kind, units, more in (
            ("load", self._grid.loads, constant_power),
            ("sgen", self._grid.generators, {"current_source": True}),
        ):
            for unit in (each for each in units if each.origin is None):
                self._add(kind, _unit(unit) | more | {"bus": self._bus_rows[unit.bus]})

    def _add(self, kind: str, row: Row, in_service: bool = True) -> int:
        return self._document.add(kind, row | {"in_service": in_service})


def grid_to_json(grid: Grid, taps: Mapping[int, TapSetting] | None = None) -> str:
    """Text for `pandapower.from_json`, whose power flow equals ours. Open ties are out of service.

    `taps` are by branch.
    """
    settings = {"name": grid.name, "f_hz": FREQUENCY_HZ, "sn_mva": 1.0}
    document = Document(settings | {"version": FORMAT_VERSION, "format_version": FORMAT_VERSION})
    loads, generators = (tuple(replace(each, origin=None) for each in own) for own in (grid.loads, grid.generators))
    writer = NetWriter(document, replace(grid, loads=loads, generators=generators), {}, FREQUENCY_HZ)
    for bus, shunt_pu in enumerate(own_shunts_pu(grid)):
        writer.add_bus(bus)
        writer.add_shunt(bus, shunt_pu)
    for index, circuits in enumerate(grid.circuits):
        for each in circuits:
            writer.add_circuit(taps[index].applied_to(each.branch) if taps and index in taps else each.branch)
    for each in grid.open_ties:
        writer.add_circuit(each.branch, in_service=False)
    for source in grid.sources:
        row = {"name": grid.buses[source.bus].name, "bus": source.bus, "vm_pu": source.voltage_pu}
        row |= {"va_degree": math.degrees(source.angle_rad), "slack_weight": 1.0, "in_service": True}
        document.add("ext_grid", row)
    writer.add_units()
    return document.text()


def _bus(grid: Grid, at: int) -> Row:
    bus = grid.buses[at]
    geo = None if bus.x is None or bus.y is None else json.dumps({"coordinates": [bus.x, bus.y], "type": "Point"})
    return {"name": bus.name, "vn_kv": bus.voltage_kv, "type": "b", "zone": None, "geo": geo}


def line_values(branch: Branch, voltage_kv: float, frequency_hz: float) -> Row:
    """The cells of a line's row that describe its conductor."""
    length_km = branch.length_km or 1.0
    ohm, siemens = branch.impedance_pu * voltage_kv**2 / length_km, branch.shunt_pu / voltage_kv**2 / length_km
    values = {
        **{"r_ohm_per_km": ohm.real, "x_ohm_per_km": ohm.imag},
        **{"c_nf_per_km": siemens.imag / (2 * math.pi * frequency_hz) * 1e9, "g_us_per_km": siemens.real * 1e6},
        "max_i_ka": min(branch.rating_pu / (math.sqrt(3) * voltage_kv), UNRATED),
    }
    return {"length_km": length_km, **rounded(values), "df": 1.0}


def rounded(values: dict[str, float]) -> Row:
    """Without the last digits, which only the way through per unit has changed."""
    return {column: float(f"{value:.12g}") for column, value in values.items()}


def _transformer(grid: Grid, branch: Branch) -> tuple[Row, complex]:
    """The row, and the part of the branch's shunt that no magnetising current can stand for."""
    winding_pu = branch.windings_pu[1]
    series, shunt = branch.impedance_pu / winding_pu**2, branch.shunt_pu * winding_pu**2
    rating_mva = min(branch.rating_pu * winding_pu, UNRATED)
    # pandapower takes the T model.
    factor = 1 + series * shunt / 4
    leakage, core, rest = series / factor, shunt * factor, 0j
    if core.imag > 1e-12 or core.real < 0:
        leakage, core, rest = series, 0j, branch.shunt_pu
    row = {
        **{"name": branch.name, "std_type": None},
        "sn_mva": rating_mva,
        "vn_hv_kv": grid.buses[branch.from_bus].voltage_kv * branch.ratio * winding_pu,
        "vn_lv_kv": grid.buses[branch.to_bus].voltage_kv * winding_pu,
        "vk_percent": math.copysign(abs(leakage), leakage.imag) * rating_mva * 100,
        "vkr_percent": leakage.real * rating_mva * 100,
        **{"pfe_kw": core.real * 1000, "i0_percent": abs(core) / rating_mva * 100},
        **{"shift_degree": math.degrees(branch.shift_rad), "parallel": 1, "df": 1.0},
        **dict.fromkeys(f"tap_{key}" for key in ("side", "neutral", "min", "max", "pos", "changer_type")),
        **dict.fromkeys(("tap_step_percent", "tap_step_degree", "id_characteristic_table")),
        **{"tap_dependency_table": False, "oltc": False},
    }
    return row, rest


def _with_tap(grid: Grid, branch: Branch) -> Row:
    """The row of a transformer whose rated voltages are those of its neutral position."""
    tap = branch.tap
    assert tap
    steps, nearest = len(tap.turns) - 1, min(range(len(tap.turns)), key=lambda index: abs(tap.turns[index] - 1))
    # Steps at an angle are not quite even. Their mean keeps the present position exact.
    step = (tap.turns[-1] - tap.turns[0]) / steps
    position = round(tap.first_position + nearest + (1 - tap.turns[nearest]) / step, 9)
    neutral_turns = 1 + (tap.neutral_position - position) * step
    return _transformer(grid, branch.rewound(neutral_turns))[0] | {
        **{"tap_side": "lv" if tap.at_to_bus else "hv", "tap_changer_type": "Ratio", "oltc": tap.is_on_load},
        **{"tap_min": tap.first_position, "tap_max": tap.first_position + steps},
        **{"tap_neutral": tap.neutral_position, "tap_pos": position},
        **{"tap_step_percent": round(step / neutral_turns * 100, 10), "tap_step_degree": 0.0},
    }


def _unit(unit: Unit) -> Row:
    """A unit that the source only scales keeps its rated power."""
    scaling = abs(unit.power_mva) / abs(unit.rated_mva) if unit.rated_mva else 1.0
    scaled = abs(unit.rated_mva * scaling - unit.power_mva) < 1e-12
    power = unit.rated_mva if scaled else unit.power_mva
    return {
        **{"name": unit.name, "p_mw": power.real, "q_mvar": power.imag, "sn_mva": None},
        **{"scaling": scaling if scaled else 1.0, "type": "wye"},
    }
