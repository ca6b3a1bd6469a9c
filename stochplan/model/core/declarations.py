"""What the parts of the model declare, and what they get back once a plan has been operated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pyomo.repn.standard_repn import generate_standard_repn

from stochplan.findings import Finding
from stochplan.grid.ac.taps import TapControl
from stochplan.grid.folding import Fold
from stochplan.grid.network import Branch, Grid
from stochplan.inputs.horizon import Horizon
from stochplan.model.core.stage import Expr, columns_of

Growth = Literal["none", "load", "ev", "ev_of_highest", "energy", "co2", "upkeep"]
# A margin never takes more of a rating than this, so options may be pruned against what is left.
MOST_MARGIN = 0.5


@dataclass(frozen=True)
class Decision:
    """Rows of `plan.csv`: how much of something is built at each node."""

    asset: str
    location: str
    option: str
    variables: np.ndarray
    implied: bool
    """Whether a plan may leave out this whole asset, to have the cheapest that fits filled in."""
    details: dict[str, Any]
    """Further columns. `bus` places it on the map, and `unit_kw` gives its size."""

    @property
    def columns(self) -> list[int]:
        return columns_of(self.variables)


@dataclass(frozen=True)
class Profile:
    """An hourly series. `steps` stands for it in the rows of one scenario."""

    name: str
    steps: np.ndarray
    values: np.ndarray
    growth: np.ndarray
    """Its factor in each slice."""
    is_price: bool = False
    is_derived: bool = False

    @property
    def highest(self) -> float:
        return float(np.max(self.values.max() * self.growth))

    @property
    def lowest(self) -> float:
        return float(np.min(self.values.min() * self.growth))

    @property
    def mean(self) -> float:
        return float(self.values.mean() * self.growth.mean())


class Box(NamedTuple):
    """The range of an active and a reactive power, in MW and Mvar."""

    p_min: float = 0.0
    p_max: float = 0.0
    q_min: float = 0.0
    q_max: float = 0.0

    @property
    def most_mva(self) -> float:
        return float(np.hypot(np.abs(self[:2]).max(), np.abs(self[2:]).max()))


@dataclass(frozen=True)
class Injection:
    """Power that the dispatch controls. It is fed in, or drawn where `is_load`."""

    asset: str
    location: str
    bus: int
    p_mw: Expr
    q_mvar: Expr
    box: Box
    """Bounds that hold for every plan. They size the pieces of the losses and prune limits."""
    is_load: bool = False
    total_mw: float = np.inf
    """A bound on all injections of this asset together."""
    hourly: tuple[Expr, Expr, Expr, Expr] | None = None
    """Bounds in the order of a `Box` that follow the hour, as expressions in profiles. The default is `box`."""
    hourly_total_mw: Expr | None = None
    """The same for `total_mw`."""
    magnitudes: tuple[Expr | None, Expr | None] = (None, None)
    """For an active or reactive power of either sign: an expression that is never below its magnitude."""


@dataclass(frozen=True)
class Shunt(Injection):
    """An admittance. As an injection it is at 1 p.u., where it feeds in `unit_mva` times the sum of its amounts."""

    unit_mva: complex = 0j
    amounts: tuple[tuple[Expr, float], ...] = ()
    """Each with the most that it can be."""
    is_planned: bool = True
    """Whether the amounts are links. If not, the dispatch switches them."""
    is_slight: bool = False
    """Whether a rough envelope of its power is good enough."""

    @classmethod
    def of(
        cls, asset: str, location: str, bus: int, unit_mva: complex, amounts: list[tuple[Expr, float]], **traits: Any
    ) -> "Shunt":
        total, most = sum(each for each, _ in amounts), unit_mva * sum(each for _, each in amounts)
        box = Box(min(most.real, 0.0), max(most.real, 0.0), min(most.imag, 0.0), max(most.imag, 0.0))
        p_mw, q_mvar = (part * total if part else 0.0 for part in (unit_mva.real, unit_mva.imag))
        return cls(asset, location, bus, p_mw, q_mvar, box, unit_mva=unit_mva, amounts=tuple(amounts), **traits)


@dataclass(frozen=True)
class BranchChoice:
    """The conductors or transformers of which a branch has exactly one."""

    options: list[Branch]
    """The existing one first."""
    in_service: list[Expr]
    """For each option, 1 or 0 as the operation sees it."""


@dataclass(frozen=True)
class Changer:
    """An on-load tap changer or a line regulator that moves."""

    branch: Branch
    """With the changer's positions."""
    target_pu: float
    holds_target: bool
    """If not, the operation chooses the voltage, and the target is only typical."""
    in_service: Expr | None = None
    """1 or 0 as the operation sees it, or None if it is there already."""
    by_node: Expr = 1.0
    """The same in the first stage."""


