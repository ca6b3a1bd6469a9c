"""From stamps as they are written to the instants at which their steps start."""

from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from scenario_gen.alignment import standard_time
from scenario_gen.errors import InputError
from scenario_gen.reading.clocks import CLOCK_RULES, from_standard_time, irregularities, localise, zone_with_offsets
from scenario_gen.reading.stamps import NO_ZONE, Stamps
from scenario_gen.reading.tables import Table

HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class Instants:
    index: pd.DatetimeIndex
    """With a zone if one is known, and otherwise in standard time. An hour that the clock skips is NaT."""
    rows: np.ndarray
    """The row of the table for each."""
    clock_rule: tzinfo | None = None
    """A zone whose summer time the stamps follow, where the index does not tell."""


@dataclass(frozen=True)
class Timeline:
    """The rows of a table in time, before their clock is known."""

    table: Table
    stamps: Stamps
    since_start: pd.TimedeltaIndex
    """How long after the start of its step each stamp is."""
    has_value: np.ndarray
    warnings: list[str]

    @property
    def starts(self) -> pd.DatetimeIndex:
        return self.stamps.clock - self.since_start

    def at_offsets(self, offset_s: np.ndarray) -> Instants:
        """Stamps that each state their offset from UTC."""
        utc = self._in_utc(offset_s)
        rule = zone_with_offsets(utc + self.since_start, offset_s) or zone_with_offsets(utc, offset_s)
        return self._instants(utc.tz_convert(timezone(timedelta(seconds=offset_s.min()))), rule)

    def partly_at_offsets(self, offset_s: np.ndarray, zone: tzinfo | None) -> Instants:
        """Stamps of which some state their offset, as at a clock change. The others are on the clock of `zone`."""
        utc, is_stated = self._in_utc(offset_s), ~np.isnan(offset_s)
        if not (zone := zone or zone_with_offsets(utc[is_stated], offset_s[is_stated])):
            raise InputError(f"{self.table.place(int(is_stated.argmin()))}: {NO_ZONE}.")
        return self._instants(utc.tz_convert(zone).where(is_stated, self._localised(zone)))

    def in_zone(self, zone: tzinfo, clock: str | None, place: tzinfo | None = None) -> Instants:
        """Stamps of a known zone. Unless `clock` says so, they show whether they follow its summer time."""
        if clock != "standard" and zone.utcoffset(None) is not None:
            if place and self._shown_rule(place) is place:
                return self._on_wall_clock(place)
            found = self.without_zone(None, None)
            return Instants(found.index.tz_localize(zone), found.rows, found.clock_rule)
        if clock == "wall":
            return self._on_wall_clock(zone, repeats_an_hour=True)
        if clock is None:
            if self._faults(self._localised(zone)) <= irregularities(self.starts[self.has_value]):
                return self._on_wall_clock(zone)
            self.warnings.append(
                f"its stamps do not change with the clocks of {zone}, so they are read as standard time. Set clock to "
                "wall if they follow summer time with 24 hours in every day, or to standard to confirm."
            )
        return self._instants(from_standard_time(self.starts, zone))

    def without_zone(self, local_zone: tzinfo | None, clock: str | None) -> Instants:
        """Stamps in local time, as standard time. `local_zone` is the zone of the study, if it has one."""
        rule = None if clock == "standard" else self._shown_rule(local_zone)
        if rule and rule is not local_zone:
            self.warnings.append(
                "its stamps follow summer time, and are moved to standard time. Set timezone to confirm."
            )
            found = self._on_wall_clock(rule, repeats_an_hour=clock == "wall")
        elif local_zone and local_zone.utcoffset(None) is None:
            found = self.in_zone(local_zone, clock)
        else:
            if clock == "wall" and not local_zone:
                self.warnings.append("clock has no effect, since no zone is known. Set timezone.")
            return self._instants(self.starts)
        return Instants(standard_time(found.index, None), found.rows, rule)

    def _in_utc(self, offset_s: np.ndarray) -> pd.DatetimeIndex:
        if (wrong := np.abs(offset_s) > 14 * 3600).any():
            raise InputError(f"{self.table.place(int(wrong.argmax()))}: no zone has this offset. Correct it.")
        return (self.starts - pd.to_timedelta(offset_s, unit="s")).tz_localize("UTC")

    def _instants(self, index: pd.DatetimeIndex, rule: tzinfo | None = None) -> Instants:
        return Instants(index, np.arange(len(index)), rule)

    def _shown_rule(self, likeliest: tzinfo | None) -> tzinfo | None:
        """A zone whose clock changes fall just where these stamps skip or repeat an hour."""
        unexplained = irregularities(self.starts[self.has_value])
        best, fewest = None, unexplained + 1
        for zone in filter(None, (likeliest, *map(ZoneInfo, CLOCK_RULES))) if unexplained else ():
            local = self._localised(zone)
            if irregularities(local[self.has_value]) < unexplained and self._faults(local) < fewest:
                best, fewest = zone, self._faults(local)
        return best

    def _localised(self, zone: tzinfo) -> pd.DatetimeIndex:
        """The best fit among the ways in which files count through a clock change."""
        ways = [localise(self.starts, zone)]  # the hour from 01:00 ends at 02:00, even if the clock then jumps
        if (self.since_start > pd.Timedelta(0)).any():  # it ends at what the clock then shows
            ways.append(localise(self.stamps.clock, zone) - self.since_start)
        if (midnight := self.stamps.midnight) is not None:  # periods are counted on from midnight, to 46 or 50
            day_starts = midnight.tz_localize(zone, ambiguous=np.ones(len(midnight), bool), nonexistent="shift_forward")
            ways.append(day_starts + (self.starts - midnight))
        return min(ways, key=self._faults)

    def _faults(self, local: pd.DatetimeIndex) -> int:
        """Gaps, repeats, and days with a value in an hour that does not exist."""
        skipped = self.starts[local.isna() & self.has_value].normalize().nunique()
        return irregularities(local[self.has_value]) + int(skipped)

    def _on_wall_clock(self, zone: tzinfo, repeats_an_hour: bool = False) -> Instants:
        local = self._localised(zone)
        if len(skipped := np.flatnonzero(local.isna() & self.has_value)):
            more = f", with {len(skipped) - 1} more such rows" * (len(skipped) > 1)
            self.warnings.append(
                f"line {self.table.lines[skipped[0]]} is left out{more}, since the clocks of {zone} skip "
                f"{self.starts[skipped[0]]:%Y-%m-%d %H:%M}."
            )
        rows, later = np.arange(len(local)), local + HOUR
        lacking = (later.tz_localize(None) == local.tz_localize(None)) & ~later.isin(local[self.has_value])
        if repeats_an_hour and (lacking := lacking & self.has_value).any():
            self.warnings.append(f"the hour that the clocks of {zone} repeat is there once, and counts twice.")
            return Instants(local.append(later[lacking]), np.append(rows, rows[lacking]))
        return Instants(local, rows)
