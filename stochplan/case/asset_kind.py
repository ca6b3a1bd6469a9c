"""What the rest of the program must know of one kind of row in a plan. Each table of a case lists its own."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

Shape = Literal[
    "square",
    "circle",
    "triangle",
    "hanging triangle",
    "diamond",
    "slim diamond",
    "pentagon",
    "hexagon",
    "plus",
    "cross",
]


class Symbol(NamedTuple):
    """Its mark on a map."""

    legend: str
    colour: str
    shape: Shape


@dataclass(frozen=True)
class AssetKind:
    name: str
    """As in the column `asset` of `plan.csv`."""
    place: Literal["bus", "branch", "site"] = "bus"
    """What a row's location names. A site is a bus, or with highway demand a node of the roads."""
    is_built: bool = True
    """If not, every plan chooses it anew, as it does the stops of trips."""
    quantity: Literal["count", "size", "choice"] = "count"
    """A size is in the unit that its option names. Of a choice, a later option replaces an earlier one."""
    part_of: str | None = None
    """The asset without which it is of no use."""
    is_dispatched: bool = False
    """Whether the operation steers its power."""
    is_remedy: bool = False
    """Whether it is bought to ease the grid, so that a plan is also tried without it."""
    can_be_spare: bool = False
    """Whether a plan may hold more than its dispatch needs where that costs nothing, and is then trimmed."""
    feeds_station_meter: bool = False
    """Whether its output lowers the billed power of a station at the same bus."""
    symbol: Symbol | None = None
    as_part: str | None = None
    """How a report names all that a plan builds of it, if not by its name."""
    as_total: str | None = None
    """How `alternatives` names its total, if not by its name. `{unit}` stands for that of the total."""
