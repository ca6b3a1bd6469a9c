"""The user's own pandapower net with a plan applied. Whatever the plan and the case leave alone stays as it is."""

import math
from collections.abc import Mapping
from dataclasses import replace

from stochplan.grid.circuits import own_shunts_pu, share_of_current
from stochplan.grid.formats.from_pandapower import SWITCH_CODES
from stochplan.grid.formats.pandapower_document import Document
from stochplan.grid.formats.pandapower_files import Net, Row
from stochplan.grid.formats.to_pandapower import NetWriter, TapSetting, line_values, rounded
from stochplan.grid.formats.transformers import tapped_windings
from stochplan.grid.network import Branch, Circuit, Grid, Origin

TAP_KEYS = ("side", "neutral", "min", "max", "pos", "step_percent", "step_degree", "changer_type")
ENDS = {
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "switch": ("bus", "element"),
}
# They describe the equipment that is taken out, and a catalogue has none.
ZERO_SEQUENCE = ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km", "vk0_percent", "vkr0_percent")

Planned = list[tuple[Circuit, TapSetting | None]]
"""The circuits that come from one row, each with its changer if that moves."""


def planned_net_json(net: Net, before: Grid, after: Grid, taps: Mapping[int, TapSetting]) -> str:
    """`before` is the grid of this net, and `after` what the case and a plan make of it. `taps` are by branch."""
    editor = _Editor(net, after)
    by_row: dict[Origin, Planned] = {}
    for index, circuits in enumerate(after.circuits):
        for circuit in circuits:
            assert circuit.origin
            by_row.setdefault(circuit.origin._replace(winding=""), []).append((circuit, taps.get(index)))
    for origin, planned in by_row.items():
        editor.apply(origin, planned)
    editor.scale_loads(before)
    editor.set_source_voltages()
    for bus, (old_pu, new_pu) in enumerate(zip(own_shunts_pu(before), own_shunts_pu(after), strict=True)):
        editor.writer.add_shunt(bus, new_pu - old_pu)
    editor.writer.add_units()
    return editor.document.text()