@dataclass(frozen=True)
class TapModel:
    """A changer's law: it adds `(gain - 1) x tap_base` to its bus's voltage, and records that as `tap_boost`.

    Both are in the power flow's own measure of voltage, which may be its square.
    """

    control: TapControl
    gains: np.ndarray
    """By position."""
    transfer: float
    """The factor that the branch's fixed ratio puts on the voltage."""


@dataclass(frozen=True)
class SwitchedBank:
    """Capacitors that the operation switches. It records them as `capacitor_kvar`, at nominal voltage."""

    location: str
    bus: int
    unit_kvar: float


@dataclass(frozen=True)
class FixedPower:
    """Loads or generators that follow one profile, with their power by bus."""

    profile: Profile
    power_mva: np.ndarray
    is_load: bool
    is_charging: bool = False
    """Whether it is cars at home."""


class Meter(NamedTuple):
    """A recorded power that is billed."""

    quantity: str
    location: str
    bus: int
    most_mw: float


class Bill(NamedTuple):
    """A price on the highest reading of a meter within some hours."""

    charge: str
    span: str
    meter: Meter
    is_within: np.ndarray
    """By hour."""
    cost_per_kw_year: float
    declared_kw: np.ndarray
    """By slice: the first-stage variable of the peak that the plan declares."""


@dataclass(frozen=True)
class InnerLosses:
    """What the folded parts of a grid lose, as complex power by kept bus."""

    terms: list[tuple[np.ndarray, Profile]]
    most_mva: np.ndarray
    """A bound on the size of the active and of the reactive part."""
    per_load: np.ndarray
    """The most that shedding a unit of the load which is lumped at a bus spares of them."""


@dataclass(frozen=True)
class Folding:
    fold: Fold
    losses: InnerLosses
    branch_conductance: np.ndarray
    """By kept bus: the part of its shunt that counts as losses."""
    typical_level: np.ndarray
    """The squared voltage of every bus at the typical point."""


class Limit(NamedTuple):
    kind: str
    """`min_voltage`, `max_voltage`, `current`, `protection`, `node`, `substation`, or a demand's own."""
    element: str

    @property
    def is_voltage(self) -> bool:
        return self.kind in ("min_voltage", "max_voltage")


LeastChargers = dict[tuple[frozenset[int], float, int], int]
"""What a replay needs to keep its limit on lost cars: a count at some buses, with a rating or more, by a node."""


Chargers = dict[tuple[str, str], tuple[int, ...]]
"""The counts in service at each node, by site and type."""


class KnownQueue(NamedTuple):
    """Zones that share stations, at one growth, with these counts of all their kinds of charger but the last."""

    zones: tuple[int, ...]
    growth: float
    counts: tuple[int, ...]


@dataclass(frozen=True)
class Schedule:
    """Smart loads that the cars can really draw."""

    digest: str
    power_kw: Mapping[str, np.ndarray] = field(compare=False, repr=False)
    """By name, as slices by hours."""


@dataclass(frozen=True)
class CarRules:
    """How a model treats pooled sessions. The default admits whatever the cars of any plan can do."""

    evenness: float | None = None
    """How a smart stay that crosses a border between samples divides its energy: from 0, as its cheapest hours would,
    to 1, by its time on each side. With None the borders are open, and energy passes them without loading the grid."""
    chargers: Chargers | None = None
    """The load and the lost cars are those of a replay on these. Such a model can only operate that plan."""
    schedule: Schedule | None = None
    """The smart loads are these, and not the dispatch's choice."""
    estimates_overflow: bool = False
    """Whether an estimate fixes how many cars take a faster charger than they need. If not, the plan chooses."""


