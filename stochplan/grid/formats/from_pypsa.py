"""A folder of PyPSA's tables as a grid, by the rules of PyPSA's power flow. ding0 and eDisGo write such folders too."""

import contextlib
import math
from dataclasses import replace
from pathlib import Path

import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from scenario_gen.words import listed
from stochplan.errors import InputError, suggest
from stochplan.grid.formats.draft import Draft, check_size
from stochplan.grid.formats.pypsa_tables import Row, read_rows, read_series
from stochplan.grid.formats.transformers import as_pi_section
from stochplan.grid.network import Branch, Bus, Grid, Source, Unit
from stochplan.grid.standard_types import standard_types

# PyPSA's standard types are pandapower's, under other column names.
TYPE_COLUMNS = {
    "line": {"r_per_length": "r_ohm_per_km", "x_per_length": "x_ohm_per_km"}
    | {"c_per_length": "c_nf_per_km", "i_nom": "max_i_ka"},
    "transformer": {"s_nom": "sn_mva", "vsc": "vk_percent", "vscr": "vkr_percent", "pfe": "pfe_kw", "i0": "i0_percent"}
    | {"phase_shift": "shift_degree", "tap_neutral": "tap_neutral", "tap_step": "tap_step_percent"},
}
# But for these, PyPSA lists its own vsc, vscr, pfe and i0.
OWN_TRANSFORMERS = {
    "25 MVA 110/10 kV": (10.04, 0.276, 28.51, 0.073),
    "25 MVA 110/20 kV": (11.2, 0.282, 29.0, 0.071),
    "40 MVA 110/10 kV": (10.04, 0.295, 30.45, 0.076),
    "40 MVA 110/20 kV": (11.2, 0.302, 31.0, 0.08),
    "63 MVA 110/10 kV": (10.04, 0.31, 31.51, 0.078),
    "63 MVA 110/20 kV": (11.2, 0.322, 33.0, 0.086),
}


def read_pypsa(files: dict[str, Path]) -> Grid:
    """The grid of the `files` that `pypsa_files` has found."""
    return _Converter(files).convert()


