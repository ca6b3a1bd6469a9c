"""A pandapower network as a grid. Every element in service is converted, or refused by name."""

import contextlib
import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from scenario_gen.words import listed
from stochplan.errors import InputError
from stochplan.grid.formats.draft import PLACEHOLDER_A, Draft, check_size, choose_names, equal_units
from stochplan.grid.formats.pandapower_files import Net, Row
from stochplan.grid.formats.simbench_profiles import attach_profiles
from stochplan.grid.formats.transformers import has_doubtful_tap, star_windings, two_winding, usable_share
from stochplan.grid.network import Branch, Bus, Circuit, Origin, Source, Switch, Unit

UNSUPPORTED = ("xward", "dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
# pandapower's own ratio of resistance to reactance for a switch with an impedance.
SWITCH_RX_RATIO = 2.0
# The values of saved options that change the result in a way that we do not model, and the elements that they act on.
REFUSED_OPTIONS = {
    "trafo3w_losses": ("star", "trafo3w"),
    "trafo_loading": ("power", "trafo trafo3w"),
    "enforce_q_lims": (True, "gen"),
    "enforce_p_lims": (True, "gen sgen"),
    "distributed_slack": (True, "gen"),
    "tdpf": (True, "line"),
}
RESISTANCE_RISE_PER_K = 4e-3
SWITCH_CODES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
# What a row with a missing or a wrong value raises.
BAD_ROW = (KeyError, ValueError, TypeError, ArithmeticError)


def convert_net(net: Net, name: str) -> Draft:
    return _Converter(net, name).convert()


class _Converter:
    def __init__(self, net: Net, name: str) -> None:
        self.net, self.draft = net, Draft(name)
        self.position: dict[Any, int] = {}
        self.problems: list[str] = []
        self._has_angles = bool(net.options.get("calculate_voltage_angles", True))
        self._has_temperatures = bool(net.options.get("consider_line_temperature"))
        self._switches: dict[tuple[Any, Any], dict[Any, Row]] = {}
        for index, row in net.tables.get("switch", {}).items():
            self._switches.setdefault((row.get("et"), row.get("element")), {})[index] = row

    def convert(self) -> Draft:
        tables = self.net.tables
        check_size(self.draft.name, len(tables.get("bus", ())), len(tables.get("line", ())))
        self._buses()
        self._check_options()
        self.draft.profiles = attach_profiles(self.net, self.draft.name)
        converters: dict[str, Callable[[Any, str, Row], None]] = {
            "switch": self._switch,
            "line": self._line,
            "trafo": self._transformer,
            "trafo3w": self._three_winding,
            "impedance": self._impedance,
        }
        for kind in ("ext_grid", "gen", "shunt", "ward", "motor", "load", "storage", "sgen"):
            converters[kind] = partial(self._at_bus, kind)
        for kind in ("asymmetric_load", "asymmetric_sgen"):
            converters[kind] = partial(self._at_bus, kind)
        for kind, convert in (converters | dict.fromkeys(UNSUPPORTED, _refuse)).items():
            self._each(kind, convert)
        if self.problems:
            raise InputError(*self.problems[:20])
        self._spares("line", self._line)
        self._spares("trafo", self._transformer)
        self._warn()
        return self.draft

    def _each(self, kind: str, convert: Callable[[Any, str, Row], None]) -> None:
        rows = self.net.in_service(kind)
        names = choose_names([_name(row) for row in rows.values()], [f"{kind} {index}" for index in rows])
        for (index, row), (name, _) in zip(rows.items(), names, strict=True):
            try:
                convert(index, name, row)
            except BAD_ROW as error:
                cause = str(error) if isinstance(error, ValueError) else f"a value is 0 or no number ({error})"
                cause = f"it has no value for {error}. Add one" if isinstance(error, KeyError) else cause
                own = f" ('{_name(row)}')" if _name(row) else ""
                self.problems.append(f"{self.draft.name}: {kind} {index}{own}: {cause}.")

    def _spares(self, kind: str, convert: Callable[[Any, str, Row], None]) -> None:
        """Those that are out of service are open ties, unless their rows are unfinished."""
        for index, row in self.net.tables.get(kind, {}).items():
            if not row.get("in_service", True):
                with contextlib.suppress(*BAD_ROW):
                    convert(index, _name(row) or f"{kind} {index}", row)

    def _buses(self) -> None:
        rows = self.net.in_service("bus")
        names = choose_names([_name(row) for row in rows.values()], [str(index) for index in rows])
        for (index, row), (name, aliases) in zip(rows.items(), names, strict=True):
            if not isinstance(row.get("vn_kv"), int | float) or row["vn_kv"] <= 0:
                raise InputError(f"{self.draft.name}: bus {index} needs a vn_kv above 0. Correct it.")
            self.position[index] = len(self.draft.buses)
            limits_pu = row.get("min_vm_pu", 0.0), row.get("max_vm_pu", math.inf)
            self.draft.buses.append(
                Bus(name, float(row["vn_kv"]), aliases, *_coordinates(row), stated_limits_pu=limits_pu, rows=(index,))
            )

    def _check_options(self) -> None:
        for option, (value, kinds) in REFUSED_OPTIONS.items():
            if self.net.options.get(option) == value and any(map(self.net.in_service, kinds.split())):
                self.problems.append(
                    f"{self.draft.name}: the option {option} = {value!r} is saved with the net, and is not modelled. "
                    "Remove it from net.user_pf_options."
                )

    def _winding(self, row: Row, name: str, ends: tuple[int, int], bus_kv: tuple[float, float]) -> Branch:
        row = row if self._has_angles else row | {"shift_degree": 0.0}
        return two_winding(row, name, ends, bus_kv, is_pi_model=self.net.options.get("trafo_model") == "pi")

    def _kv(self, bus: Any) -> float:
        if bus not in self.net.tables["bus"]:
            raise ValueError(f"there is no bus {bus}. Connect it to one that exists")
        return float(self.net.tables["bus"][bus]["vn_kv"])

    def _connect(self, branch: Branch, kind: str, index: Any, buses: tuple[Any, Any]) -> None:
        if kind != "line" and not all(bus in self.position for bus in buses):
            return
        start, end = (self.position.get(bus, -1) for bus in buses)
        self._add(replace(branch, from_bus=start, to_bus=end, aliases=(f"{kind} {index}",)), Origin(kind, index), buses)

    def _add(self, branch: Branch, origin: Origin, buses: tuple[Any, Any]) -> None:
        """An end at -1 is at a bus that is out of service."""
        row, switches = self.net.tables[origin.table][origin.row], self._switches_of(origin, buses)
        ends = branch.from_bus, branch.to_bus
        opened = {each.at_to_bus for each in switches if not each.is_closed}
        live = [bus for at, bus in enumerate(ends) if bus >= 0 and at not in opened and row.get("in_service", True)]
        if len(live) == 1 and not self.net.options.get("neglect_open_switch_branches"):
            self.draft.add_stub(branch, live[0])
        if min(ends) >= 0:
            if branch.name in branch.aliases:
                branch = replace(branch, name="-".join(self.draft.buses[bus].name for bus in ends))
            units = equal_units(Circuit(branch, switches, origin), row.get("parallel", 1))
            (self.draft.circuits if len(live) == 2 else self.draft.open_ties).extend(units)

    def _switches_of(self, origin: Origin, buses: tuple[Any, Any]) -> tuple[Switch, ...]:
        return tuple(
            Switch(
                _name(row) or f"switch {index}",
                at_to_bus=row["bus"] == buses[1],
                is_closed=bool(row.get("closed")),
                rating_pu=_rating_ka(row) * math.sqrt(3) * self._kv(row["bus"]),
                origin=Origin("switch", index),
            )
            for index, row in self._switches.get((SWITCH_CODES.get(origin.table, ""), origin.row), {}).items()
            if "bus" in row and row["bus"] in buses
        )

    def _switch(self, index: Any, name: str, row: Row) -> None:
        if row["et"] != "b":
            return
        buses = row["bus"], row["element"]
        voltage_kv = max(map(self._kv, buses)) if row["closed"] else math.nan
        if row["closed"] and (row.get("z_ohm", 0) > 0 or math.isfinite(_rating_ka(row))):
            rating = row.get("in_ka", math.inf) * math.sqrt(3) * voltage_kv
            angle = complex(self.net.options.get("switch_rx_ratio", SWITCH_RX_RATIO), 1)
            branch = Branch(name, -1, -1, row.get("z_ohm", 0) * angle / abs(angle) / voltage_kv**2, rating_pu=rating)
            self._connect(branch, "switch", index, buses)
        elif all(bus in self.position for bus in buses):
            start, end = (self.position[bus] for bus in buses)
            self.draft.add_coupler(name, start, end, bool(row["closed"]), Origin("switch", index))

    def _line(self, index: Any, name: str, row: Row) -> None:
        buses = row["from_bus"], row["to_bus"]
        voltage_kv, length_km, circuits = self._kv(buses[0]), row["length_km"], row.get("parallel", 1)
        if not math.isclose(voltage_kv, self._kv(buses[1]), rel_tol=0.1):
            raise ValueError(f"it joins {voltage_kv:g} kV to {self._kv(buses[1]):g} kV. Use a transformer")
        if length_km < 0:
            raise ValueError("its length is negative. Correct it")
        susceptance_us = 2 * math.pi * self.net.frequency_hz * row.get("c_nf_per_km", 0.0) / 1000
        warming_k = row.get("temperature_degree_celsius", 20.0) - 20 if self._has_temperatures else 0.0
        r_ohm_per_km = row["r_ohm_per_km"] * (1 + row.get("alpha", RESISTANCE_RISE_PER_K) * warming_k)
        usable_ka = row.get("max_i_ka", math.inf) * row.get("df", 1.0) * circuits * usable_share(row)
        branch = Branch(
            name,
            -1,
            -1,
            impedance_pu=complex(r_ohm_per_km, row["x_ohm_per_km"]) * length_km / circuits / voltage_kv**2,
            shunt_pu=complex(row.get("g_us_per_km", 0.0), susceptance_us) / 1e6 * length_km * circuits * voltage_kv**2,
            rating_pu=usable_ka * math.sqrt(3) * voltage_kv,
            usable_share=usable_share(row),
            length_km=float(length_km),
        )
        self._connect(branch, "line", index, buses)

    def _transformer(self, index: Any, name: str, row: Row) -> None:
        buses = row["hv_bus"], row["lv_bus"]
        branch = self._winding(row, name, (-1, -1), (self._kv(buses[0]), self._kv(buses[1])))
        self._connect(branch, "trafo", index, buses)

    def _three_winding(self, index: Any, name: str, row: Row) -> None:
        star, high_kv = len(self.draft.buses), self._kv(row["hv_bus"])
        self.draft.buses.append(Bus(f"{name} star point", high_kv, merged=0))
        for side, winding in star_windings({"loss_side": self.net.options.get("trafo3w_losses", "hv")} | row).items():
            bus = row[f"{side}_bus"]
            terminal = self.position.get(bus, -1)
            ends = (terminal, star) if side == "hv" else (star, terminal)
            branch = self._winding(winding, f"{name} {side}", ends, (high_kv, self._kv(bus)))
            branch = replace(branch, rated_ends=(side == "hv", side != "hv"))
            self._add(branch, Origin("trafo3w", index, side), (bus, None) if side == "hv" else (None, bus))

    def _impedance(self, index: Any, name: str, row: Row) -> None:
        series, back = complex(row["rft_pu"], row["xft_pu"]), complex(row["rtf_pu"], row["xtf_pu"])
        if abs(series - back) > 1e-9 * abs(series):
            raise ValueError("it differs by direction. Make it symmetric")
        buses = row["from_bus"], row["to_bus"]
        transforms = self._kv(buses[0]) != self._kv(buses[1])
        shunts = [complex(row.get(f"g{end}_pu", 0.0), row.get(f"b{end}_pu", 0.0)) * row["sn_mva"] for end in "ft"]
        # What the ends have in common belongs to the branch, so that it counts towards its losses.
        common = sum(shunts) / 2
        branch = Branch(name, -1, -1, series / row["sn_mva"], 2 * common, is_transformer=transforms)
        self._connect(branch, "impedance", index, buses)
        for bus, shunt in zip(buses, shunts, strict=True) if set(buses) <= self.position.keys() else ():
            self.draft.add_shunt(self.position[bus], shunt - common)

    def _at_bus(self, kind: str, index: Any, name: str, row: Row) -> None:
        voltage_kv, draft = self._kv(row["bus"]), self.draft
        if (bus := self.position.get(row["bus"])) is None:
            return
        if kind == "ext_grid" or (kind == "gen" and row.get("slack")):
            angle_rad, limit_mw = (
                math.radians(row.get("va_degree", 0.0) * self._has_angles),
                row.get("max_p_mw", math.inf),
            )
            draft.sources.append(Source(bus, float(row["vm_pu"]), angle_rad, stated_limit_mw=limit_mw))
        elif kind == "shunt":
            if row.get("step_dependency_table"):
                raise ValueError("its steps follow a characteristic table. Give it p_mw and q_mvar per step")
            factor = row.get("step", 1) * (voltage_kv / row.get("vn_kv", voltage_kv)) ** 2
            draft.add_shunt(bus, complex(row.get("p_mw", 0.0), -row["q_mvar"]) * factor)
        else:
            if kind == "ward":
                draft.add_shunt(bus, complex(row["pz_mw"], -row["qz_mvar"]))
            if kind == "gen":
                draft.setpoints_pu[len(draft.generators)] = float(row["vm_pu"])
            power = _power_mva(kind, row)
            unit = Unit(name, bus, power * row.get("scaling", 1.0), power, *row.get("profile_columns", ()))
            unit = replace(unit, origin=Origin(kind, index))
            (draft.generators if kind.endswith("gen") else draft.loads).append(unit)

    def _warn(self) -> None:
        def note(kinds: str, applies: Callable[[Row], Any], text: str) -> None:
            names = [
                _name(row) or f"{kind} {index}"
                for kind in kinds.split()
                for index, row in self.net.in_service(kind).items()
                if applies(row)
            ]
            if names:
                self.draft.warn(f"{text}: {listed(names, 4)}.")

        for tap in ("tap", "tap2"):
            note(
                "trafo trafo3w",
                partial(has_doubtful_tap, tap=tap),
                f"{tap}_pos is applied, unlike in pandapower, though the tap is without a {tap}_changer_type, "
                f"without a {tap}_neutral (taken as 0), or Tabular without a table",
            )
        note(
            "line",
            lambda row: row.get("temperature_degree_celsius", 20) != 20 and not self._has_temperatures,
            "temperature_degree_celsius is not applied, since the option consider_line_temperature is not saved",
        )
        note("storage", bool, "storage keeps the power that the grid gives it, and is not dispatched")
        note("asymmetric_load asymmetric_sgen", bool, "unbalanced elements are spread evenly over the phases")
        note("controller", bool, "controllers are not run, so taps and setpoints stay as saved")
        note(
            "load",
            lambda row: any(value for key, value in row.items() if key.startswith(("const_z", "const_i"))),
            "loads that depend on voltage are read as constant power (see load.impedance_share)",
        )
        note(
            "load sgen",
            lambda row: row["bus"] not in self.position,
            "elements at buses that are out of service are left out",
        )


def _refuse(index: Any, name: str, row: Row) -> None:
    raise ValueError("this kind of element is not modelled. Replace it with loads and sgens, or take it out of service")


def _rating_ka(switch: Row) -> float:
    return float(switch["in_ka"]) if 0 < switch.get("in_ka", 0) * 1000 < PLACEHOLDER_A else math.inf


def _power_mva(kind: str, row: Row) -> complex:
    if kind == "ward":
        return complex(row["ps_mw"], row["qs_mvar"])
    if kind == "motor":
        power_mw = row["pn_mech_mw"] * row.get("loading_percent", 100.0) / row.get("efficiency_percent", 100.0)
        return complex(power_mw, power_mw * math.tan(math.acos(row["cos_phi"])))
    if kind.startswith("asymmetric"):
        return sum(complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) for phase in "abc")
    return complex(row["p_mw"], row.get("q_mvar", 0.0))


def _name(row: Row) -> str:
    name = row.get("name", "")
    return str(int(name) if isinstance(name, float) and name.is_integer() else name).strip()


def _coordinates(row: Row) -> tuple[float | None, float | None]:
    try:
        point = json.loads(row["geo"]) if isinstance(row["geo"], str) else row["geo"]
        x, y = map(float, point["coordinates"][:2])
    except (KeyError, ValueError, TypeError):
        return None, None
    return (x, y) if math.isfinite(x + y) else (None, None)
