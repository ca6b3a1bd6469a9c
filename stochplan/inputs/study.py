"""The grid and the hourly series of a case, read once and put on the study's calendar."""

import re
from collections.abc import Callable, Mapping
from datetime import timedelta, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from scenario_gen.alignment import align, standard_time
from scenario_gen.reading.clocks import SOLAR_TIME, find_zone, is_utc, standard_offset
from scenario_gen.reading.series import read_series
from scenario_gen.sun import night_warnings
from scenario_gen.wall_clock import wall_time
from scenario_gen.words import counted
from stochplan.case.base import Series
from stochplan.case.pooled import Pooled
from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.grid.sources import case_grid
from stochplan.grid.topology import find_feeders
from stochplan.inputs.sessions import StudySessions
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.inputs.weather import local_weather, weather_output
from stochplan.parallel.cores import RunAll, in_turn

DEFAULT_START = pd.Timestamp("2023-01-01")
# The tables whose series follow the sun and the wind. All others follow people.
NATURE = ("pv", "wind", "generation")
SOLAR_NAME = re.compile(r"pv|solar|sun", re.IGNORECASE)
# One linear program of this size still takes only seconds.
MOST_JOINED_HOURS, MOST_JOINED_BUS_HOURS = 744, 12_000
NOTABLE_CROSSING_SHARE = 0.001
T = TypeVar("T")


