"""The weather of a case, and the PV and wind power that it gives."""

from collections.abc import Callable
from datetime import timedelta, timezone, tzinfo

import pandas as pd

from scenario_gen.alignment import standard_time
from scenario_gen.irradiance import plane_irradiance
from scenario_gen.power import pv_output, wind_output
from scenario_gen.reading.clocks import is_utc, standard_offset
from scenario_gen.reading.weather import read_weather
from scenario_gen.reading.weather_tables import IRRADIANCE, TEMPERATURE, WIND
from scenario_gen.sun import LATEST_NOON_H, hours_after_noon, night_warnings
from stochplan.case.base import SeriesFile
from stochplan.case.hours import Weather
from stochplan.errors import InputError

NEARBY_ZONES_H = 2
USUAL_WIND_HEIGHT_M = 10.0
MOST_SHARE_AT_NIGHT = 0.005


def local_weather(table: Weather, zone: tzinfo | None, warn: Callable[[str], None]) -> pd.DataFrame:
    """The whole file, for a study in `zone`. Weather from a distant place loses its zone, so that noon stays noon."""
    options = table.model_dump(include=set(SeriesFile.model_fields))
    weather = read_weather(table.file, **options, local_zone=zone if table.clock else None)
    for warning in weather.attrs["warnings"]:
        warn(warning)
    if zone and weather.index.tz and (apart_h := _hours_away(weather, zone)) > NEARBY_ZONES_H:
        warn(
            f"{table.file.name}: is from a place {apart_h:g} hours from {zone}. It keeps its own clock, so noon stays "
            "noon."
        )
        weather = weather.set_axis(standard_time(weather.index, None))
    if IRRADIANCE in weather:
        for warning in night_warnings(
            weather[IRRADIANCE].set_axis(standard_time(weather.index, zone)), table.file.name
        ):
            warn(warning)
    return weather


def _hours_away(weather: pd.DataFrame, zone: tzinfo) -> float:
    """How far the weather's place is from `zone`; 0 if its stamps are only written in another zone."""
    own, year = weather.index.tz, weather.index[0].year
    if is_utc(own) or is_utc(zone):
        return 0.0
    if IRRADIANCE in weather:
        late_h = hours_after_noon(weather[IRRADIANCE].set_axis(standard_time(weather.index, None)))
        if late_h is not None and abs(late_h) > LATEST_NOON_H:
            return 0.0
    return abs(((standard_offset(own, year) - standard_offset(zone, year)) / timedelta(hours=1) + 12) % 24 - 12)


def weather_output(table: Weather, weather: pd.DataFrame, kind: str, warn: Callable[[str], None]) -> pd.Series:
    """The output of `pv` or `wind` per unit of rated power, in each hour of the file."""
    if lacking := [name for name in ((IRRADIANCE, TEMPERATURE) if kind == "pv" else (WIND,)) if name not in weather]:
        raise InputError(
            f"{table.file}: has no {' and no '.join(lacking)}, which weather:{kind} needs. Add that column, or "
            "download the file again with it."
        )
    if kind == "pv":
        module = {
            "noct_c": table.noct_c,
            "power_change_per_k": table.pv_power_change_per_k,
            "loss_share": table.pv_loss_share,
        }
        return pd.Series(
            pv_output(_on_modules(table, weather[IRRADIANCE], warn), weather[TEMPERATURE], **module), weather.index
        )
    stated_m = weather.attrs.get("wind_height_m")
    height_m = table.wind_height_m or stated_m or USUAL_WIND_HEIGHT_M
    if stated_m and stated_m != height_m:
        warn(f"weather.wind_height_m: is {height_m:g}, but {table.file.name} gives the wind at {stated_m:g} m.")
    output = wind_output(
        weather[WIND],
        measured_height_m=height_m,
        hub_height_m=table.hub_height_m,
        shear_exponent=table.shear_exponent,
        cut_in_m_s=table.cut_in_m_s,
        rated_m_s=table.rated_m_s,
        cut_out_m_s=table.cut_out_m_s,
        power_curve=table.power_curve,
    )
    return pd.Series(output, weather.index)


def _on_modules(table: Weather, irradiance: pd.Series, warn: Callable[[str], None]) -> pd.Series:
    """Stamps without a zone are taken in the whole-hour zone of the longitude."""
    if table.tilt_deg is None or table.latitude_deg is None or table.longitude_deg is None:
        return irradiance
    if irradiance.index.tz is None:
        irradiance = irradiance.tz_localize(timezone(timedelta(hours=round(table.longitude_deg / 15))))
    plane = plane_irradiance(
        irradiance,
        latitude_deg=table.latitude_deg,
        longitude_deg=table.longitude_deg,
        tilt_deg=table.tilt_deg,
        azimuth_deg=180.0 * (table.latitude_deg >= 0) if table.azimuth_deg is None else table.azimuth_deg,
    )
    if (share := plane.attrs["share_at_night"]) > MOST_SHARE_AT_NIGHT:
        warn(
            f"{table.file.name}: {share:.0%} of its irradiance falls when the sun is down at weather.latitude_deg and "
            "longitude_deg, so tilted modules get the wrong output. Check their signs, and weather.timezone."
        )
    return plane