class _Converter:
    def __init__(self, files: dict[str, Path]) -> None:
        self.files, self.draft = files, Draft(files["buses"].resolve().parent.name)
        self.buses, self.series = read_rows(files, "buses"), read_series(files)
        self.position = {name: at for at, name in enumerate(self.buses)}
        self.factors: dict[str, pd.Series] = {}
        self.types = {kind: read_rows(files, f"{kind}_types") for kind in TYPE_COLUMNS}

    def convert(self) -> Grid:
        draft, lines = self.draft, read_rows(self.files, "lines")
        check_size(draft.name, len(self.buses), len(lines))
        for kind in ("links", "stores", "processes"):
            if rows := read_rows(self.files, kind):
                raise InputError(
                    f"{self.files[kind]}: {kind} are not modelled: {listed(rows, 4)}. Replace them with loads and "
                    "generators, or set active to False."
                )
        draft.buses += [self._bus(name, row) for name, row in self.buses.items()]
        for kind, convert in (("lines", self._line), ("transformers", self._transformer)):
            for name, row in read_rows(self.files, kind, with_inactive=True).items():
                is_active = row.get("active", True)
                # A row that is not active may be unfinished, and is then no tie.
                with contextlib.nullcontext() if is_active else contextlib.suppress(InputError):
                    draft.add_branch(convert(name, row), is_active, _circuits(row) if "type" in row else 1)
        for row in read_rows(self.files, "shunt_impedances").values():
            siemens, bus = complex(row.get("g", 0.0), row.get("b", 0.0)), self._at(row, "bus")
            draft.add_shunt(bus, siemens * draft.buses[bus].voltage_kv ** 2)
        for name, row in read_rows(self.files, "loads").items():
            draft.loads.append(self._unit("loads", name, row, -row.get("sign", -1.0)))
        self._add_plants()
        draft.profiles = pd.DataFrame(self.factors) if self.factors else None
        return draft.finish()

    def _at(self, row: Row, key: str) -> int:
        if (name := row.get(key, "")) not in self.position:
            raise InputError(f"{row['place']}: buses.csv has no bus '{name}'. {suggest(name, self.position)}")
        return self.position[name]

    def _bus(self, name: str, row: Row) -> Bus:
        if row.get("carrier") == "DC":
            raise InputError(f"{row['place']}: DC buses are not modelled. Replace '{name}' with a load or a generator.")
        limits_pu = row.get("v_mag_pu_min", 0.0), row.get("v_mag_pu_max", math.inf)
        if not row.get("v_nom", 0.0) > 0:
            raise InputError(f"{row['place']}: the bus '{name}' needs a v_nom above 0, in kV. Add it.")
        return Bus(name, row["v_nom"], (), row.get("x"), row.get("y"), stated_limits_pu=limits_pu)

    def _type(self, kind: str, row: Row) -> Row:
        """The standard type that a line or a transformer names, from the folder or else from pandapower."""
        name, known = row["type"], self.types[kind]
        if name not in known:
            standards = standard_types()["line" if kind == "line" else "trafo"]
            if name not in standards:
                raise InputError(
                    f"{row['place']}: the type '{name}' is not known. Add it to {kind}_types.csv, or empty the type "
                    f"and give r and x. {suggest(name, [*known, *standards])}"
                )
            known[name] = {own: standards[name][theirs] for own, theirs in TYPE_COLUMNS[kind].items()}
            known[name] |= zip(("vsc", "vscr", "pfe", "i0"), OWN_TRANSFORMERS.get(name, ()), strict=False)
        return dict.fromkeys(TYPE_COLUMNS[kind], 0.0) | known[name]

    def _line(self, name: str, row: Row) -> Branch:
        start, end = self._at(row, "bus0"), self._at(row, "bus1")
        voltage_kv, length_km = self.draft.buses[start].voltage_kv, row.get("length", 0.0)
        if voltage_kv != (far_kv := self.draft.buses[end].voltage_kv):
            raise InputError(f"{row['place']}: joins {voltage_kv:g} kV to {far_kv:g} kV. Make it a transformer.")
        ohm, siemens = complex(row.get("r", 0.0), row.get("x", 0.0)), complex(row.get("g", 0.0), row.get("b", 0.0))
        rating_mva = _size(row, "s_nom")
        if "type" in row:
            standard, circuits = self._type("line", row), _circuits(row)
            ohm = complex(standard["r_per_length"], standard["x_per_length"]) * length_km / circuits
            farad = standard["c_per_length"] / 1e9 * length_km * circuits
            siemens = complex(siemens.real, 2 * math.pi * standard.get("f_nom", 50.0) * farad)
            rating_mva = rating_mva or math.sqrt(3) * voltage_kv * standard["i_nom"] * circuits
        branch = Branch(name, start, end, ohm / voltage_kv**2, siemens * voltage_kv**2, length_km=length_km or None)
        return _rated(branch, rating_mva, row)

    def _transformer(self, name: str, row: Row) -> Branch:
        """Its impedance is per unit of its own rating. eDisGo calls it `r_pu` and `x_pu`."""
        base_mva, rating_mva = row.get("s_nom", 0.0), _size(row, "s_nom")
        keys = ("r", "x") if "r" in row or "x" in row else ("r_pu", "x_pu")
        leakage, core = complex(*(row.get(key, 0.0) for key in keys)), complex(row.get("g", 0.0), row.get("b", 0.0))
        if "type" in row:
            standard = self._type("transformer", row)
            base_mva = rating_mva = standard["s_nom"] * _circuits(row)
            r, g = standard["vscr"] / 100, standard["pfe"] / 1000 / (standard["s_nom"] or math.inf)
            leakage = complex(r, math.sqrt(max((standard["vsc"] / 100) ** 2 - r**2, 0.0)))
            core = complex(g, -math.sqrt(max((standard["i0"] / 100) ** 2 - g**2, 0.0)))
            steps = row.get("tap_position", 0.0) - standard["tap_neutral"]
            row = row | {"tap_ratio": 1 + steps * standard["tap_step"] / 100, "phase_shift": standard["phase_shift"]}
            row["tap_side"] = standard.get("tap_side", 0.0)
        if not base_mva > 0:
            raise InputError(f"{row['place']}: the transformer '{name}' needs an s_nom above 0, in MVA. Add it.")
        impedance_pu, shunt_pu = leakage / base_mva, core * base_mva
        if row.get("model") != "pi":
            impedance_pu, shunt_pu = as_pi_section(impedance_pu, shunt_pu)
        start, end, ratio = self._at(row, "bus0"), self._at(row, "bus1"), row.get("tap_ratio") or 1.0
        shift_rad = math.radians(row.get("phase_shift", 0.0))
        branch = Branch(name, start, end, impedance_pu, shunt_pu, ratio, shift_rad, is_transformer=True)
        if row.get("tap_side"):
            branch = replace(branch, from_bus=end, to_bus=start, shift_rad=-shift_rad).turned()
        return _rated(branch, rating_mva, row)

    def _unit(self, kind: str, name: str, row: Row, sign: float) -> Unit:
        """Without a set point, a generator gives what it can, and a load of ding0's draws its peak."""
        nominal_mw, by_hour = _size(row, "p_nom"), {key: self._series(kind, key, name) for key in ("p_set", "q_set")}
        p_mw = float(row["p_set"] if "p_set" in row else row.get("peak_load", 0.0))
        if kind == "generators" and by_hour["p_set"] is None:
            if (available := self._series(kind, "p_max_pu", name)) is not None and not p_mw:
                by_hour["p_set"] = available * nominal_mw
            elif "p_set" not in row:
                p_mw = nominal_mw * row.get("p_max_pu", 1.0)
        parts: list[float] = [p_mw, row.get("q_set", 0.0)]
        columns: list[str | None] = [None, None]
        for at, (key, values) in enumerate(by_hour.items()):
            if values is not None:
                parts[at] = max(float(values.abs().max()), nominal_mw if key == "p_set" else 0.0)
                columns[at] = column = f"{kind} {name} {key}"
                self.factors[column] = values / (parts[at] or 1.0)
        if any(columns) and not all(columns):  # the other part stays as its table has it
            self.factors["constant"] = pd.Series(1.0, next(iter(self.factors.values())).index)
            columns = [column or "constant" for column in columns]
        power_mva, rated_mva = complex(*parts), complex(max(parts[0], nominal_mw, key=abs), parts[1])
        return Unit(name, self._at(row, "bus"), sign * power_mva, sign * rated_mva, *columns)

    def _series(self, kind: str, key: str, name: str) -> pd.Series | None:
        table = self.series.get(f"{kind}-{key}")
        return table[name] if table is not None and name in table else None

    def _add_plants(self) -> None:
        draft, generators = self.draft, read_rows(self.files, "generators")
        slack = [name for name, row in generators.items() if row.get("control", "").casefold() == "slack"]
        slack = self._first_of_each_island(slack, generators)
        ratings_mva = self._substations_mva()
        fed = [self._at(generators[name], "bus") for name in slack] or list(ratings_mva)
        if not fed and self.buses:
            slack = list(generators)[:1]
            fed = [self._at(generators[name], "bus") for name in slack] or [0]
            chosen = f"the first generator, '{slack[0]}'," if slack else f"the first bus, '{draft.buses[0].name}',"
            draft.warn(f"no generator's control is Slack, so {chosen} is the source, as in PyPSA.")
        set_points_pu = [row.get("v_mag_pu_set", 1.0) for row in self.buses.values()]
        for bus in dict.fromkeys(fed):
            draft.sources.append(Source(bus, set_points_pu[bus], rating_mva=ratings_mva.get(bus) or math.inf))
        batteries = read_rows(self.files, "storage_units")
        for kind, rows in (("generators", generators), ("storage_units", batteries)):
            for name, row in rows.items():
                if kind == "storage_units" or name not in slack:
                    draft.generators.append(unit := self._unit(kind, name, row, row.get("sign", 1.0)))
                    if row.get("control", "").casefold() in ("pv", "slack"):
                        draft.setpoints_pu[len(draft.generators) - 1] = set_points_pu[unit.bus]
        if batteries:
            draft.warn(f"storage keeps its p_set, and is not dispatched: {listed(batteries, 4)}.")

    def _first_of_each_island(self, names: list[str], generators: dict[str, Row]) -> list[str]:
        """PyPSA keeps one slack in each connected network, and makes the others hold their voltage."""
        islands = DisjointSet(range(len(self.draft.buses)))
        for circuit in self.draft.circuits:
            islands.merge(circuit.branch.from_bus, circuit.branch.to_bus)
        first = {islands[self._at(generators[name], "bus")]: name for name in reversed(names)}
        return [name for name in names if name in first.values()]

    def _substations_mva(self) -> dict[int, float]:
        """ding0 lists the transformers that feed the grid apart, and leaves their high side out of the buses."""
        ratings_mva: dict[int, float] = {}
        for row in read_rows(self.files, "transformers_hvmv").values():
            bus = self._at(row, "bus0" if row.get("bus1") not in self.position else "bus1")
            ratings_mva[bus] = ratings_mva.get(bus, 0.0) + row.get("s_nom", 0.0)
        return ratings_mva


def _size(row: Row, key: str) -> float:
    """`s_nom` or `p_nom`, or what an optimisation has made of it."""
    return float((row.get(f"{key}_extendable") and row.get(f"{key}_opt")) or row.get(key, 0.0))


def _circuits(row: Row) -> float:
    if not (circuits := row.get("num_parallel", 1.0)) > 0:
        raise InputError(f"{row['place']}: num_parallel cannot be {circuits:g}. Correct it, or set active to False.")
    return float(circuits)


def _rated(branch: Branch, rating_mva: float, row: Row) -> Branch:
    share = row.get("s_max_pu") or 1.0
    return replace(branch, rating_pu=rating_mva * share, usable_share=share)