@dataclass(frozen=True)
class Adjustments:
    """How a model departs from its case."""

    margins: Mapping[Limit, float] = field(default_factory=dict)
    """What is taken from a limit to steer towards plans that hold: p.u. for a voltage, a share for a rating."""
    penalty_factor: float = 1.0
    """On the price of breaking a limit."""
    any_plan: bool = False
    """Keep the sizes that no best plan would use, since a given plan may. The second stage is the same."""
    unfolded: frozenset[int] = frozenset()
    """Buses that the power flow must keep, since a plan has met a limit there."""
    may_reshape: bool = True
    """False for a job on the case's own grid and scenarios: no bus is folded, and no scenarios are joined."""
    cars: CarRules = CarRules()
    least_chargers: LeastChargers = field(default_factory=dict)
    """Counts with which a replay has kept `ev.max_lost_share`. Other plans may keep it too, so these only steer."""
    fineness: int = 1
    """A power of 2, by which the tangents are multiplied."""
    group_factor: int = 1
    """A factor on the number of groups of smart sessions."""
    strained_branches: frozenset[str] = frozenset()
    """Those that AC has found overloaded, and whose rating therefore gets its polygon."""
    known_queues: frozenset[KnownQueue] = frozenset()
    """Where the model has the true loss of cars, and not only a bound."""
    excluded: tuple[Mapping[tuple[str, str, str, int], int], ...] = ()
    """Plans that the model may not choose. Each has its quantities by asset, location, option and node."""
    is_exact: bool = False
    """Whole steps and true products in place of their relaxations. Such a model can only operate a given plan."""
    is_for_dispatch: bool = False
    """For an exact model: find a dispatch that every controller follows, and not a bound."""

    @property
    def operation(self) -> tuple[frozenset[int], int, int]:
        """The refinements that change how a given plan is operated."""
        return self.unfolded, self.fineness, self.group_factor

    def joined(self, other: "Adjustments") -> "Adjustments":
        """With the refinements of both."""
        unfolded, fineness = self.unfolded | other.unfolded, max(self.fineness, other.fineness)
        group_factor = max(self.group_factor, other.group_factor)
        strained = self.strained_branches | other.strained_branches
        return replace(
            self, unfolded=unfolded, fineness=fineness, group_factor=group_factor, strained_branches=strained
        )

    def described_beside(self, other: "Adjustments") -> str:
        """The refinements that `other` lacks, in words."""
        changes = {
            "the grid unfolded where the plan needs it": self.unfolded != other.unfolded,
            f"{self.fineness} times the tangents": self.fineness != other.fineness,
            "closer limits on the overloaded branches": self.strained_branches != other.strained_branches,
            f"{self.group_factor} times the groups of cars": self.group_factor != other.group_factor,
        }
        return " and ".join(text for text, has_changed in changes.items() if has_changed)


@dataclass(frozen=True)
class Operation:
    """A plan, and its dispatch in every hour of every slice."""

    plan: np.ndarray
    horizon: Horizon
    hours: pd.DatetimeIndex
    records: list[tuple[str, str]]
    values: np.ndarray
    """Slices by hours by records."""
    schedules: np.ndarray | None = None
    """Of the second stage's blocks, where it has any."""

    def planned(self, by_node: Expr) -> np.ndarray:
        """First-stage expressions at the plan."""
        forms = [generate_standard_repn(each) for each in by_node]
        return np.array([form.constant + self.plan[columns_of(form.linear_vars)] @ form.linear_coefs for form in forms])

    def recorded(self, quantity: str, location: str) -> np.ndarray:
        """Slices by hours, as a view of `values`."""
        return self.values[:, :, self.records.index((quantity, location))]

    def everywhere(self, quantity: str) -> tuple[list[str], np.ndarray]:
        """The locations of a quantity, and its values as slices by hours by locations."""
        found = [at for at, (name, _) in enumerate(self.records) if name == quantity]
        return [self.records[at][1] for at in found], self.values[:, :, found]

    def total(self, quantity: str) -> np.ndarray:
        return self.everywhere(quantity)[1].sum(axis=2, dtype=float)

    def peak_by_node(self, values: np.ndarray) -> np.ndarray:
        return self.horizon.highest_by_node(values.max(axis=1))


@dataclass
class Findings:
    """What a part of the model has to say about an operated plan."""

    warnings: list[Finding] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)
    """For `figures` in `result.json`."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Each becomes a CSV file of its name."""
    plan_details: dict[tuple[int, str, str], dict[str, Any]] = field(default_factory=dict)
    """Further columns for `plan.csv`, by node, asset and location."""
    least_chargers: LeastChargers = field(default_factory=dict)
    unfollowed_kw: np.ndarray | None = None
    """By slice: the mean of the smart load that the cars cannot draw in its hours."""
    schedule: Callable[[], Schedule] | None = None
    """Finds the nearest smart loads that they can."""
    notes: list[str] = field(default_factory=list)


Inspection = Callable[[Operation], Findings]
GridChange = Callable[[Grid, Operation, int], Grid]
