"""On-load tap changers in the AC power flow: whole steps, chosen as a controller would."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from stochplan.grid.ac.power_flow import AcResult, Loading, solve_ac
from stochplan.grid.network import Branch, Grid
from stochplan.grid.topology import Feeders

MOST_MOVES = 8
# A tap moves only if that brings the voltage this much nearer to its target, so it cannot hunt between two steps.
HYSTERESIS_PU = 2e-4
# Where the operation chooses the tap, a volt outside the limits weighs this many volts off the target.
LIMIT_WEIGHT = 1000.0


@dataclass(frozen=True)
class TapControl:
    """A changer that moves, and the buses whose voltage follows it up to the next one."""

    branch: int
    bus: int
    """The end whose voltage it regulates."""
    zone: np.ndarray
    upstream: int | None
    """The control in whose zone its other end lies. That one comes earlier in the list."""


def regulated_bus(grid: Grid, feeders: Feeders, index: int) -> int:
    """The end of a branch that is further from the source. In a meshed grid, that of the lower voltage."""
    start, end = grid.branches[index].from_bus, grid.branches[index].to_bus
    start_kv, end_kv = grid.buses[start].voltage_kv, grid.buses[end].voltage_kv
    if feeders.ties and start_kv != end_kv:
        return start if start_kv < end_kv else end
    return start if feeders.branch[start] == index else end


def tap_controls(grid: Grid, feeders: Feeders, branches: Sequence[int]) -> list[TapControl]:
    """The controls of these branches, from the sources outwards."""
    place = np.argsort(feeders.order)
    regulated = {index: regulated_bus(grid, feeders, index) for index in branches}
    ordered = sorted(branches, key=lambda index: place[regulated[index]])
    heads = {regulated[index]: number for number, index in enumerate(ordered)}
    zone = np.full(len(grid.buses), -1)
    for bus in feeders.order:
        zone[bus] = heads.get(bus, zone[feeders.parent[bus]] if feeders.parent[bus] >= 0 else -1)
    controls = []
    for number, index in enumerate(ordered):
        above = int(zone[grid.branches[index].from_bus + grid.branches[index].to_bus - regulated[index]])
        upstream = above if 0 <= above < number else None
        controls.append(TapControl(index, regulated[index], np.flatnonzero(zone == number), upstream))
    return controls


def voltage_gains(branch: Branch, bus: int) -> np.ndarray:
    """For each position, the factor that it puts on the voltage at the regulated `bus`."""
    assert branch.tap
    turns = np.array(branch.tap.turns)
    return turns if branch.tap.at_to_bus == (bus == branch.to_bus) else 1 / turns


def with_taps(grid: Grid, controls: Sequence[TapControl], positions: np.ndarray) -> Grid:
    """The grid with each control at an index into its `turns`."""
    moved = zip(controls, positions.tolist(), strict=True)
    return grid.with_branches({each.branch: grid.branches[each.branch].tapped(index) for each, index in moved})


def solve_with_taps(
    grid: Grid,
    loading: Loading,
    controls: Sequence[TapControl],
    target_pu: np.ndarray,
    limits_pu: tuple[float, float] | None = None,
    given: np.ndarray | None = None,
) -> tuple[AcResult, np.ndarray]:
    """The power flow with each tap at the step that brings its bus nearest to a target, and those steps.

    The targets and the steps, which are indices into `turns`, are cases by controls. With `limits_pu`, a tap first
    keeps its whole zone within them, as an operator would. A case keeps its `given` steps, unless they are negative.
    """
    if not controls:
        return solve_ac(grid, loading), np.zeros((len(loading), 0), dtype=int)
    gains = [voltage_gains(grid.branches[each.branch], each.bus) for each in controls]
    target_pu = np.broadcast_to(target_pu, (len(loading), len(controls)))
    positions = np.tile([np.abs(each - 1).argmin() for each in gains], (len(loading), 1))
    solved, pending = solve_ac(with_taps(grid, controls, positions[0]), loading), np.arange(len(loading))

    def move(cases: np.ndarray, steps: np.ndarray) -> None:
        positions[cases] = steps
        settings, setting_of_case = np.unique(steps, axis=0, return_inverse=True)
        for number, setting in enumerate(settings):
            own = cases[setting_of_case.ravel() == number]
            part = solve_ac(with_taps(grid, controls, setting), loading[own])
            for each in fields(AcResult):
                getattr(solved, each.name)[own] = getattr(part, each.name)

    if given is not None and (is_given := (given >= 0).all(axis=1)).any():
        move(pending[is_given], given[is_given])
        pending = pending[~is_given]
    for _ in range(MOST_MOVES):
        voltage_pu = np.abs(solved.voltage_pu[pending])
        moved = _next_positions(controls, gains, positions[pending], voltage_pu, target_pu[pending], limits_pu)
        has_moved = (moved != positions[pending]).any(axis=1)
        if not len(pending := pending[has_moved]):
            break
        move(pending, moved[has_moved])
    return solved, positions


def _next_positions(
    controls: Sequence[TapControl],
    gains: list[np.ndarray],
    positions: np.ndarray,
    voltage_pu: np.ndarray,
    target_pu: np.ndarray,
    limits_pu: tuple[float, float] | None,
) -> np.ndarray:
    """Each tap's best step, given the moves of those above it. A case that did not converge raises its voltage."""
    moved, change, cases = positions.copy(), np.ones(positions.shape), np.arange(len(positions))
    for number, (control, gain) in enumerate(zip(controls, gains, strict=True)):
        now = positions[:, number]
        factor = gain / gain[now, None] * (1.0 if control.upstream is None else change[:, [control.upstream]])
        miss_pu = np.abs(voltage_pu[:, [control.bus]] * factor - target_pu[:, [number]])
        if limits_pu and len(control.zone):
            zone_pu = voltage_pu[:, control.zone]
            below = limits_pu[0] - zone_pu.min(axis=1, keepdims=True) * factor
            above = zone_pu.max(axis=1, keepdims=True) * factor - limits_pu[1]
            miss_pu += LIMIT_WEIGHT * np.maximum(np.maximum(below, above), 0.0)
        miss_pu[cases, now] -= HYSTERESIS_PU
        moved[:, number] = np.where(np.isnan(miss_pu), -gain, miss_pu).argmin(axis=1)
        change[:, number] = factor[cases, moved[:, number]]
    return moved
