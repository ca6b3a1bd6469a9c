"""What every importer fills in, and the one step that turns it into a `Grid`."""

import cmath
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from scenario_gen.words import listed
from stochplan.errors import InputError
from stochplan.grid.circuits import circulating_shunts, joined, named_apart
from stochplan.grid.coordinates import are_degrees
from stochplan.grid.formats.regulation import hold_voltages
from stochplan.grid.network import Branch, Bus, Circuit, Coupler, Grid, Origin, Source, Unit

MAX_BUSES = 50_000
MAX_BRANCHES = 100_000
MAX_PARALLEL = 1000
# Below both, a branch is a closed switch. So little impedance would ruin the conditioning of every power flow.
SWITCH_PU, SWITCH_OHM = 2e-7, 1e-3
# Converters write 9900 or 99999 for "no limit".
PLACEHOLDER_A = PLACEHOLDER_MVA = 9000.0


@dataclass
class Draft:
    """The elements as the source has them. They refer to buses by position."""

    name: str
    buses: list[Bus] = field(default_factory=list)
    circuits: list[Circuit] = field(default_factory=list)
    open_ties: list[Circuit] = field(default_factory=list)
    couplers: list[tuple[int, int, Coupler]] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    loads: list[Unit] = field(default_factory=list)
    generators: list[Unit] = field(default_factory=list)
    setpoints_pu: dict[int, float] = field(default_factory=dict)
    """The voltage that a generator holds, by its position."""
    profiles: pd.DataFrame | None = None
    warnings: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        self.warnings.append(f"{self.name}: {text}")

    def add_shunt(self, bus: int, admittance_pu: complex) -> None:
        self.buses[bus] = replace(self.buses[bus], shunt_pu=self.buses[bus].shunt_pu + admittance_pu)

    def add_branch(self, branch: Branch, in_service: bool = True, units: float = 1) -> None:
        """A line or a transformer without switches. It may stand for several equal `units` in parallel."""
        (self.circuits if in_service else self.open_ties).extend(equal_units(Circuit(branch), units))

    def add_coupler(self, name: str, start: int, end: int, is_closed: bool, origin: Origin | None) -> None:
        ends = self.buses[start].name, self.buses[end].name
        self.couplers.append((start, end, Coupler(name, ends, is_closed, origin)))

    def add_stub(self, branch: Branch, live_bus: int) -> None:
        """A branch that is open at its other end still draws its charging or magnetising current."""
        half = branch.shunt_pu / 2
        admittance = half + half / (1 + half * branch.impedance_pu)
        self.add_shunt(live_bus, admittance / branch.ratio**2 if live_bus == branch.from_bus else admittance)

    def finish(self) -> Grid:
        """Merge coupled buses, derive the branches, and leave out what no source supplies."""
        check_size(self.name, len(self.buses), len(self.circuits))
        self._check_values()
        self._close_switches()
        node = _groups(len(self.buses), self._coupled())
        supplied = self._supplied()
        members: dict[int, list[int]] = {}
        for bus in supplied:
            members.setdefault(node[bus], []).append(bus)
        position = {bus: at for at, group in enumerate(members.values()) for bus in group}
        circuits = self._parallel_circuits(position)
        branches = self._joined_branches(circuits, position)
        buses = [self._joined_bus(group) for group in members.values()]
        loads, generators = (
            {at: replace(unit, bus=position[unit.bus]) for at, unit in enumerate(units) if unit.bus in position}
            for units in (self.loads, self.generators)
        )
        grid = Grid(
            name=self.name,
            buses=tuple(buses),
            branches=tuple(branches),
            sources=self._joined_sources(position),
            loads=tuple(loads.values()),
            generators=tuple(generators.values()),
            profiles=self.profiles,
            geographic=are_degrees(self.buses, [each.branch for each in self.circuits]),
            warnings=(*self.warnings, *rating_warnings(self.name, branches)),
            circuits=circuits,
            open_ties=tuple(self._placed(each, position) for each in self.open_ties if _ends(each) <= position.keys()),
            couplers=tuple(each for start, end, each in self.couplers if start in position or end in position),
        )
        held = {new: self.setpoints_pu[old] for new, old in enumerate(generators) if old in self.setpoints_pu}
        return _sorted_by_sign(hold_voltages(grid, held))

    def _check_values(self) -> None:
        problems = [
            f"bus '{bus.name}' needs a nominal voltage above 0 and a finite shunt"
            for bus in self.buses
            if not (0 < bus.voltage_kv < math.inf and cmath.isfinite(bus.shunt_pu))
        ]
        for branch in (each.branch for each in self.circuits):
            if not cmath.isfinite(branch.impedance_pu + branch.shunt_pu + branch.shift_rad + branch.ratio):
                problems.append(f"branch '{branch.name}' lacks a value for its impedance, capacitance or ratio")
            elif branch.ratio <= 0 or branch.rating_pu < 0:
                problems.append(f"branch '{branch.name}' needs a ratio and a rating above 0")
        problems += [
            f"'{unit.name}' at bus '{self.buses[unit.bus].name}' lacks a value for its power"
            for unit in self.loads + self.generators
            if not cmath.isfinite(unit.power_mva)
        ]
        problems += [
            f"the source at bus '{self.buses[source.bus].name}' has {source.voltage_pu:g} p.u., outside 0.5 to 1.5"
            for source in self.sources
            if not 0.5 <= source.voltage_pu <= 1.5
        ]
        if not self.sources:
            problems.append("has no source in service (an external grid, a reference bus or a source_voltage_pu)")
        if problems:
            raise InputError(*(f"{self.name}: {problem}. Correct the grid." for problem in problems[:20]))
        if negative := [each.name for each in self.circuits if each.branch.impedance_pu.real < 0]:
            self.warn(f"negative resistance, which makes power from nothing, in {listed(negative)}.")

    def _close_switches(self) -> None:
        kept, closed = [], []
        for circuit in self.circuits:
            branch = circuit.branch
            near, far = self.buses[branch.from_bus].voltage_kv, self.buses[branch.to_bus].voltage_kv
            if abs(branch.impedance_pu) >= min(SWITCH_PU, SWITCH_OHM / far**2):
                kept.append(circuit)
            elif branch.ratio != 1 or branch.shift_rad or near != far or self._has_rating(branch):
                kept.append(replace(circuit, branch=replace(branch, impedance_pu=SWITCH_PU * 1j)))
            else:
                closed.append(branch.name)
                self.add_coupler(branch.name, branch.from_bus, branch.to_bus, True, circuit.origin)
                self.add_shunt(branch.from_bus, branch.shunt_pu)
        self.circuits = kept
        if closed:
            self.warn(f"branches without impedance or rating count as closed switches: {listed(closed)}.")

    def _coupled(self) -> list[tuple[int, int]]:
        return [(start, end) for start, end, coupler in self.couplers if coupler.is_closed]

    def _supplied(self) -> list[int]:
        routes = [(each.branch.from_bus, each.branch.to_bus) for each in self.circuits]
        island = _groups(len(self.buses), self._coupled() + routes)
        live = {island[source.bus] for source in self.sources}
        dark = {self.buses[load.bus].name: 0 for load in self.loads if load.rated_mva and island[load.bus] not in live}
        if dark:
            raise InputError(
                f"{self.name}: no source supplies the load at bus {listed(dark)}. "
                "Connect these buses, or take their loads out of service."
            )
        if dropped := [bus.name for at, bus in enumerate(self.buses) if island[at] not in live]:
            self.warn(f"buses that no source supplies are left out, with any generators there: {listed(dropped)}.")
        return [bus for bus in range(len(self.buses)) if island[bus] in live]

    def _placed(self, circuit: Circuit, position: dict[int, int]) -> Circuit:
        """The circuit between the grid's buses, without a rating that is only a placeholder."""
        branch = circuit.branch
        start, end = position[branch.from_bus], position[branch.to_bus]
        rating_pu = branch.rating_pu if self._has_rating(branch) else math.inf
        return replace(circuit, branch=replace(branch, from_bus=start, to_bus=end, rating_pu=rating_pu))

    def _has_rating(self, branch: Branch) -> bool:
        amperes = branch.rating_pu * 1000 / (math.sqrt(3) * self.buses[branch.to_bus].voltage_kv)
        return 0 < branch.rating_pu < PLACEHOLDER_MVA and (branch.is_transformer or amperes < PLACEHOLDER_A)

    def _parallel_circuits(self, position: dict[int, int]) -> tuple[tuple[Circuit, ...], ...]:
        routes: dict[frozenset[int], list[Circuit]] = {}
        for circuit in (each for each in self.circuits if each.branch.from_bus in position):
            placed = self._placed(circuit, position)
            if len(_ends(placed)) == 1:
                self.add_shunt(circuit.branch.from_bus, circuit.branch.shunt_pu)
                self.warn(f"branch '{circuit.name}' is left out, since both its ends are on the same busbar.")
            else:
                routes.setdefault(_ends(placed), []).append(placed)
        return tuple(map(named_apart, routes.values()))

    def _joined_branches(self, circuits: Sequence[Sequence[Circuit]], position: dict[int, int]) -> list[Branch]:
        original = {new: old for old, new in position.items()}
        branches = [joined(group, self.name) for group in circuits]
        for group, branch in zip(circuits, branches, strict=True):
            for bus, shunt in circulating_shunts(group, branch).items():
                self.add_shunt(original[bus], shunt)
        return branches

    def _joined_bus(self, group: list[int]) -> Bus:
        first, *others = parts = [self.buses[bus] for bus in group]
        for other in others:
            if not math.isclose(other.voltage_kv, first.voltage_kv, rel_tol=1e-6):
                raise InputError(
                    f"{self.name}: a closed switch joins bus '{first.name}' ({first.voltage_kv:g} kV) to "
                    f"'{other.name}' ({other.voltage_kv:g} kV). Correct the voltages, or use a transformer."
                )
        return replace(
            first,
            aliases=first.aliases + tuple(name for other in others for name in (other.name, *other.aliases)),
            shunt_pu=sum(part.shunt_pu for part in parts),
            rating_mva=sum(part.rating_mva for part in parts),
            merged=sum(part.merged for part in parts),
            rows=tuple(row for part in parts for row in part.rows),
        )

    def _joined_sources(self, position: dict[int, int]) -> tuple[Source, ...]:
        joined: dict[int, Source] = {}
        for source in self.sources:
            bus, rating_mva = position[source.bus], source.rating_mva
            if other := joined.get(bus):
                if (other.voltage_pu, other.angle_rad) != (source.voltage_pu, source.angle_rad):
                    raise InputError(
                        f"{self.name}: two sources set different voltages at bus '{self.buses[source.bus].name}'. "
                        "Take one out of service."
                    )
                rating_mva += other.rating_mva
            joined[bus] = replace(source, bus=bus, rating_mva=rating_mva)
        return tuple(joined.values())


