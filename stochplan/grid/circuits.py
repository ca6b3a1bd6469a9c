"""From the circuits between two buses to the one branch that the power flows see."""

import cmath
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from stochplan.errors import InputError
from stochplan.grid.network import Branch, Circuit, Grid, Switch

NUMBERED = re.compile(r"(.+) #(\d+)")


def joined(circuits: Sequence[Circuit], grid_name: str, ratio: float | None = None) -> Branch:
    """The branch that, with the `circulating_shunts`, has the same admittance matrix as circuits in parallel.

    Its rating is the total current at which the first conductor or breaker reaches its own. Their taps move together.
    Any `ratio` will do for that. The default is their mean, which leaves the smallest shunts.
    """
    group = _facing_the_first(circuits)
    first, rating_pu = group[0], min(conductor_rating_pu(circuits), _breaker_rating_pu(circuits))
    if len(group) == 1:
        return replace(first, rating_pu=rating_pu)
    for each in group:
        if abs(cmath.exp(1j * each.shift_rad) - cmath.exp(1j * first.shift_rad)) > 1e-9:
            raise InputError(
                f"{grid_name}: the parallel branches '{first.name}' and '{each.name}' shift the phase differently. "
                "Give them the same shift, or take one out of service."
            )
    transfer = sum(1 / (each.impedance_pu * each.ratio) for each in group)
    if not transfer:
        raise InputError(f"{grid_name}: the branches parallel to '{first.name}' cancel it out. Correct their signs.")
    ratio = ratio or (first.ratio if _have_one_ratio(group) else abs(_admittance_pu(group) / transfer))
    return replace(
        first,
        impedance_pu=1 / (transfer * ratio),
        shunt_pu=sum(each.shunt_pu for each in group),
        ratio=ratio,
        rating_pu=rating_pu,
        is_transformer=any(each.is_transformer for each in group),
        tap=next((each.tap for each in group if each.tap), None),
        length_km=max((each.length_km for each in group if each.length_km is not None), default=None),
        aliases=first.aliases + tuple(name for each in group[1:] for name in (each.name, *each.aliases)),
    )


def circulating_shunts(circuits: Sequence[Circuit], branch: Branch) -> dict[int, complex]:
    """By bus: the admittance that stands for the current which circulates between unequal ratios."""
    group = _facing_the_first(circuits)
    if _have_one_ratio(group):
        return {}
    return {
        branch.from_bus: sum(_own(each) / each.ratio**2 for each in group) - _own(branch) / branch.ratio**2,
        branch.to_bus: sum(map(_own, group)) - _own(branch),
    }


def fullest_current_pu(circuits: Sequence[Circuit], voltage_pu: np.ndarray, delivered_pu: np.ndarray) -> np.ndarray:
    """The loading of the fullest of some parallel circuits with unequal ratios, as a current of their branch.

    The arguments are the complex voltage of its to-bus, and the current that all of them deliver there.
    """
    group = _facing_the_first(circuits)
    sent_pu = (delivered_pu + sum(map(_own, group)) * voltage_pu) / sum(
        1 / (each.impedance_pu * each.ratio) for each in group
    )
    loadings = []
    for each in group:
        inner_pu = sent_pu / each.ratio
        at_start = (_own(each) * inner_pu - voltage_pu / each.impedance_pu) / each.ratio
        at_end = inner_pu / each.impedance_pu - _own(each) * voltage_pu
        loadings += [
            np.abs(at) * weight / each.rating_pu
            for at, weight in zip((at_start, at_end), each.end_weights, strict=True)
        ]
    rating_pu = conductor_rating_pu(circuits)
    return np.asarray(np.max(loadings, axis=0) * rating_pu if math.isfinite(rating_pu) else np.abs(delivered_pu))


def own_shunts_pu(grid: Grid) -> list[complex]:
    """By bus: its admittance to earth without the `circulating_shunts`."""
    shunts = [bus.shunt_pu for bus in grid.buses]
    for circuits, branch in zip(grid.circuits, grid.branches, strict=True):
        for bus, shunt in circulating_shunts(circuits, branch).items():
            shunts[bus] -= shunt
    return shunts


def conductor_rating_pu(circuits: Sequence[Circuit]) -> float:
    """The total current at which the first of these parallel conductors is full, whatever their breakers."""
    group = _facing_the_first(circuits)
    if len(group) == 1:
        return group[0].rating_pu
    total = _admittance_pu(group)
    return min(each.rating_pu * abs(total * each.impedance_pu) for each in group)


def with_circuits(grid: Grid, changed: Mapping[int, Sequence[Circuit]]) -> Grid:
    """The grid with other circuits in some branches. Each of those keeps its ratio and its protective device."""
    buses, branches, circuits = list(grid.buses), list(grid.branches), list(grid.circuits)
    for index, new in changed.items():
        old = branches[index]
        branches[index] = replace(joined(new, grid.name, old.ratio), protection_pu=old.protection_pu)
        before, circuits[index] = circulating_shunts(circuits[index], old), tuple(new)
        for bus, shunt in circulating_shunts(new, branches[index]).items():
            buses[bus] = replace(buses[bus], shunt_pu=buses[bus].shunt_pu + shunt - before[bus])
    return replace(grid, buses=tuple(buses), branches=tuple(branches), circuits=tuple(circuits))


def named_apart(circuits: Iterable[Circuit]) -> tuple[Circuit, ...]:
    """Parallel circuits, of which each that repeats a name gets a number: `L`, `L #2`, `L #3`."""
    named = list(circuits)
    taken, seen = {each.name for each in named}, set()
    for at, each in enumerate(named):
        if each.name in seen:
            name = next(name for number in count(2) if (name := f"{each.name} #{number}") not in taken)
            taken.add(name)
            named[at] = replace(each, branch=replace(each.branch, name=name))
        seen.add(each.name)
    return tuple(named)


def share_of_current(part: Sequence[Circuit], whole: Sequence[Circuit]) -> float:
    """How much of the current in parallel circuits some of them carry."""
    own, total = (_admittance_pu(_facing_the_first([whole[0], *each])[1:]) for each in (part, whole))
    return abs(own / total) if total else 1.0


def _breaker_rating_pu(circuits: Sequence[Circuit]) -> float:
    """The total current at which the first breaker is full."""
    behind: dict[Switch, list[Circuit]] = {}
    for circuit in circuits:
        for switch in (each for each in circuit.switches if math.isfinite(each.rating_pu)):
            behind.setdefault(switch, []).append(circuit)
    ratings_pu = [math.inf]
    for switch, own in behind.items():
        branch = own[0].branch
        limited = Circuit(replace(branch, rating_pu=switch.rating_pu * branch.end_weights[switch.at_to_bus]))
        ratings_pu.append(_facing_the_first([circuits[0], limited])[1].rating_pu / share_of_current(own, circuits))
    return min(ratings_pu)


def _facing_the_first(circuits: Sequence[Circuit]) -> list[Branch]:
    start = circuits[0].branch.from_bus
    return [each.branch if each.branch.from_bus == start else each.branch.turned() for each in circuits]


def _have_one_ratio(group: Sequence[Branch]) -> bool:
    return all(math.isclose(each.ratio, group[0].ratio, rel_tol=1e-12) for each in group)


def _admittance_pu(group: Sequence[Branch]) -> complex:
    return sum(1 / each.impedance_pu for each in group)


def _own(branch: Branch) -> complex:
    return 1 / branch.impedance_pu + branch.shunt_pu / 2
