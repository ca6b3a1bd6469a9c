"""The grid: a balanced network in per unit of 1 MVA and of each bus's nominal voltage."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from stochplan.errors import InputError, suggest


class Origin(NamedTuple):
    """The row of a pandapower net that an element was read from."""

    table: str
    row: int
    winding: str = ""
    """Of a three-winding transformer: `hv`, `mv` or `lv`."""


@dataclass(frozen=True)
class Bus:
    name: str
    voltage_kv: float
    aliases: tuple[str, ...] = ()
    """Its id in the source, and the names and ids of the buses that closed couplers join to it."""
    x: float | None = None
    y: float | None = None
    shunt_pu: complex = 0j
    """Admittance to earth; a capacitor has a positive imaginary part."""
    rating_mva: float = math.inf
    """The limit on its net load."""
    merged: int = 1
    """How many buses of the source it stands for."""
    stated_limits_pu: tuple[float, float] = (0.0, math.inf)
    """The voltage limits in its file. Those of the case apply, so these only serve a warning."""
    rows: tuple[int, ...] = ()
    """The buses of a pandapower net that it stands for."""


@dataclass(frozen=True)
class TapChanger:
    """The positions of the winding at one end of a branch."""

    turns: tuple[float, ...]
    """At each position, relative to the winding as the branch has it now."""
    first_position: int
    at_to_bus: bool = False
    is_on_load: bool = True
    set_point_pu: float | None = None
    neutral_position: float = 0.0

    @classmethod
    def even(cls, steps: int, step_pu: float, at_to_bus: bool) -> "TapChanger":
        """With `steps` equal steps on either side of the present position."""
        turns = tuple(1 + step_pu * position for position in range(-steps, steps + 1))
        return cls(turns, -steps, at_to_bus)


@dataclass(frozen=True)
class Branch:
    """An ideal transformer `ratio : 1` at the from-bus, then a pi section."""

    name: str
    from_bus: int
    to_bus: int
    impedance_pu: complex
    shunt_pu: complex = 0j
    """Admittance to earth, half of it at each end."""
    ratio: float = 1.0
    shift_rad: float = 0.0
    rating_pu: float = math.inf
    """The limit on its current at the to-bus, which equals MVA at nominal voltage."""
    is_transformer: bool = False
    length_km: float | None = None
    aliases: tuple[str, ...] = ()
    protection_pu: float = math.inf
    """The rating of its protective device."""
    usable_share: float = 1.0
    """The share of its nameplate that `rating_pu` is, and that a replacement may carry."""
    tap: TapChanger | None = None
    windings_pu: tuple[float, float] = (1.0, 1.0)
    """The rated voltages at its from-bus and its to-bus, over those buses' nominal ones. No tap changes them."""
    rated_ends: tuple[bool, bool] = (True, True)
    """Whether the rating holds at each end. The star point of three windings has none."""

    @property
    def end_weights(self) -> tuple[float, float]:
        """The factors that make the current at each end comparable with `rating_pu`."""
        return self.rated_ends[0] * self.windings_pu[0] / self.windings_pu[1], float(self.rated_ends[1])

    @property
    def tapped_winding_pu(self) -> float:
        """The voltage of the winding at its to-bus, at the present tap. Its impedance is referred to that."""
        if not (self.tap and self.tap.at_to_bus):
            return self.windings_pu[1]
        turns = self.tap.turns
        step = (turns[-1] - turns[0]) / (len(turns) - 1)
        return self.windings_pu[1] / (turns[0] + (self.tap.neutral_position - self.tap.first_position) * step)

    def turned(self) -> "Branch":
        """The same branch, seen from its other end."""
        return replace(
            self,
            from_bus=self.to_bus,
            to_bus=self.from_bus,
            impedance_pu=self.impedance_pu * self.ratio**2,
            shunt_pu=self.shunt_pu / self.ratio**2,
            ratio=1 / self.ratio,
            shift_rad=-self.shift_rad,
            rating_pu=self.rating_pu * self.windings_pu[1] / self.windings_pu[0],
            windings_pu=self.windings_pu[::-1],
            rated_ends=self.rated_ends[::-1],
            tap=self.tap and replace(self.tap, at_to_bus=not self.tap.at_to_bus),
        )

    def tapped(self, index: int) -> "Branch":
        """The branch with its changer at `tap.turns[index]`."""
        assert self.tap
        return self.rewound(self.tap.turns[index])

    def rewound(self, turns: float) -> "Branch":
        """The branch with this many times the present turns on its tapped winding."""
        assert self.tap
        tap = replace(self.tap, turns=tuple(each / turns for each in self.tap.turns))
        if not tap.at_to_bus:
            return replace(self, ratio=self.ratio * turns, tap=tap)
        impedance_pu, shunt_pu = self.impedance_pu * turns**2, self.shunt_pu / turns**2
        return replace(self, ratio=self.ratio / turns, impedance_pu=impedance_pu, shunt_pu=shunt_pu, tap=tap)