def equal_units(circuit: Circuit, units: float) -> list[Circuit]:
    """The equal circuits in parallel that one stands for. A count that is not whole only scales it, so it stays one."""
    if not 1 < units <= MAX_PARALLEL or units != round(units):
        return [circuit]
    whole = circuit.branch
    one = replace(
        whole,
        impedance_pu=whole.impedance_pu * units,
        shunt_pu=whole.shunt_pu / units,
        rating_pu=whole.rating_pu / units,
    )
    return [replace(circuit, branch=replace(one, aliases=() if at else one.aliases)) for at in range(round(units))]


def _ends(circuit: Circuit) -> frozenset[int]:
    return frozenset((circuit.branch.from_bus, circuit.branch.to_bus))


def check_size(name: str, buses: int, branches: int) -> None:
    if buses > MAX_BUSES or branches > MAX_BRANCHES:
        raise InputError(
            f"{name}: has {buses:,} buses and {branches:,} branches; the limits are {MAX_BUSES:,} and "
            f"{MAX_BRANCHES:,}. Split it by substation."
        )


def choose_names(names: Sequence[str], ids: Sequence[str]) -> list[tuple[str, tuple[str, ...]]]:
    """Each element's name and aliases. The user's names count only if every element has its own."""
    counts = Counter(names)
    usable = len(counts) == len(names) and all(names)
    chosen, others = (names, ids) if usable else (ids, names)
    taken, repeats = set(chosen), Counter(others)
    return [
        (name, (other,) if other and other not in taken and repeats[other] == 1 else ())
        for name, other in zip(chosen, others, strict=True)
    ]


