"""A record of charging sessions, and the days of a study made from its whole days."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property

import numpy as np
import pandas as pd

from scenario_gen.charging import ChargingSessions, add_charges, even_ranks, session_table
from scenario_gen.wall_clock import in_standard_time, summer_shift_h

# A run of empty days that chance would bring about less often than this is no ordinary part of the record.
GAP_CHANCE = 0.001
# A weekday that is empty in this share of the weeks with sessions is one on which the site often closes.
CLOSED_SHARE = 1 / 3
# A shorter run of empty days may be a holiday, so a study of those very days keeps it.
LEAST_GAP_DAYS = 7
SEASON_DAYS, LEAST_DAYS_IN_SEASON = 45, 4
# Days are cut at midnight, unless another hour has less than this share of the cars that are there then.
QUIETER_SHARE = 0.5


@dataclass(frozen=True)
class Sessions:
    """Measured sessions, in order of their day."""

    first_day: pd.Timestamp
    day: np.ndarray
    """That of the arrival, counted from `first_day`."""
    arrival_h: np.ndarray
    """The time of day on the wall clock."""
    energy_kwh: np.ndarray
    power_kw: np.ndarray
    stay_h: np.ndarray
    """Until the recorded departure, or NaN without one."""
    warnings: tuple[str, ...] = ()

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of sessions on each day, from the first to the last."""
        return np.bincount(self.day)

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        return pd.date_range(self.first_day, periods=len(self.counts))

    @cached_property
    def by_shift(self) -> "Sessions":
        """The same sessions in days that begin at the quietest hour, so that a night stays whole.

        An arrival after midnight belongs to the day before, and has an `arrival_h` of 24 or more.
        """
        stay_h = np.fmax(self.stay_h, self.energy_kwh / self.power_kw)
        present = [np.ceil((stay_h - (hour - self.arrival_h) % 24) / 24).clip(0).sum() for hour in range(24)]
        is_early = self.arrival_h < (np.argmin(present) if min(present) < QUIETER_SHARE * present[0] else 0)
        if not is_early.any():
            return self
        day, first = self.day - is_early, int((self.day - is_early).min())
        first_day = self.first_day + pd.Timedelta(days=first)
        return replace(self, first_day=first_day, day=day - first, arrival_h=self.arrival_h + 24 * is_early)

    @cached_property
    def is_whole(self) -> np.ndarray:
        """For each day: false in a gap, and where the record's first or last midnight cuts a night in two."""
        is_whole = self.gap_days == 0
        if (is_late := self.arrival_h >= 24).any():
            is_whole[0] &= not is_late[self.day == 0].all()
            is_whole[-1] &= is_late[self.day == self.day[-1]].any()
        return np.asarray(is_whole)

    @property
    def on_weekend(self) -> np.ndarray:
        """For each session."""
        return np.asarray(self.dates.dayofweek[self.day] >= 5)

    @cached_property
    def gap_days(self) -> np.ndarray:
        """For each day, the length of the gap in the record that it belongs to, or 0.

        A gap is a run of empty days that is too unlikely at the rates of its own weekdays.
        """
        weekday, is_empty = self.dates.dayofweek.to_numpy(), self.counts == 0
        week = np.arange(len(weekday)) // 7
        in_use = np.bincount(week, self.counts)[week] > 0
        is_often_closed = _mean_by_weekday(is_empty, weekday, in_use) >= CLOSED_SHARE
        run = np.cumsum(~is_empty)
        is_gap = np.zeros(len(weekday), dtype=bool)
        while True:  # leaving out a gap raises the rates, which may reveal a shorter one
            rate = _mean_by_weekday(self.counts, weekday, ~is_gap)
            # Closing explains single empty days, but not whole weeks of them.
            is_closed = is_often_closed[weekday] & (np.bincount(run, is_empty)[run] < LEAST_GAP_DAYS)
            expected = np.bincount(run, rate[weekday] * (is_empty & ~is_closed))[run]
            found = is_gap | (is_empty & (np.exp(-expected) < GAP_CHANCE))
            if (found == is_gap).all():
                return np.asarray(np.bincount(run, is_gap)[run] * is_gap, dtype=int)
            is_gap = found

    @property
    def mean_per_day(self) -> float:
        """The mean over the days of the week, without the gaps."""
        days = self.by_shift
        return float(_mean_by_weekday(days.counts, days.dates.dayofweek.to_numpy(), days.is_whole).mean())


