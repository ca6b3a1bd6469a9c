"""One known synthetic year, written in random zones, clock rules, stamp conventions and layouts, reads back the same.

What a file leaves open must be asked for by name, and the answer must give the same hours.
"""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from file_cases import HOUR, inputs_of, rows, write

from scenario_gen import InputError, pv_output
from scenario_gen.reading.sessions import read_sessions

# Each zone with its offset in winter.
ZONES = {"Europe/Berlin": 1, "Europe/Lisbon": 0, "America/Chicago": -6, "America/Los_Angeles": -8}
ZONES |= {"Australia/Sydney": 10, "Pacific/Auckland": 12, "Asia/Tokyo": 9, "America/Santiago": -4}
YEAR = pd.date_range("2023-01-01", periods=8760, freq="h")
KNOWN = (np.arange(8760) * 37 % 101 + 500 * (abs(YEAR.hour - 11.5) < 3)).astype(int)
DATE_FORMS = ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y")


@dataclass
class Clock:
    """A place, the clock of its file's stamps, and where that is stated."""

    place: str
    zone: str
    stated_in: str

    @classmethod
    def draw(cls, rng):
        place = str(rng.choice(list(ZONES)))
        zone = str(rng.choice([place, place, "UTC", f"Etc/GMT{-ZONES[place]:+}"]))
        places = ["stamps", "column", "header", "preamble", "option", *["nowhere"] * (zone == place)]
        return cls(place, zone, str(rng.choice(places)))

    def instants(self, standard):
        return (standard - ZONES[self.place] * HOUR).tz_localize("UTC").tz_convert(self.zone)

    def file(self, folder, names, columns, offsets):
        names = [f"{names[0]} ({self.zone})" if self.stated_in == "header" else names[0], *names[1:]]
        if self.stated_in == "column":
            names, columns = [*names, "UTC offset"], [*columns, offsets]
        preamble = f"Time zone: {self.zone}" * (self.stated_in == "preamble")
        path = write(folder, [preamble, ",".join(names), *rows(*columns)])
        return {"file": path} | ({"timezone": self.zone} if self.stated_in == "option" else {})


def offsets_of(instants):
    minutes = (instants.tz_localize(None) - instants.tz_convert(None)) // pd.Timedelta(minutes=1)
    return pd.Index([f"{each // 60:+03}:00" for each in minutes])


def time_columns(rng, clock, starts, step):
    """The names and cells of the columns that give the time, the offsets, and whether ends go unannounced."""
    has_offsets = clock.stated_in in ("stamps", "column")
    convention = rng.choice(["start", "end", "end as the clock shows it", *["periods"] * (not has_offsets)])
    shown = starts + step if convention == "end as the clock shows it" else starts
    wall = shown.tz_localize(None) + step * int(convention == "end")
    dates, offsets = wall.strftime(str(rng.choice(DATE_FORMS))), offsets_of(shown)
    if convention == "periods":
        before = pd.date_range(end=starts[0], periods=50, freq=step)[:-1]
        days = pd.Series(before.append(starts).tz_localize(None).normalize())
        return ["date", "period"], [dates, days.groupby(days).cumcount()[len(before) :] + 1], offsets, False
    times = wall.strftime("%H:%M") + (offsets if clock.stated_in == "stamps" else "")
    is_silent = convention != "start" and rng.random() < 0.4
    name = "time" if convention == "start" or is_silent else "interval end"
    if rng.random() < 0.5:
        return ["date", name], [dates, times], offsets, is_silent
    return [name], [dates + " " + times], offsets, is_silent


@pytest.mark.parametrize("seed", range(12))
def test_series_and_weather(tmp_path, seed):
    rng, is_weather = np.random.default_rng(seed), seed % 3 == 0
    clock, per_hour = Clock.draw(rng), int(rng.choice([1, 1, 1, 2]))
    step = HOUR / per_hour
    # Whole days on the file's own clock, as exports have them.
    starts = pd.date_range("2022-12-31", "2024-01-02", freq=step, tz=clock.zone, inclusive="left")
    values = KNOWN[(starts - clock.instants(YEAR[:1])[0]) // HOUR % 8760]
    names, columns, offsets, is_silent = time_columns(rng, clock, starts, step)
    names, columns = [*names, "irradiance_w_m2"], [*columns, values]
    if is_weather:
        names, columns = [*names, "air_temperature_c"], [*columns, [9] * len(starts)]
    options = clock.file(tmp_path, names, columns, offsets)

    def read(options):
        tables = {"weather": options} if is_weather else {}
        price = {"price_per_kwh": "weather:pv" if is_weather else options}
        inputs = inputs_of(time={"timezone": clock.place}, energy=price, **tables)
        try:
            return inputs.series(inputs.case.energy.price_per_kwh, "energy.price_per_kwh"), " ".join(inputs.warnings)
        except InputError as error:
            return None, str(error)

    read_back, said = read(options)
    if is_silent:
        assert "Set stamps" in said
        read_back, said = read(options | {"stamps": "end"})
    assert read_back is not None, said
    np.testing.assert_allclose(read_back, pv_output(KNOWN, np.full(8760, 9)) if is_weather else KNOWN, err_msg=said)


@pytest.mark.parametrize("seed", range(16))
def test_sessions(tmp_path, seed):
    rng = np.random.default_rng(seed)
    clock, form, is_apart = Clock.draw(rng), str(rng.choice(DATE_FORMS)), rng.random() < 0.5
    # Overnight stays, so some span a change of the clocks.
    arrivals = (YEAR[::24] + pd.to_timedelta(12 + np.arange(365) % 9, unit="h")).tz_localize(clock.place)
    names, columns = [], []
    for name, times in (("arrival", arrivals), ("departure", arrivals + 20 * HOUR)):
        own = times.tz_convert(clock.zone)
        clocks = own.strftime("%H:%M:%S") + (offsets_of(own) if clock.stated_in == "stamps" else "")
        names += [f"{name} date", f"{name} time"] if is_apart else [name]
        columns += [own.strftime(form), clocks] if is_apart else [own.strftime(form) + " " + clocks]
    if clock.stated_in == "column":
        names, columns = [*names, "end time zone"], [*columns, offsets_of(own)]
    offsets = offsets_of(arrivals.tz_convert(clock.zone))
    options = clock.file(tmp_path, [*names, "energy_kwh"], [*columns, [40] * 365], offsets)
    sessions = read_sessions(options.pop("file"), **options, local_zone=ZoneInfo(clock.place))
    assert sessions.arrival_h.tolist() == list(arrivals.hour) and not sessions.warnings
    assert sessions.on_weekend.tolist() == list(arrivals.dayofweek >= 5) and set(sessions.power_kw) == {2}
