"""Tilted PV and turbines' own curves."""

from importlib.resources import files

import pandas as pd
import pvlib
import pytest
from cases import feeder_case

import stochplan
from scenario_gen import wind_output
from stochplan.case.base import Series
from stochplan.inputs.study import Inputs

GREENSBORO = {"file": "pvlib:723170TYA.CSV", "latitude_deg": 36.1, "longitude_deg": -79.95}


def pv_by_hour(folder, **weather):
    inputs = Inputs(stochplan.load_case(feeder_case(folder, weather=weather, time={"hours": 8760})))
    return pd.Series(inputs.series(Series(weather="pv"), "pv.profile"), inputs.hours), inputs.warnings


def test_tilted_modules_agree_with_the_files_own_direct_and_diffuse_irradiance(tmp_path):
    data, _ = pvlib.iotools.read_tmy3(files("pvlib") / "data" / "723170TYA.CSV", coerce_year=2023)
    sun = pvlib.solarposition.get_solarposition(data.index - pd.Timedelta(minutes=30), 36.1, -79.95).set_axis(
        data.index
    )
    plane = pvlib.irradiance.get_total_irradiance(
        35, 180, sun.zenith, sun.azimuth, data.dni, data.ghi, data.dhi
    ).poa_global
    cell_c = pvlib.temperature.ross(plane, data.temp_air, noct=45)
    expected = 0.86 * pvlib.pvsystem.pvwatts_dc(plane, cell_c, 1.0, -0.004).sum()
    tilted, warnings = pv_by_hour(tmp_path, **GREENSBORO, tilt_deg=35, pv_loss_share=0.14)
    assert tilted.sum() == pytest.approx(expected, rel=0.03)
    assert not any("sun is down" in warning for warning in warnings)


def test_modules_that_face_west_peak_later_and_a_wrong_place_is_noticed(tmp_path):
    east, west = (pv_by_hour(tmp_path, **GREENSBORO, tilt_deg=45, azimuth_deg=each)[0] for each in (90, 270))
    assert east.groupby(east.index.hour).sum().idxmax() + 3 <= west.groupby(west.index.hour).sum().idxmax()
    warnings = pv_by_hour(tmp_path, **GREENSBORO | {"longitude_deg": 79.95}, tilt_deg=35)[1]
    assert any("sun is down" in warning for warning in warnings)


def test_a_power_curve_is_interpolated_and_ends_at_its_last_speed():
    output = wind_output([2, 4, 10, 20, 26], hub_height_m=10, power_curve=[(3, 0), (5, 200), (12, 2000), (25, 2000)])
    assert output == pytest.approx([0, 0.05, (200 + 1800 * 5 / 7) / 2000, 1, 0])


def test_plants_are_real_unless_the_case_asks_for_the_papers_rules(tmp_path):
    pd.DataFrame(
        {"time": pd.date_range("2023-06-01 11:00", periods=3, freq="h"), "wind_speed_m_s": [6, 9, 20]}
        | {"irradiance_w_m2": 800, "air_temperature_c": 0}
    ).to_csv(tmp_path / "weather.csv", index=False)

    def outputs(**weather):
        weather |= {"file": "weather.csv", "hub_height_m": 10}
        case = feeder_case(
            tmp_path,
            weather=weather,
            time={"hours": 3},
            load={"profile": {"file": "weather.csv", "column": "wind_speed_m_s", "normalise": True}},
        )
        inputs = Inputs(stochplan.load_case(case))
        return [
            *inputs.series(Series(weather="wind"), "wind.profile"),
            inputs.series(Series(weather="pv"), "pv.profile")[0],
        ]

    # At 800 W/m² and 0 °C the cells are at 25 °C. NREL's class II turbine gives 19% at 6 m/s and 67% at 9.
    assert outputs() == pytest.approx([0.1909, 0.6693, 1, 0.8 * 0.86])
    assert outputs(power_curve="linear", pv_loss_share=0) == pytest.approx([1 / 3, 2 / 3, 1, 0.8])