class _Editor:
    def __init__(self, net: Net, grid: Grid) -> None:
        self._net, self._grid, self.document = net, grid, Document(net.entries())
        self._bus_of_row = {row: at for at, bus in enumerate(grid.buses) for row in bus.rows}
        self._bus_rows = {at: bus.rows[0] for at, bus in enumerate(grid.buses) if bus.rows}
        self.writer = NetWriter(self.document, grid, self._bus_rows, net.frequency_hz)
        self._buses_in_use = {each.bus for each in (*grid.loads, *grid.generators)}

    def apply(self, origin: Origin, planned: Planned) -> None:
        """Write the circuits of one row: into that row if it can hold them, and else into new ones."""
        has_new_changer = any(setting and not _is_own_changer(each.branch, setting) for each, setting in planned)
        if origin.table == "trafo" or (origin.table == "line" and not has_new_changer):
            self._edit(origin, planned)
        elif has_new_changer or any(each.entry or self._needs_star_bus(each.branch) for each, _ in planned):
            self._rebuild(origin, planned)
        else:
            for circuit, setting in planned:
                self._update(origin, _tap_cells(self._source_row(origin), circuit.branch, setting) if setting else {})

    def scale_loads(self, before: Grid) -> None:
        for old, new in zip(before.loads, self._grid.loads, strict=False):
            if old.origin and old.power_mva != new.power_mva:
                row, factor = self._source_row(old.origin), abs(new.power_mva / old.power_mva)
                columns = ("ps_mw", "qs_mvar") if old.origin.table == "ward" else ("scaling",)
                self._update(old.origin, rounded({column: row.get(column, 1.0) * factor for column in columns}))

    def set_source_voltages(self) -> None:
        voltage_pu = {row: each.voltage_pu for each in self._grid.sources for row in self._grid.buses[each.bus].rows}
        for kind in ("ext_grid", "gen"):
            for index, row in self._net.in_service(kind).items():
                if row["bus"] in voltage_pu and not math.isclose(voltage_pu[row["bus"]], row["vm_pu"]):
                    self.document.update(kind, index, {"vm_pu": voltage_pu[row["bus"]]})

    def _edit(self, origin: Origin, planned: Planned) -> None:
        """The row keeps its first circuit and those like it. Each of the others gets a copy of the row."""
        row, (first, setting) = self._source_row(origin), planned[0]
        own = [each for each, _ in planned if not each.is_added]
        kept = [each for each in own if (each.entry, each.branch.rating_pu) == (first.entry, first.branch.rating_pu)]
        units = 1 if len(own) > 1 or first.entry else row.get("parallel", 1)
        for circuit in (each for each, _ in planned if each not in kept):
            cells = self._cells(origin.table, row, circuit, setting, units) | {"name": circuit.name, "parallel": 1}
            index = self.document.add(origin.table, row | cells)
            self._copy_switches(circuit, own, origin.table, index)
        self._update(origin, self._cells(origin.table, row, first, setting, units))
        if len(kept) * units != row.get("parallel", 1):
            self._update(origin, {"parallel": len(kept)})
            for switch in (each.origin for each in first.switches if each.origin):
                self._update(switch, _shared_rating(self._source_row(switch), kept, own))

    def _cells(self, kind: str, row: Row, circuit: Circuit, setting: TapSetting | None, units: float) -> Row:
        """Those in which a circuit differs from a row. It stands for so many of the row's `units`."""
        branch, cells = circuit.branch, {}
        nameplate = replace(branch, rating_pu=branch.rating_pu / branch.usable_share / units)
        voltage_kv = self._grid.buses[branch.from_bus].voltage_kv
        if circuit.entry:
            cells = line_values(nameplate, voltage_kv, self._net.frequency_hz) if kind == "line" else _rated(nameplate)
            cells |= {"std_type": circuit.standard_type} | {key: None for key in ZERO_SEQUENCE if key in row}
            if "temperature_degree_celsius" in row and self._net.options.get("consider_line_temperature"):
                cells["temperature_degree_celsius"] = 20.0  # the plan takes an entry's resistance as it is given
        elif math.isfinite(branch.rating_pu):  # the case may have rated it
            if kind == "line":
                cells = {"max_i_ka": nameplate.rating_pu / (math.sqrt(3) * voltage_kv) / row.get("df", 1.0)}
            else:
                cells = {"df": nameplate.rating_pu * branch.windings_pu[1] / row["sn_mva"]}
            cells = rounded({key: value for key, value in cells.items() if not math.isclose(value, row.get(key, 1.0))})
        return cells | (_tap_cells(row, branch, setting) if setting else {})

    def _rebuild(self, origin: Origin, planned: Planned) -> None:
        """The row goes out of service, and lines or two-winding transformers take its place."""
        self._update(origin, {"closed" if origin.table == "switch" else "in_service": False})
        rows = (self._source_row(origin)[column] for column in ENDS[origin.table])
        ends = {self._bus_of_row[row]: row for row in rows if row in self._bus_of_row}
        for circuit, setting in planned:
            for bus in (circuit.branch.from_bus, circuit.branch.to_bus):
                if bus not in self._bus_rows:  # a star point
                    self.writer.add_bus(bus)
            kind, index = self.writer.add_circuit(
                setting.applied_to(circuit.branch) if setting else circuit.branch, ends
            )
            beside = [each for each, _ in planned if each.switches == circuit.switches]
            self._copy_switches(circuit, beside, kind, index)

    def _needs_star_bus(self, branch: Branch) -> bool:
        """Whether the plan puts something at the star point of three windings, which is no bus of the net."""
        stars = (bus for bus in (branch.from_bus, branch.to_bus) if not self._grid.buses[bus].rows)
        return any(bus in self._buses_in_use for bus in stars)

    def _copy_switches(self, circuit: Circuit, beside: list[Circuit], kind: str, index: int) -> None:
        for row in (self._source_row(each.origin) for each in circuit.switches if each.origin):
            own = {"et": SWITCH_CODES[kind], "element": index} | _shared_rating(row, [circuit], beside)
            self.document.add(
                "switch", row | own | ({"name": f"{row['name']} {circuit.name}"} if "name" in row else {})
            )

    def _source_row(self, origin: Origin) -> Row:
        return self._net.tables[origin.table][origin.row]

    def _update(self, origin: Origin, cells: Row) -> None:
        if cells:
            self.document.update(origin.table, origin.row, cells)