@dataclass(frozen=True)
class Switch:
    """A switch or breaker at one end of a circuit. Several circuits may lie behind the same one."""

    name: str
    at_to_bus: bool
    is_closed: bool = True
    rating_pu: float = math.inf
    """The limit on its current, at the nominal voltage of its own bus."""
    origin: Origin | None = None


@dataclass(frozen=True)
class Coupler:
    """A switch between two buses of the source, by name. If it is closed, they are one bus of the grid."""

    name: str
    buses: tuple[str, str]
    is_closed: bool = True
    origin: Origin | None = None


@dataclass(frozen=True)
class Circuit:
    """One line, one transformer, or one winding of three."""

    branch: Branch
    """What it is alone, with the rating of its conductor."""
    switches: tuple[Switch, ...] = ()
    origin: Origin | None = None
    """For one that is added, that of the circuit beside it."""
    entry: str = ""
    """The catalogue's entry that it is, if it is not as the source has it."""
    standard_type: str | None = None
    """That entry's."""
    is_added: bool = False

    @property
    def name(self) -> str:
        return self.branch.name


@dataclass(frozen=True)
class Source:
    bus: int
    voltage_pu: float = 1.0
    angle_rad: float = 0.0
    rating_mva: float = math.inf
    stated_limit_mw: float = math.inf
    """The limit on active power in its file, which only serves a warning."""


@dataclass(frozen=True)
class Unit:
    """A load, whose power is drawn, or a generator, whose power is fed in."""

    name: str
    bus: int
    power_mva: complex
    """With the source's scaling applied."""
    rated_mva: complex
    """Without it."""
    p_profile: str | None = None
    """A column of `Grid.profiles`."""
    q_profile: str | None = None
    origin: Origin | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Grid:
    """The buses that are supplied, and what stands at or between them. Elements refer to buses by position."""

    name: str
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    """What the power flows see: at most one between two buses, derived from its `circuits`."""
    sources: tuple[Source, ...]
    loads: tuple[Unit, ...] = ()
    generators: tuple[Unit, ...] = ()
    profiles: pd.DataFrame | None = field(default=None, compare=False)
    """Hourly factors on the power of the units that name them."""
    geographic: bool = False
    """Whether x and y are longitude and latitude."""
    warnings: tuple[str, ...] = ()
    circuits: tuple[tuple[Circuit, ...], ...] = ()
    """By branch: those that are in parallel there. It has the name of the first. A reduced grid has none."""
    open_ties: tuple[Circuit, ...] = ()
    """The circuits between supplied buses that are switched off or out of service."""
    couplers: tuple[Coupler, ...] = ()
    file_digest: str = ""
    """The SHA-256 of the pandapower file that it was read from, if any."""

    def bus_index(self, name: str, place: str) -> int:
        """The position of a bus by name or id. `place` starts the message if there is none."""
        return self._find(self._bus_positions, name, place, "bus", self.buses)

    def branch_index(self, name: str, place: str) -> int:
        """The position of a branch by name, or by its buses as `A-B`."""
        for cut in (at for at, letter in enumerate(name) if letter == "-" and name not in self._branch_positions):
            ends = {self._bus_positions.get(part.strip()) for part in (name[:cut], name[cut + 1 :])}
            for index, branch in enumerate(self.branches):
                if ends == {branch.from_bus, branch.to_bus}:
                    return index
        return self._find(self._branch_positions, name, place, "branch", self.branches)

    def circuit_index(self, name: str, place: str) -> tuple[int, int]:
        """The position of a circuit's branch, and its own among that branch's circuits. `A-B` is the first."""
        index = self.branch_index(name, place)
        positions = _positions([each.branch for each in self.circuits[index]])
        loose = {key.casefold(): at for key, at in positions.items()}
        return index, positions.get(name, loose.get(name.strip().casefold(), 0))

    def with_branches(self, changed: Mapping[int, Branch]) -> "Grid":
        return replace(self, branches=tuple(changed.get(index, each) for index, each in enumerate(self.branches)))

    def amperes_per_pu(self, branch: int) -> float:
        """The base current of a branch, at its to-bus."""
        return 1000 / (math.sqrt(3) * self.buses[self.branches[branch].to_bus].voltage_kv)

    @cached_property
    def _bus_positions(self) -> dict[str, int]:
        return _positions(self.buses)

    @cached_property
    def _branch_positions(self) -> dict[str, int]:
        return _positions(self.branches)

    def _find(
        self, positions: dict[str, int], name: str, place: str, kind: str, elements: Sequence[Bus | Branch]
    ) -> int:
        if name in positions:
            return positions[name]
        loose = {index for key, index in positions.items() if key.casefold() == name.strip().casefold()}
        if len(loose) == 1:
            return loose.pop()
        names = [each.name for each in elements]
        raise InputError(f"{place}: the grid {self.name} has no {kind} '{name}' in service. {suggest(name, names)}")


def _positions(elements: Sequence[Bus | Branch]) -> dict[str, int]:
    aliases = {alias: index for index, element in enumerate(elements) for alias in element.aliases}
    return aliases | {element.name: index for index, element in enumerate(elements)}
