"""All hours of a dispatch in the AC power flow, shared out over the ranks, and what is kept of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stochplan.assess.ac.power import when
from stochplan.assess.ac.replay import PlannedGrid
from stochplan.inputs.time_axis import hour_batches
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Limit, Operation
from stochplan.parallel.workers import Workers

BATCH_VALUES = 400_000
VIOLATION_COLUMNS = ["slice", "hour", "limit", "element", "excess"]


class Worst(NamedTuple):
    """The hour in which a limit is broken most, or kept most narrowly."""

    excess: float
    slice: int
    hour: int


@dataclass
class Extremes:
    """What is kept of the AC power flows of all hours."""

    error_pu: np.ndarray
    """Slices by hours, as are the next five."""
    losses_kw: np.ndarray
    penalty: np.ndarray
    deviation_pu2: np.ndarray
    """The squared deviations of all buses from the reference voltage."""
    model_lowest_pu: np.ndarray
    """The model's own voltages, with its taps at the whole steps of AC."""
    model_highest_pu: np.ndarray
    lowest_pu: np.ndarray
    """Slices by buses, as is `highest_pu`."""
    highest_pu: np.ndarray
    peak_current_pu: np.ndarray
    """Slices by branches."""
    source_kw: np.ndarray
    """Slices by hours by sources."""
    worst: dict[Limit, Worst] = field(default_factory=dict)
    violations: list[pd.DataFrame] = field(default_factory=list)
    tap_positions: list[pd.DataFrame] = field(default_factory=list)


class _Hourly(NamedTuple):
    """The first seven as in `Extremes`. The others are by control of a tap."""

    error_pu: np.ndarray
    losses_kw: np.ndarray
    penalty: np.ndarray
    deviation_pu2: np.ndarray
    model_lowest_pu: np.ndarray
    model_highest_pu: np.ndarray
    source_kw: np.ndarray
    positions: np.ndarray
    held_pu: np.ndarray


@dataclass
class _Stretch:
    """What one rank keeps of its hours."""

    lowest_pu: np.ndarray
    highest_pu: np.ndarray
    peak_current_pu: np.ndarray
    worst_excess: np.ndarray
    """By limit, as is `worst_hour`."""
    worst_hour: np.ndarray
    hourly: list[_Hourly] = field(default_factory=list)
    """By batch, as is `broken`."""
    broken: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)
    """The hour, the limit and the excess of each violation."""


def replay_all_hours(model: Builder, operation: Operation, workers: Workers) -> Extremes:
    slices, hours, buses = len(operation.values), len(operation.hours), len(model.grid.buses)
    shapes = [(slices, hours)] * 6 + [(slices, buses)] * 2 + [(slices, len(model.grid.branches))]
    unknown: list[Any] = [np.full(shape, np.nan) for shape in [*shapes, (slices, hours, len(model.grid.sources))]]
    found, operated = Extremes(*unknown), np.arange(hours)
    for at in range(slices):
        grid = PlannedGrid(model, operation, int(operation.horizon.node[at]))
        batches = hour_batches(operated, buses, BATCH_VALUES)
        stretches = workers.share_out(
            _replay, batches, grid, at, operation.values[at], model.case.grid.reference_voltage_pu
        )
        hourly = _Hourly(*map(np.concatenate, zip(*(each for own in stretches for each in own.hourly), strict=True)))
        for name in _Hourly._fields[:7]:
            getattr(found, name)[at, operated] = getattr(hourly, name)
        found.tap_positions += _tap_tables(grid, hourly, when(operation, np.full(len(operated), at), operated))
        for stretch in stretches:
            _note(found, grid.limits, at, stretch)
    return found


def _replay(
    workers: Workers,
    batches: Sequence[np.ndarray],
    grid: PlannedGrid,
    at: int,
    values: np.ndarray,
    reference_pu: float,
) -> _Stretch:
    sizes, limits = map(len, (grid.grid.buses, grid.grid.buses, grid.grid.branches)), len(grid.limits)
    lowest, highest, current = (np.full(size, np.nan) for size in sizes)
    kept = _Stretch(lowest, highest, current, np.full(limits, -np.inf), np.full(limits, batches[0][0]))
    for hours in batches:
        workers.check_stop()
        replayed = grid.replay(at, hours, values[hours])
        solved, excess, voltage_pu = replayed.solved, replayed.excess, np.abs(replayed.solved.voltage_pu)
        modelled_pu = grid.model_voltages_pu(at, hours, values[hours], replayed.positions)
        kept.hourly.append(
            _Hourly(
                np.abs(voltage_pu - modelled_pu).max(axis=1),
                solved.losses_mw * KW_PER_MW,
                grid.penalties(excess),
                ((voltage_pu - reference_pu) ** 2).sum(axis=1),
                modelled_pu.min(axis=1),
                modelled_pu.max(axis=1),
                solved.source_mva.real * KW_PER_MW,
                replayed.positions,
                voltage_pu[:, [control.bus for control in grid.controls]],
            )
        )
        np.fmin(kept.lowest_pu, np.fmin.reduce(voltage_pu), out=kept.lowest_pu)
        np.fmax(kept.highest_pu, np.fmax.reduce(voltage_pu), out=kept.highest_pu)
        np.fmax(kept.peak_current_pu, np.fmax.reduce(solved.current_pu), out=kept.peak_current_pu)
        worse = np.flatnonzero(np.fmax.reduce(excess) > kept.worst_excess)
        rows = np.nanargmax(excess[:, worse], axis=0)
        kept.worst_excess[worse], kept.worst_hour[worse] = excess[rows, worse], hours[rows]
        if (is_broken := excess > grid.tolerance).any():
            rows, columns = np.nonzero(is_broken)
            kept.broken.append((hours[rows], columns, excess[rows, columns]))
    return kept


def _note(found: Extremes, limits: list[Limit], at: int, stretch: _Stretch) -> None:
    found.lowest_pu[at] = np.fmin(found.lowest_pu[at], stretch.lowest_pu)
    found.highest_pu[at] = np.fmax(found.highest_pu[at], stretch.highest_pu)
    found.peak_current_pu[at] = np.fmax(found.peak_current_pu[at], stretch.peak_current_pu)
    for limit, most, hour in zip(limits, stretch.worst_excess.tolist(), stretch.worst_hour.tolist(), strict=True):
        if limit not in found.worst or most > found.worst[limit].excess:
            found.worst[limit] = Worst(most, at, hour)
    if stretch.broken:
        hours, columns, excess = map(np.concatenate, zip(*stretch.broken, strict=True))
        values = (at, hours, *np.array(limits, dtype=object)[columns].T, excess)
        found.violations.append(pd.DataFrame(dict(zip(VIOLATION_COLUMNS, values, strict=True))))


def _tap_tables(grid: PlannedGrid, hourly: _Hourly, moments: pd.DataFrame) -> list[pd.DataFrame]:
    tables = []
    for control, index, held_pu in zip(grid.controls, hourly.positions.T, hourly.held_pu.T, strict=True):
        branch = grid.grid.branches[control.branch]
        assert branch.tap
        table = moments.assign(branch=branch.name, position=index + branch.tap.first_position)
        tables.append(table.assign(voltage_pu=held_pu.round(5), at_end=np.isin(index, (0, len(branch.tap.turns) - 1))))
    return tables