def _mean_by_weekday(values: np.ndarray, weekday: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    days = np.bincount(weekday, is_counted, 7)
    return np.asarray(np.bincount(weekday, values * is_counted, 7) / np.maximum(days, 1))


def draw_sessions(
    sessions: Sessions,
    per_day: float,
    *,
    seed: int | Sequence[int],
    start: pd.Timestamp,
    days: int,
    zone: tzinfo | None = None,
    part: tuple[float, float] = (0.0, 1.0),
) -> ChargingSessions:
    """The sessions of `days` days from `start`, `per_day` a day on average, in the standard time of `zone`.

    A day that the record has is taken as it is. Any other takes a whole day of the same weekday, from the same season
    where the record has that. If `per_day` differs from the record's mean, a day keeps that share of its sessions, or
    gets further whole days on top. The column `level` has the share of `per_day` from which each session is there.

    `part` is a range within 0 to 1. Draws with one seed and adjoining ranges share each day's sessions out.
    """
    hours = pd.date_range(start.normalize(), periods=24 * days, freq="h")
    drawn = _draw_days(sessions, per_day, seed, hours, zone, part)
    start_h, rows, level = map(np.concatenate, zip(*drawn, strict=True))
    table = session_table(start_h, sessions.stay_h[rows], sessions.energy_kwh[rows], sessions.power_kw[rows])
    return ChargingSessions.wrapped(table.assign(level=level), hours, zone)


def drawn_demand_kw(
    sessions: Sessions,
    per_day: float,
    *,
    seed: int | Sequence[int],
    start: pd.Timestamp,
    days: int,
    zone: tzinfo | None = None,
    part: tuple[float, float] = (0.0, 1.0),
) -> pd.Series:
    """The hourly kW of `draw_sessions` with the same arguments. It holds only one day's sessions in memory."""
    hours = pd.date_range(start.normalize(), periods=24 * days, freq="h")
    demand_kw = np.zeros(len(hours))
    for start_h, rows, _ in _draw_days(sessions, per_day, seed, hours, zone, part):
        add_charges(demand_kw, start_h, sessions.energy_kwh[rows], sessions.power_kw[rows])
    return pd.Series(demand_kw, hours, name="ev_kw")


def _draw_days(
    sessions: Sessions,
    per_day: float,
    seed: int | Sequence[int],
    hours: pd.DatetimeIndex,
    zone: tzinfo | None,
    part: tuple[float, float],
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each day of the study: when its sessions begin, their rows in the record, and their levels."""
    shift_h, factor = summer_shift_h(hours, zone), per_day / sessions.mean_per_day
    sessions, days = sessions.by_shift, len(hours) // 24
    first_rows, uses = np.cumsum(sessions.counts) - sessions.counts, np.zeros(len(sessions.counts))
    # The last night wraps round to the first morning, unless the record has that morning itself.
    has_first_morning = 0 < (hours[0].tz_localize(None) - sessions.first_day).days <= len(sessions.counts) - days
    for number in range(-has_first_morning, days):
        date = hours[0] + pd.Timedelta(days=number)
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number % (days + 1),)))
        layers = np.resize(_donor_days(sessions, date, uses, rng), math.ceil(factor - 1e-9))
        uses[layers[:1]] += 1
        counts = sessions.counts[layers]
        layer = np.repeat(np.arange(len(layers)), counts)
        rows = np.arange(len(layer)) + np.repeat(first_rows[layers] - (np.cumsum(counts) - counts), counts)
        within_part = (even_ranks(layer, rng) - part[0]) / (part[1] - part[0])
        is_kept = (within_part >= 0) & (within_part < 1) & (layer + within_part < factor)
        wall_h = 24 * number + sessions.arrival_h[rows]
        if has_first_morning:
            is_kept &= (wall_h >= 0) & (wall_h < len(hours))
        yield in_standard_time(wall_h[is_kept], shift_h), rows[is_kept], (layer + within_part)[is_kept] / factor


def _donor_days(sessions: Sessions, date: pd.Timestamp, uses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The days of the record that can stand for `date`, the best first.

    That is the day itself, then those of its season. Among equals, the least used comes first, so that a study meets
    the record's busiest days too.
    """
    dates, own = sessions.dates, (date - sessions.first_day).days
    is_own = (np.arange(len(dates)) == own) & (sessions.gap_days < LEAST_GAP_DAYS)
    days = np.flatnonzero((dates.dayofweek == date.dayofweek) & (sessions.is_whole | is_own))
    if not len(days):  # this weekday lies only within gaps, so it is as empty as they are
        return np.flatnonzero(dates.dayofweek == date.dayofweek)
    is_other_season = np.abs((dates.dayofyear.to_numpy()[days] - date.dayofyear + 182) % 365 - 182) > SEASON_DAYS
    is_other_season &= (~is_other_season).sum() >= LEAST_DAYS_IN_SEASON
    return days[np.lexsort((rng.random(len(days)), uses[days], is_other_season, ~is_own[days]))]