def rating_warnings(name: str, branches: Sequence[Branch]) -> list[str]:
    unrated = [branch.name for branch in branches if math.isinf(branch.rating_pu)]
    text = (
        f"{name}: {len(unrated)} of {len(branches)} branches have no rating, or a placeholder, so nothing limits "
        f"their current: {listed(unrated, 4)}. Set grid.default_line_rating_a or grid.line_ratings_a."
    )
    return [text] if unrated else []


def _groups(count: int, pairs: Iterable[tuple[int, int]]) -> list[int]:
    """For each item, the lowest item that `pairs` connect it to."""
    parent = list(range(count))

    def root(item: int) -> int:
        while parent[item] != item:
            parent[item] = parent[parent[item]]
            item = parent[item]
        return item

    for left, right in pairs:
        low, high = sorted((root(left), root(right)))
        parent[high] = low
    return [root(item) for item in range(count)]


def _sorted_by_sign(grid: Grid) -> Grid:
    """A load that feeds in is a generator, and the reverse."""

    def gather(own: tuple[Unit, ...], opposite: tuple[Unit, ...]) -> tuple[Unit, ...]:
        turned = [unit for unit in opposite if unit.rated_mva.real < 0]
        return (
            *(unit for unit in own if unit.rated_mva.real >= 0),
            *(replace(unit, power_mva=-unit.power_mva, rated_mva=-unit.rated_mva) for unit in turned),
        )

    return replace(grid, loads=gather(grid.loads, grid.generators), generators=gather(grid.generators, grid.loads))
