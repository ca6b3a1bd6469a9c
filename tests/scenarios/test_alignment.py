import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from scenario_gen import InputError, read_weather
from scenario_gen.alignment import align
from stochplan.case.base import Series
from stochplan.case.schema import Case
from stochplan.inputs.study import Inputs

TMY3 = Path(find_spec("pvlib").origin).parent / "data" / "723170TYA.CSV"


def hours(first, last, zone=None):
    return pd.date_range(f"{first}-01-01", f"{last}-12-31 23:00", freq="h", tz=zone)


def coded(index):
    return pd.Series(index.year * 10**6 + index.month * 10**4 + index.day * 100 + index.hour, index)


def aligned(series, study, zone=None):
    return pd.Series(align(series, study, zone, "test"), study)


def peak_hour(values, index):
    return np.average(index.hour + 0.5, weights=values)


def test_leap_days():
    assert aligned(coded(hours(2019, 2019)), hours(2024, 2024))["2024-02-29 05:00"] == 2019022805
    assert aligned(coded(hours(2024, 2024)), hours(2023, 2023))["2023-03-01 05:00"] == 2024030105


def test_years_repeat_in_turn_and_own_dates_come_first():
    series = coded(hours(2018, 2019))
    noon = ["2021-06-01 12:00", "2022-06-01 12:00", "2023-06-01 12:00"]
    assert (aligned(series, hours(2021, 2023))[noon] // 10**6).tolist() == [2018, 2019, 2018]
    assert set(aligned(series, hours(2019, 2019)) // 10**6) == {2019}


def test_zones_move_to_standard_time_and_wrap_round_the_year():
    values = aligned(coded(hours(2019, 2019, "UTC")), hours(2023, 2023), "Europe/Berlin")
    assert values[["2023-01-01 00:00", "2023-07-01 13:00"]].tolist() == [2019123123, 2019070112]
    assert aligned(coded(hours(2019, 2019, "Europe/Berlin")), hours(2023, 2023))["2023-07-01 12:00"] == 2019070113


def test_a_short_series_is_refused():
    with pytest.raises(InputError, match="nothing for 24 hours of the study, first 31 December"):
        aligned(coded(hours(2019, 2019)[:-24]), hours(2023, 2023))


def test_tmy3_stamps_start_the_hour():
    weather = read_weather(TMY3)
    assert weather.index[0] == pd.Timestamp("2023-01-01 00:00-05:00") and len(weather) == 8760
    # Greensboro lies 5 degrees west of its zone's meridian, so the sun is highest at 12:20.
    assert peak_hour(weather.irradiance_w_m2, weather.index) == pytest.approx(12.33, abs=0.15)


def test_pvgis(shared_data):
    weather = read_weather(next(shared_data.glob("weather_pvgis/*.csv")))
    assert len(weather) == 8760 and weather.air_temperature_c.iloc[0] == 2.04
    assert weather.index[0] == pd.Timestamp("2023-01-01 00:00Z")


def test_pvgis_hourly_and_json(tmp_path):
    head = "Latitude (decimal degrees):\t45\nLongitude (decimal degrees):\t8\nElevation (m):\t250\n"
    head += "Radiation database:\tPVGIS-SARAH3\n\n\nSlope: 30 deg. \nAzimuth: 0 deg. \n"
    rows = "".join(f"20160101:{hour:02}10,100,20,3,9,5,2,0\n" for hour in range(24))
    (tmp_path / "hourly.csv").write_text(f"{head}time,Gb(i),Gd(i),Gr(i),H_sun,T2m,WS10m,Int\n{rows}\nGb(i): Beam\n")
    assert read_weather(tmp_path / "hourly.csv").loc["2016-01-01 00:00Z"].tolist() == [123, 5, 2]
    year = [{"time(UTC)": f"{at:%Y%m%d:%H%M}", "G(h)": at.hour, "T2m": 5, "WS10m": 2} for at in hours(2019, 2019)]
    outputs = {"months_selected": [], "tmy_hourly": year}
    content = {"inputs": {"location": {"longitude": -47.0}}, "outputs": outputs, "meta": {"inputs": {}}}
    (tmp_path / "typical.json").write_text(json.dumps(content))
    assert read_weather(tmp_path / "typical.json").loc["2023-06-01 12:00-03:00"].tolist() == [15, 5, 2]


def test_epw(tmp_path):
    rows = [
        [2005 + at.month, at.month, at.day, at.hour + 1, 0, "?", 9, *[0] * 6, 500 * (at.hour == 12), *[0] * 7, 4]
        for at in hours(2023, 2023)
    ]
    head = "LOCATION,Zürich,-,CHE,test,1,47.4,8.5,1.0,400\n" + "COMMENTS\n" * 7
    text = head + "".join(",".join(map(str, row + [0] * 13)) + "\n" for row in rows)
    (tmp_path / "site.epw").write_text(text, encoding="cp1252")
    weather = read_weather(tmp_path / "site.epw")
    assert weather.loc["2023-06-01 12:00+01:00"].tolist() == [500, 9, 4] and not weather.attrs["warnings"]
    (tmp_path / "site.epw").write_text(text.replace("8.5,1.0", "8.5,2.0"), encoding="utf-8")
    assert "before the site's solar noon" in read_weather(tmp_path / "site.epw").attrs["warnings"][0]
    (tmp_path / "site.epw").write_text(text.replace(",500,", ",9999,", 1), encoding="utf-8")
    with pytest.raises(InputError, match="9999"):
        read_weather(tmp_path / "site.epw")


def inputs(**tables):
    return Inputs(Case.model_validate({"format": 1, "grid": {"source": "pandapower:case33bw"}} | tables))


def test_utc_without_a_study_zone_is_said(tmp_path):
    coded(hours(2019, 2019, "UTC")).rename_axis("time").rename("value").to_csv(tmp_path / "utc.csv")
    series = Series(file=tmp_path / "utc.csv")
    unset, placed = inputs(), inputs(time={"timezone": "America/Sao_Paulo"})
    assert [each.series(series, "wind.profile")[12] for each in (unset, placed)] == [2019010112, 2019010115]
    assert ["time.timezone" in " ".join(each.warnings) for each in (unset, placed)] == [True, False]


def test_weather_from_afar_keeps_its_noon():
    study = inputs(time={"timezone": "Europe/Berlin"}, weather={"file": TMY3}, generation={"profile": "weather:pv"})
    assert peak_hour(study.series(Series(weather="pv"), "key"), study.hours) == pytest.approx(12.3, abs=0.3)
    assert "own clock" in study.warnings[-1]
