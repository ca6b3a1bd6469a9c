"""The grid and the hourly series of a case, read once and put on the study's calendar."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from scenario_gen.alignment import align, standard_time
from scenario_gen.power import pv_output, wind_output
from scenario_gen.series import read_series
from scenario_gen.weather import read_weather
from stochplan.case.base import Series
from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.grid.sources import case_grid
from stochplan.grid.topology import find_feeders
from stochplan.model.program import HOURS_PER_YEAR

DEFAULT_START = pd.Timestamp("2023-01-01")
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
        time, load = self.case.time, self.case.load
        files = [each for each in (load.profile, *load.profiles.values()) if each and each.file]
        start, count = DEFAULT_START, HOURS_PER_YEAR
        if files or self.grid.profiles is not None:
            own = self._read(files[0]).index if files else self.grid.profiles.index  # type: ignore[union-attr]
            start, count = standard_time(own, time.timezone)[0], len(own)
        if time.start or self.case.scenarios.length_hours > 1:
            start = pd.Timestamp(time.start or start).round("D")
        hours = pd.date_range(start, periods=time.hours or count, freq="h", name="time")
        if len(hours) % self.case.scenarios.length_hours:
            raise InputError(
                f"scenarios.length_hours: {self.case.scenarios.length_hours} does not divide the "
                f"{len(hours)} hours of the study. Set time.hours to a multiple of it."
            )
        if files and not time.hours and count < HOURS_PER_YEAR:
            self.warn(f"{files[0].file} covers {count} hours. They stand for the whole year.")
        return hours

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
        return align(series, self.hours, self.case.time.timezone, source)

    def _read(self, series: Series) -> pd.Series:
        path = series.file
        assert path
        return self.once(repr((path, series.reading_options)), lambda: read_series(path, **series.reading_options))

    def _weather_output(self, kind: str) -> np.ndarray:
        table = self.case.weather
        assert table
        weather = self.once("weather", lambda: read_weather(table.file))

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
