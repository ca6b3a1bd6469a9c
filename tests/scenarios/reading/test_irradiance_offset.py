"""The irradiance of PVGIS and NSRDB is that of an instant, and tilted modules see the sun of that instant."""

import json
from datetime import UTC

import numpy as np
import pandas as pd
import pvlib
import pytest
from file_cases import rows, write

from scenario_gen import read_weather
from stochplan.case.hours import Weather
from stochplan.inputs.weather import local_weather, weather_output

HOURS = pd.date_range("2019-01-01", periods=8760, freq="h", tz=UTC)
OFFSET_H = 0.1667
SITE = ["Latitude (decimal degrees): 45.0", "Longitude (decimal degrees): 8.0", "Elevation (m): 250"]
LOCATION = {"latitude": 45.0, "longitude": 8.0}


@pytest.fixture(scope="module")
def clear_sky_w_m2():
    """A synthetic year without clouds, ten minutes after each hour."""
    sun = pvlib.solarposition.ephemeris(HOURS + pd.Timedelta(hours=OFFSET_H), 45, 8)
    return pvlib.clearsky.haurwitz(sun["apparent_zenith"])["ghi"].round(1).to_numpy()


def typical_csv(ghi):
    months = ["month,year", *(f"{month},2019" for month in range(1, 13))]
    body = rows(HOURS.strftime("%Y%m%d:%H00,25"), ghi)
    return [*SITE, f"Irradiance Time Offset (h): {OFFSET_H}", *months, "time(UTC),T2m,G(h)", *body]


def typical_json(ghi):
    year = [{"time(UTC)": f"{at:%Y%m%d:%H00}", "T2m": 25, "G(h)": each} for at, each in zip(HOURS, ghi, strict=True)]
    inputs = {"location": LOCATION | {"irradiance_time_offset": OFFSET_H}}
    outputs = {"months_selected": [], "tmy_hourly": year}
    return [json.dumps({"inputs": inputs, "outputs": outputs, "meta": {"inputs": {}}})]


def hourly_csv(ghi):
    body = rows(HOURS.strftime("%Y%m%d:%H10,25,0"), ghi)
    return [*SITE, "Radiation database: PVGIS-SARAH3", "", "Slope: 0 deg.", "time,T2m,Int,G(i)", *body, "", "Int: 1"]


def hourly_json(ghi):
    year = [
        {"time": f"{at:%Y%m%d:%H10}", "T2m": 25, "Int": 0, "G(i)": each} for at, each in zip(HOURS, ghi, strict=True)
    ]
    return [json.dumps({"inputs": {"location": LOCATION}, "outputs": {"hourly": year}, "meta": {"inputs": {}}})]


def epw(ghi):
    head = ["LOCATION,unknown,-,unknown,ECMWF/ERA,unknown,45.0,8.0,1,250", *["COMMENTS 1,synthetic"] * 5]
    head += [f"COMMENTS 2,Irradiance Time Offset (h):{OFFSET_H - 1}", "DATA PERIODS,1,1,Data,Tuesday,1/1,12/31"]
    cells = rows(HOURS.strftime("%Y,%m,%d"), HOURS.hour + 1, ["0,?,25" + ",0" * 6] * 8760, ghi)
    return [*head, *(row + ",0" * 21 for row in cells)]


def nsrdb(ghi):
    head = ["Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone", "NSRDB,1,45.0,8.0,0,250,1"]
    return [*head, "Year,Month,Day,Hour,Minute,Temperature,GHI", *rows(HOURS.strftime("%Y,%m,%d,%H,10,25"), ghi)]


def kwh_per_m2(path, azimuth_deg):
    """On modules that are tilted by 30 degrees."""
    lossless = {"pv_loss_share": 0, "pv_power_change_per_k": 0}
    table = Weather(file=path, tilt_deg=30, azimuth_deg=azimuth_deg, latitude_deg=45, longitude_deg=8, **lossless)
    warnings = []
    output = weather_output(table, local_weather(table, None, warnings.append), "pv", warnings.append)
    assert not warnings
    return output.sum()


@pytest.mark.parametrize("lines", [typical_csv, typical_json, hourly_csv, hourly_json, epw, nsrdb])
def test_east_and_west_get_the_same_from_a_clear_sky(tmp_path, clear_sky_w_m2, lines):
    path = write(tmp_path, lines(clear_sky_w_m2))
    irradiance = read_weather(path)["irradiance_w_m2"]
    assert np.array_equal(irradiance, clear_sky_w_m2) and f"{irradiance.index[0]:%m-%d %H%z}" == "01-01 01+0100"
    assert kwh_per_m2(path, 90) == pytest.approx(kwh_per_m2(path, 270), rel=0.01)


def test_the_published_typical_year(shared_data):
    path = next(shared_data.glob("weather_pvgis/*.csv"))
    assert [kwh_per_m2(path, 90), kwh_per_m2(path, 270)] == pytest.approx([1312, 1352], abs=2)
