"""A drawing of a radial grid in which no two lines cross.

Each feeder runs straight on along its largest part, and its laterals turn off at right angles, to either side. Theirs
turn again. So thousands of buses fill an area, where one row for each lateral would make a narrow strip.
"""

from dataclasses import dataclass, field

import numpy as np

# A feeder ends where no one part has this share of what lies beyond, as at a busbar.
LEAST_SHARE_TO_RUN_ON = 1 / 3


@dataclass
class _Feeder:
    """In its own cells: it starts at 0 and runs along, and its sides are -1 and 1."""

    stations: list[tuple[int, int]] = field(default_factory=list)
    """Each bus, and how far along it is."""
    laterals: list[tuple["_Feeder", int, int, int]] = field(default_factory=list)
    """Each with its side, the place of the bus that feeds it, and its own place."""
    length: int = 0
    reach: dict[int, int] = field(default_factory=lambda: {-1: 0, 1: 0})


def tree_layout(parents: list[int]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The cell of each bus, and the two corners on the way to each bus that is not in line with its parent.

    A source's parent is -1.
    """
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for bus, parent in enumerate(parents):
        children[parent].append(bus)
    order = list(children[-1])
    for bus in order:
        order += children[bus]
    sizes = [1] * len(children)
    for bus in reversed(order):
        sizes[parents[bus]] += sizes[bus]
    for each in children:
        each.sort(key=lambda bus: -sizes[bus])
    # Several sources hang from one that is not drawn.
    root = children[-1][0] if len(children[-1]) == 1 else len(parents)
    cells, corners = np.zeros((len(children), 2)), dict[int, np.ndarray]()
    pending = [(_feeder(root, children, sizes), 0j, 1 + 0j, 1j)]
    while pending:
        feeder, start, along, across = pending.pop()
        for bus, place in feeder.stations:
            cells[bus] = (start + place * along).real, (start + place * along).imag
        for lateral, side, fed_at, place in feeder.laterals:
            pending.append((lateral, start + place * along + side * across, side * across, along))
            if place != fed_at:
                turns = (start + each * along + side * across / 2 for each in (fed_at, place))
                corners[lateral.stations[0][0]] = np.array([(each.real, each.imag) for each in turns])
    return cells[:-1], corners


def _feeder(first: int, children: list[list[int]], sizes: list[int]) -> _Feeder:
    """A lateral has at most half of its feeder's buses, so the recursion stays shallow."""
    feeder, taken, place = _Feeder(), {-1: -1, 1: -1}, -1
    bus: int | None = first
    while bus is not None:
        own = children[bus]
        runs_on = bool(own) and sizes[own[0]] > LEAST_SHARE_TO_RUN_ON * (sizes[bus] - 1)
        laterals = [_feeder(each, children, sizes) for each in own[runs_on:]]
        freer = 1 if taken[1] <= taken[-1] else -1
        nearest = (taken[side] + 1 + each.reach[-1] for side, each in zip((freer, -freer), laterals, strict=False))
        place = max(place + 1, *nearest, 0)
        feeder.stations.append((bus, place))
        for number, lateral in enumerate(laterals):
            side = (freer, -freer)[number] if number < 2 else min(taken, key=taken.__getitem__)
            at = place if number < 2 else taken[side] + 1 + lateral.reach[-1]
            feeder.laterals.append((lateral, side, place, at))
            taken[side] = at + lateral.reach[1]
            feeder.reach[side] = max(feeder.reach[side], 1 + lateral.length)
        bus = own[0] if runs_on else None
    feeder.length = max(place, *taken.values())
    return feeder
