"""The grid and the hourly series of a case, read once and put on the study's calendar."""

from collections.abc import Callable
from datetime import timedelta, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from scenario_gen.alignment import align, standard_time
from scenario_gen.power import pv_output, wind_output
from scenario_gen.reading.clocks import find_zone, standard_offset
from scenario_gen.reading.series import read_series
from scenario_gen.reading.weather import SOLAR_TIME, read_weather
from stochplan.case.base import Series
from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.grid.sources import case_grid
from stochplan.grid.topology import find_feeders
from stochplan.model.program import HOURS_PER_YEAR

DEFAULT_START = pd.Timestamp("2023-01-01")
NEARBY_ZONES_H = 2
T = TypeVar("T")


class Inputs:
    """What is slow to read or to simulate, kept for every model that is built from one case."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.grid = case_grid(case.grid)
        self.feeders = find_feeders(self.grid)
        self.warnings = list(self.grid.warnings)
        self._kept: dict[str, Any] = {}

    def once(self, key: str, make: Callable[[], T]) -> T:
        """The result of `make`, which runs only the first time that `key` is asked for."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    @cached_property
    def hours(self) -> pd.DatetimeIndex:
        """The start of each hour of the study, in local standard time."""
        time, (source, own) = self.case.time, self._load_calendar
        start, count = DEFAULT_START, HOURS_PER_YEAR
        if own is not None:
            start, count = standard_time(own, self._zone)[0].floor("h"), len(own)
        if time.start or self.case.scenarios.length_hours > 1:
            start = pd.Timestamp(time.start or start).round("D")
        hours = pd.date_range(start, periods=time.hours or count, freq="h", name="time")
        if len(hours) % self.case.scenarios.length_hours:
            raise InputError(
                f"scenarios.length_hours: {self.case.scenarios.length_hours} does not divide the "
                f"{len(hours)} hours of the study. Set time.hours to a multiple of it."
            )
        if not time.hours and count < HOURS_PER_YEAR:
            self.warn(f"{source} covers {count} hours. They stand for the whole year.")
        return hours

    @cached_property
    def _load_calendar(self) -> tuple[str, pd.DatetimeIndex | None]:
        """The source and the stamps of the load's first series, if it has one."""
        for each in (self.case.load.profile, *self.case.load.profiles.values()):
            if each and each.file:
                return str(each.file), self._read(each).index
        return self.grid.name, None if self.grid.profiles is None else self.grid.profiles.index

    @cached_property
    def _zone(self) -> tzinfo | None:
        """The study's zone: the case's, or else the load's."""
        if self.case.time.timezone:
            return find_zone(self.case.time.timezone)
        return getattr(self._load_calendar[1], "tz", None)

    def series(self, series: Series, key: str, lowest: float = -np.inf) -> np.ndarray:
        """A series of the case in every hour of the study. `key` names it in messages."""
        if series.value is not None:
            values = np.full(len(self.hours), series.value)
        elif series.daily:
            values = np.array(series.daily)[self.hours.hour]
        elif series.weather:
            values = self._weather_output(series.weather)
        else:
            values = self.on_calendar(self._read(series), str(series.file))
        if series.normalise:
            if values.max() <= 0:
                raise InputError(f"{key}: has no value above 0, so it cannot be normalised.")
            values = values / values.max()
        values = values * series.scale
        if values.min() < lowest:
            raise InputError(
                f"{key}: is {values.min():g} at {self.hours[values.argmin()]}, but cannot be below {lowest:g}. "
                f"Correct {series.file or 'it'}."
            )
        return values

    def on_calendar(self, series: pd.Series, source: str) -> np.ndarray:
        if not self.case.time.timezone and series.index.tz is not None:
            self._warn_of_zone(series.index.tz, Path(source).name)
        return align(series, self.hours, self._zone, source)

    def _warn_of_zone(self, own: tzinfo, source: str) -> None:
        cure = "Set time.timezone to the zone of the place."
        if str(self._zone or own) in ("UTC", "Etc/UTC"):
            self.warn(f"{source}: UTC is taken as local time, which may shift it against other series. {cure}")
        elif str(own) == SOLAR_TIME and self._zone is None:
            self.warn(f"{source}: local time is taken from the longitude, as UTC{self._offset_h(own):+g}. {cure}")
        elif self._zone is None:
            first, offset_h = self.once("first zone", lambda: (source, self._offset_h(own)))
            if offset_h != self._offset_h(own):
                self.warn(f"{first} and {source} are in different zones, and each keeps its own clock. {cure}")

    def _offset_h(self, zone: tzinfo) -> float:
        return standard_offset(zone, self.hours[0].year) / timedelta(hours=1)

    def _read(self, series: Series) -> pd.Series:
        path = series.file
        assert path
        values = self.once(repr((path, series.reading_options)), lambda: read_series(path, **series.reading_options))
        for warning in values.attrs["warnings"]:
            self.warn(warning)
        return values

    def _read_weather(self, path: Path) -> pd.DataFrame:
        weather = read_weather(path)
        for warning in weather.attrs["warnings"]:
            self.warn(warning)
        own, zone = weather.index.tz, self._zone
        if own is None or zone is None or "UTC" in (str(own), str(zone)):
            return weather
        apart_h = abs((self._offset_h(own) - self._offset_h(zone) + 12) % 24 - 12)
        if apart_h <= NEARBY_ZONES_H:
            return weather
        self.warn(
            f"{path.name}: is from a place {apart_h:g} hours from {zone}. It keeps its own clock, so noon stays noon."
        )
        return weather.set_axis(standard_time(weather.index, None))

    def _weather_output(self, kind: str) -> np.ndarray:
        table = self.case.weather
        assert table
        weather = self.once("weather", lambda: self._read_weather(table.file))

        def column(name: str) -> np.ndarray:
            return self.on_calendar(weather[name], str(table.file))

        if kind == "pv":
            return pv_output(
                column("irradiance_w_m2"),
                column("air_temperature_c"),
                noct_c=table.noct_c,
                power_change_per_k=table.pv_power_change_per_k,
            )
        return wind_output(
            column("wind_speed_m_s"),
            measured_height_m=table.wind_height_m,
            hub_height_m=table.hub_height_m,
            shear_exponent=table.shear_exponent,
            cut_in_m_s=table.cut_in_m_s,
            rated_m_s=table.rated_m_s,
            cut_out_m_s=table.cut_out_m_s,
        )