def _shared_rating(switch: Row, part: list[Circuit], whole: list[Circuit]) -> Row:
    """A switch of pandapower serves one row. Where a row is split, its rating is shared as the current is."""
    return rounded({"in_ka": switch["in_ka"] * share_of_current(part, whole)}) if "in_ka" in switch else {}


def _rated(transformer: Branch) -> Row:
    """The cells of a transformer's row that a catalogue's entry decides."""
    rating_mva, level = transformer.rating_pu * transformer.windings_pu[1], transformer.tapped_winding_pu**2
    leakage, core = transformer.impedance_pu / level * rating_mva, transformer.shunt_pu * level
    values = {"sn_mva": rating_mva, "vk_percent": abs(leakage) * 100, "vkr_percent": leakage.real * 100}
    return rounded(values | {"pfe_kw": core.real * 1000, "i0_percent": abs(core) / rating_mva * 100, "df": 1.0})


def _is_own_changer(branch: Branch, setting: TapSetting) -> bool:
    """Whether the changer that moves is the branch's own, or that of a parallel one with the same steps."""
    tap, moving = branch.tap, setting.changer
    if not tap or tap.at_to_bus != (branch.to_bus == setting.bus):
        return False
    is_alike = (tap.first_position, len(tap.turns)) == (moving.first_position, len(moving.turns))
    return is_alike and all(math.isclose(*pair, rel_tol=1e-9) for pair in zip(tap.turns, moving.turns, strict=True))


def _tap_cells(row: Row, branch: Branch, setting: TapSetting) -> Row:
    """A new changer becomes the row's first tap. One that is there stays in effect as the second."""
    changer = setting.changer
    moved = {"tap_pos": changer.first_position + setting.step, "oltc": True}
    if _is_own_changer(branch, setting):
        return moved | _complete_tap(row)
    cells: Row = {}
    if "tap2_side" in row:  # no third tap is possible, so the first goes into the rated voltages
        winding_kv, shift_rad = tapped_windings({key: cell for key, cell in row.items() if not key.startswith("tap2_")})
        cells = {"vn_hv_kv": winding_kv["hv"], "vn_lv_kv": winding_kv["lv"], "shift_degree": math.degrees(shift_rad)}
    elif "tap_side" in row:
        cells = {f"tap2_{key}": (row | _complete_tap(row)).get(f"tap_{key}") for key in TAP_KEYS}
    steps = len(changer.turns) - 1
    step = (changer.turns[-1] - changer.turns[0]) / steps
    cells |= {"tap_side": "lv" if branch.to_bus == setting.bus else "hv", "tap_changer_type": "Ratio"}
    cells |= {"tap_min": changer.first_position, "tap_max": changer.first_position + steps, "tap_step_degree": 0.0}
    neutral = changer.first_position + (1 - changer.turns[0]) / step
    return cells | moved | {"tap_neutral": round(neutral, 9) + 0.0, "tap_step_percent": round(step * 100, 10)}


def _complete_tap(row: Row) -> Row:
    """The cells without which pandapower would ignore the first tap."""
    is_typed = row.get("tap_changer_type") in ("Ratio", "Symmetrical", "Ideal")
    return {"tap_neutral": row.get("tap_neutral", 0)} | ({} if is_typed else {"tap_changer_type": "Ratio"})
