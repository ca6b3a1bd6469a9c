"""A grid as pandapower JSON.

Importing pandapower takes seconds, so the file is written directly. pandapower adds the tables that are left out.
"""

import json
import math
from typing import Any

from stochplan.grid.network import Branch, Grid, Unit

FORMAT_VERSION = "3.1.0"
FREQUENCY_HZ = 50.0
UNRATED = 99999.0
"""pandapower's own placeholder, in kA for lines and in MVA for transformers."""
TEXT = ("name", "type", "zone", "geo", "std_type", "tap_side", "tap_changer_type")
Row = dict[str, Any]


def grid_to_json(grid: Grid) -> str:
    """Text for `pandapower.from_json`, whose power flow equals ours. A line with a regulator becomes a transformer."""
    shunts = [bus.shunt_pu for bus in grid.buses]
    lines, transformers = [], []
    for branch in grid.branches:
        same_level = grid.buses[branch.from_bus].voltage_kv == grid.buses[branch.to_bus].voltage_kv
        if same_level and not (branch.is_transformer or branch.tap or branch.ratio != 1 or branch.shift_rad):
            lines.append(_line(grid, branch))
            continue
        if grid.buses[branch.from_bus].voltage_kv < grid.buses[branch.to_bus].voltage_kv:
            branch = branch.turned()
        row, rest = _transformer(grid, branch)
        transformers.append(_with_tap(grid, branch) if branch.tap else row)
        shunts[branch.from_bus] += rest / 2 / branch.ratio**2
        shunts[branch.to_bus] += rest / 2
    tables = {
        "bus": [_bus(grid, at) for at in range(len(grid.buses))],
        "line": lines,
        "trafo": transformers,
        "ext_grid": [
            {"name": grid.buses[each.bus].name, "bus": each.bus, "vm_pu": each.voltage_pu}
            | {"va_degree": math.degrees(each.angle_rad), "slack_weight": 1.0}
            for each in grid.sources
        ],
        "shunt": [
            {"name": bus.name, "bus": at, "p_mw": shunt.real, "q_mvar": -shunt.imag, "vn_kv": bus.voltage_kv}
            | {"step": 1.0, "max_step": 1.0, "step_dependency_table": False, "id_characteristic_table": None}
            for at, (bus, shunt) in enumerate(zip(grid.buses, shunts, strict=True))
            if shunt
        ],
        "load": [
            _unit(unit) | {f"const_{kind}_{power}_percent": 0.0 for kind in "zi" for power in "pq"}
            for unit in grid.loads
        ],
        "sgen": [_unit(unit) | {"current_source": True} for unit in grid.generators],
    }
    content = {kind: _table(rows) for kind, rows in tables.items() if rows}
    settings = {"name": grid.name, "f_hz": FREQUENCY_HZ, "sn_mva": 1.0}
    versions = {"version": FORMAT_VERSION, "format_version": FORMAT_VERSION}
    net = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": content | settings | versions}
    return json.dumps(net, indent=2) + "\n"


def _bus(grid: Grid, at: int) -> Row:
    bus = grid.buses[at]
    geo = None if bus.x is None or bus.y is None else json.dumps({"coordinates": [bus.x, bus.y], "type": "Point"})
    return {"name": bus.name, "vn_kv": bus.voltage_kv, "type": "b", "zone": None, "geo": geo}


def _line(grid: Grid, branch: Branch) -> Row:
    voltage_kv, length_km = grid.buses[branch.to_bus].voltage_kv, branch.length_km or 1.0
    ohm, siemens = branch.impedance_pu * voltage_kv**2 / length_km, branch.shunt_pu / voltage_kv**2 / length_km
    return {
        **{"name": branch.name, "std_type": None, "from_bus": branch.from_bus, "to_bus": branch.to_bus},
        **{"length_km": length_km, "r_ohm_per_km": ohm.real, "x_ohm_per_km": ohm.imag},
        **{"c_nf_per_km": siemens.imag / (2 * math.pi * FREQUENCY_HZ) * 1e9, "g_us_per_km": siemens.real * 1e6},
        "max_i_ka": min(branch.rating_pu / (math.sqrt(3) * voltage_kv), UNRATED),
        **{"df": 1.0, "parallel": 1, "type": None, "geo": None},
    }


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
        **{"name": branch.name, "std_type": None, "hv_bus": branch.from_bus, "lv_bus": branch.to_bus},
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
        **{"name": unit.name, "bus": unit.bus, "p_mw": power.real, "q_mvar": power.imag, "sn_mva": None},
        **{"scaling": scaling if scaled else 1.0, "type": "wye"},
    }


def _table(rows: list[Row]) -> dict[str, Any]:
    rows = [row | {"in_service": True} for row in rows]
    types = {column: _dtype(column, cell) for column, cell in rows[0].items()}
    convert: dict[str, Any] = {"object": lambda cell: cell, "bool": bool, "uint32": int, "float64": float}
    data = [[None if cell is None else convert[types[key]](cell) for key, cell in row.items()] for row in rows]
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": json.dumps({"columns": list(types), "index": list(range(len(rows))), "data": data}),
        "orient": "split",
        "dtype": types,
    }


def _dtype(column: str, cell: Any) -> str:
    if column in TEXT:
        return "object"
    if column.endswith("bus") or column == "parallel":
        return "uint32"
    return "bool" if isinstance(cell, bool) else "float64"