class Inputs:
    """What is slow to read or to simulate, kept for every model that is built from one case."""

    def __init__(self, case: Case, run_all: RunAll = in_turn) -> None:
        self.case, self._run_all = case, run_all
        self.grid = case_grid(case.grid)
        self.feeders = find_feeders(self.grid)
        self.warnings = list(self.grid.warnings)
        self._kept: dict[str, Any] = {}

    def once(self, key: str, make: Callable[[], T]) -> T:
        """The result of `make`, which runs only the first time that `key` is asked for."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def once_each(self, jobs: Mapping[str, Callable[[], T]]) -> dict[str, T]:
        """The same for many keys, whose jobs the ranks share."""
        missing = [key for key in jobs if key not in self._kept]
        self._kept |= zip(missing, self._run_all([jobs[key] for key in missing]), strict=True)
        return {key: self._kept[key] for key in jobs}

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    @cached_property
    def hours(self) -> pd.DatetimeIndex:
        """The study's hours, scenario by scenario. Those before `first_hour` come last, to fill the last one."""
        return self.calendar[self.by_scenario(np.arange(len(self.calendar)))] if self.first_hour else self.calendar

    @cached_property
    def first_hour(self) -> int:
        """The hour of `calendar` at which the first scenario starts. Smart charging moves it off midnight."""
        return int(np.argmin(self._crossing_shares))

    @cached_property
    def joins_scenarios(self) -> bool:
        """Whether all hours are operated as one sample, so that no smart stay has to cross a border."""
        hours, case = len(self.calendar), self.case
        is_small = hours <= MOST_JOINED_HOURS and hours * len(self.grid.buses) <= MOST_JOINED_BUS_HOURS
        needs_scenarios = case.scenarios.count != "auto" or (case.risk.weight and case.risk.outcome != "future")
        return bool(is_small and not needs_scenarios and self._crossing_shares.min() > NOTABLE_CROSSING_SHARE)

    @cached_property
    def _crossing_shares(self) -> np.ndarray:
        is_smart = isinstance(self.case.ev, Pooled) and self.case.ev.charging == "smart"
        return self.sessions.crossing_shares() if is_smart else np.zeros(24)

    def by_scenario(self, values: np.ndarray) -> np.ndarray:
        """From the order of `calendar` to that of `hours`."""
        return np.roll(values, -self.first_hour)

    def by_calendar(self, values: np.ndarray) -> np.ndarray:
        return np.roll(values, self.first_hour)

    @cached_property
    def sessions(self) -> StudySessions:
        return StudySessions(self.case, self.calendar, (self.zone, self.clock_rule), self.warn)

    @cached_property
    def calendar(self) -> pd.DatetimeIndex:
        """The start of each hour of the study, in local standard time."""
        time, (source, own) = self.case.time, self._load_calendar
        start, count = DEFAULT_START, HOURS_PER_YEAR
        if own is not None and self._load_series:
            own = self._read(self._load_series)
        if own is not None:
            start, count = standard_time(own.index, self.zone)[0].floor("h"), len(own)
        if time.start or self.case.scenarios.length_hours > 1:
            start = pd.Timestamp(time.start or start).round("D")
        hours = pd.date_range(start, periods=time.hours or count, freq="h", name="time")
        if len(hours) % (length := self.case.scenarios.length_hours):
            raise InputError(
                f"time.hours: a scenario of {length} hours (scenarios.length_hours) does not divide the "
                f"{len(hours)} hours of the study. Set time.hours to {max(len(hours) // length, 1) * length}, "
                f"or another multiple of {length}."
            )
        if not time.hours and count < HOURS_PER_YEAR:
            self.warn(f"{source} covers {counted(count, 'hour')}. They stand for the whole year.")
        return hours

    @cached_property
    def wall_hours(self) -> pd.DatetimeIndex:
        """What the local clocks show at each of `hours`."""
        return wall_time(self.calendar, self.clock_rule)[self.by_scenario(np.arange(len(self.calendar)))]

    @cached_property
    def zone(self) -> tzinfo | None:
        """The study's zone: the case's, or else the load's."""
        own = self._load_calendar[1]
        if self._case_zone or own is None or own.index.tz is None:
            return self._case_zone
        rule, year = own.attrs.get("clock_rule"), own.index[0].year
        return rule if rule and standard_offset(rule, year) == standard_offset(own.index.tz, year) else own.index.tz

    @cached_property
    def clock_rule(self) -> tzinfo | None:
        """A zone with the study's summer time: its own, or else that of the first file of people's that shows one."""
        if self._case_zone:
            return self._case_zone
        load = self._load_calendar[1]
        files = [] if self.zone else [self._read_on(series, None) for series in self._series_of_people]
        for each in files if load is None else [load, *files]:
            zone = each.attrs.get("clock_rule") or each.index.tz
            if zone and zone.utcoffset(None) is None:
                return zone
        return None

    @cached_property
    def _case_zone(self) -> tzinfo | None:
        return find_zone(self.case.time.timezone) if self.case.time.timezone else None

    @cached_property
    def _series_of_people(self) -> list[Series]:
        """Those with a file."""
        tables = [table for key, table in self.case if key not in NATURE and hasattr(table, "walk")]
        return [each for table in tables for each in table.walk() if isinstance(each, Series) and each.file]

    @cached_property
    def _load_series(self) -> Series | None:
        """The load's first series with a file."""
        profiles = (self.case.load.profile, *self.case.load.profiles.values())
        return next((each for each in profiles if each and each.file), None)

    @cached_property
    def _load_calendar(self) -> tuple[str, pd.Series | pd.DataFrame | None]:
        """The source and the values of that series, or else of the grid's own profiles."""
        if series := self._load_series:
            return str(series.file), self._read_on(series, self._case_zone)
        return self.grid.name, self.grid.profiles

    def series(self, series: Series, key: str, lowest: float = -np.inf) -> np.ndarray:
        """A series of the case in every hour of the study. `key` is its place in the case."""
        of_people = key.partition(".")[0] not in NATURE
        whole: Any
        if series.value is not None:
            whole, values = series.value, np.full(len(self.hours), series.value)
        elif series.daily:
            whole = np.array(series.daily)
            values = whole[(self.wall_hours if of_people else self.hours).hour]
        else:
            source = str(self.case.weather.file if series.weather and self.case.weather else series.file)
            whole = self._weather_output(series.weather) if series.weather else self._read(series)
            if series.file and not of_people and SOLAR_NAME.search(f"{key} {whole.name}"):
                self._warn_all(night_warnings(whole.set_axis(standard_time(whole.index, self.zone)), series.file.name))
            values = self.on_calendar(whole, source, of_people and not series.weather)
        if series.normalise:
            if np.max(whole) <= 0:
                raise InputError(f"{key}: has no value above 0, so it cannot be normalised.")
            values = values / np.max(whole)
        values = values * series.scale
        if values.min() < lowest:
            raise InputError(
                f"{key}: is {values.min():g} at {self.hours[values.argmin()]}, but cannot be below {lowest:g}. "
                f"Correct {series.file or 'it'}."
            )
        return values

    def on_calendar(self, series: pd.Series, source: str, of_people: bool | None = None) -> np.ndarray:
        """An hourly series in the study's hours. By default it follows people, unless it is a generator's profile."""
        if of_people is None:
            of_people = not any(series.name == unit.p_profile for unit in self.grid.generators if unit.p_profile)
        if not self._case_zone and series.index.tz is not None:
            self._warn_of_zone(series.index.tz, Path(source).name)
        by_weekday = of_people and series.attrs.get("is_dated", True)
        rule = self.clock_rule if by_weekday else None
        return self.by_scenario(
            align(series, self.calendar, self.zone, source, by_weekday=by_weekday, clock_rule=rule, warn=self.warn)
        )

    def _warn_all(self, messages: list[str]) -> None:
        for message in messages:
            self.warn(message)

    def _warn_of_zone(self, own: tzinfo, source: str) -> None:
        cure = "Set time.timezone to the zone of the place."
        if is_utc(self.zone or own):
            self.warn(f"{source}: UTC is taken as local time, which may shift it against other series. {cure}")
        elif str(own) == SOLAR_TIME and self.zone is None:
            self.warn(f"{source}: local time is taken from the longitude, as UTC{self._offset_h(own):+g}. {cure}")
        elif self.zone is None:
            first, offset_h = self.once("first zone", lambda: (source, self._offset_h(own)))
            if offset_h != self._offset_h(own):
                self.warn(f"{first} and {source} are in different zones, and each keeps its own clock. {cure}")

    def _offset_h(self, zone: tzinfo) -> float:
        return standard_offset(zone, self.calendar[0].year) / timedelta(hours=1)

    def _read(self, series: Series) -> pd.Series:
        """The file's whole series. Stamps without a zone are on the wall clock if people's series use the file."""
        of_people = bool(series.clock) or any(each.file == series.file for each in self._series_of_people)
        values = self._read_on(series, self._case_zone if of_people else None)
        if of_people and self.clock_rule and values.index.tz is None and not values.attrs["clock_rule"]:
            values = self._read_on(series, self.clock_rule)
        self._warn_all(values.attrs["warnings"])
        return values.tz_convert(values.attrs["place"]) if values.attrs["place"] and not self.zone else values

    def _read_on(self, series: Series, local_zone: tzinfo | None) -> pd.Series:
        path, options = series.file, series.reading_options
        assert path
        return self.once(repr((path, options, local_zone)), lambda: read_series(path, **options, local_zone=local_zone))

    def _weather_output(self, kind: str) -> pd.Series:
        table = self.case.weather
        assert table
        weather = self.once("weather", lambda: local_weather(table, self.zone, self.warn))
        return self.once(f"weather {kind}", lambda: weather_output(table, weather, kind, self.warn))
