"""Fewer or more sessions of the same kind, for a fleet that shrinks or grows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from scenario_gen.charging import ChargingSessions, even_ranks
from scenario_gen.errors import InputError
from scenario_gen.wall_clock import summer_shift_h

SEASON_DAYS = 30
# A new session arrives anywhere in the same part of the hour, which keeps the shape of the day.
SLOT_H = 0.25
MOST_SESSIONS = 100_000_000
# Keeps these draws apart from those that made the sessions with the same seed.
STREAM = 1000


def scale_sessions(sessions: ChargingSessions, factor: float, *, seed: int | Sequence[int] = 0) -> ChargingSessions:
    """On average `factor` times as many sessions. With one seed, those of a lower factor are among a higher one's.

    Below 1, each day keeps that share of its sessions. Above it, each day also gets the sessions of other days of the
    same weekday and about the same month, each at a random time in its own quarter of an hour. So a timetable stays
    one. A day without such another gives its own, so that its chance peaks grow too.
    """
    if not 0 <= factor < math.inf:
        raise InputError(f"sessions: cannot be scaled by {factor}. Give a factor of 0 or more.")
    if factor * len(sessions) > MOST_SESSIONS:
        raise InputError(
            f"sessions: {factor:g} times {len(sessions):,} are more than {MOST_SESSIONS:,}. Scale fewer days, or less."
        )
    if factor > 1 and len(sessions.hours) % 24:
        raise InputError("sessions: only whole days can grow. Scale them first, and then take the window.")
    if factor == 1 or not len(sessions):
        return sessions

    table = sessions.table
    parts = [table[_ranks_by_day(table, _stream(seed, 0)) < factor]]
    donors, groups = table[table["plug_in_h"] >= 0], _alike_hours(sessions)
    for layer in range(1, math.ceil(factor)):
        rng = _stream(seed, layer)
        moved = _on_other_days(donors, groups, rng)[_ranks_by_day(donors, rng) < factor - layer]
        parts.append(ChargingSessions.wrapped(moved, sessions.hours).table)
    return replace(sessions, table=pd.concat(parts))


def _stream(seed: int | Sequence[int], layer: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(STREAM, layer)))


def _ranks_by_day(table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    return even_ranks(pd.factorize(table["plug_in_h"] // 24)[0], rng)


def _alike_hours(sessions: ChargingSessions) -> np.ndarray:
    """A group for each hour: the same time of day, weekday and season. A season ends where the clocks change."""
    hours, season = sessions.hours, np.zeros(len(sessions.hours))
    changes = 1 + np.flatnonzero(np.diff(summer_shift_h(hours, sessions.timezone)))
    for span in np.split(np.arange(len(hours)), changes):
        for part in np.array_split(span, max(round(len(span) / 24 / SEASON_DAYS), 1)):
            season[part] = part[0]
    keys = np.column_stack([hours.hour, hours.dayofweek, season])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _on_other_days(table: pd.DataFrame, groups: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """The days of each weekday and season change places. Groups of one size move alike, which keeps a day whole."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    plug_in_h = table["plug_in_h"].to_numpy()
    hour = plug_in_h.astype(int)
    first, size = (np.cumsum(sizes) - sizes)[groups[hour]], sizes[groups[hour]]
    steps = 1 + (rng.random() * (size - 1)).astype(int)
    other = order[first + (np.argsort(order)[hour] - first + steps) % size]
    start_h = other + ((plug_in_h - hour) // SLOT_H + rng.random(len(hour))) * SLOT_H
    return table.assign(plug_in_h=start_h, unplug_h=start_h + (table["unplug_h"].to_numpy() - plug_in_h))
