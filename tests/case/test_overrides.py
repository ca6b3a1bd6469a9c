"""Overrides of keys inside a short form."""

import numpy as np
import pytest
from cases import feeder_case, random_case

import stochplan
from stochplan.case.base import Series


@pytest.mark.parametrize("short", ["series.csv", 0.5, [0.5] * 24])
@pytest.mark.parametrize("key", ["load.profile", "load.profiles.b1", "grid.source_voltage_pu", "ev.demand_kw"])
def test_a_series_keeps_its_source(tmp_path, key, short):
    short = str(tmp_path / short) if isinstance(short, str) else short
    case = stochplan.load_case(random_case(tmp_path), {key: short, f"{key}.scale": 2})
    assert Series.model_validate(Series.long_form(short) | {"scale": 2}) in list(case.walk())


def test_a_path_in_the_file_takes_its_reading_keys(tmp_path):
    (tmp_path / "load.csv").touch()
    path = feeder_case(tmp_path, load={"profile": "load.csv"})
    profile = stochplan.load_case(path, {"load.profile.timezone": "UTC", "load.profile.clock": "wall"}).load.profile
    assert (profile.file.name, profile.timezone, profile.clock) == ("load.csv", "UTC", "wall")


def test_a_default_is_scaled_and_a_new_source_replaces_the_old(tmp_path):
    (tmp_path / "load.csv").touch()
    overrides = {"energy.price_per_kwh.scale": 2, "load.profile.column": "a", "load.profile.file": "load.csv"}
    case = stochplan.load_case(feeder_case(tmp_path, load={"profile": 0.5}), overrides)
    assert case.energy.price_per_kwh == Series(value=0.1, scale=2)
    assert (case.load.profile.value, case.load.profile.column) == (None, "a")


@pytest.mark.parametrize("kind", [list, np.array])
def test_values_from_python_are_scaled(tmp_path, kind):
    feeder_case(tmp_path)
    content = {"grid": {"source": tmp_path / "buses.csv"}, "load": {"profile": kind([0.5] * 48)}}
    profile = stochplan.load_case(content, {"load.profile.scale": 2}).load.profile
    assert profile.file and profile.scale == 2


def test_a_list_of_equal_weights_takes_another():
    case = stochplan.load_case("example:fleet", {"ev.homes": [3, 4], "ev.homes.5": 2})
    assert case.ev.homes == {"3": 1, "4": 1, "5": 2}


@pytest.mark.parametrize(("count", "said"), [(23, "at least 24"), (25, "at most 24")])
def test_a_day_of_too_few_or_too_many_values_is_counted(tmp_path, count, said):
    with pytest.raises(stochplan.InputError, match=f"has {count} values, but takes {said}"):
        stochplan.load_case(feeder_case(tmp_path, energy={"price_per_kwh": [0.1] * count}))


def test_a_wrong_override_is_not_blamed_on_a_line_of_the_file(tmp_path):
    with pytest.raises(stochplan.InputError, match=r"case\.toml, as overridden: time\.huors: unknown key"):
        stochplan.load_case(feeder_case(tmp_path), {"time.huors": 2})
    with pytest.raises(stochplan.InputError, match=r"case\.toml, line \d+: time\.huors: unknown key"):
        stochplan.load_case(feeder_case(tmp_path, time={"huors": 2}), {"time.hours": 2})


def test_a_folder_in_place_of_a_case_names_the_case_inside(tmp_path):
    with pytest.raises(stochplan.InputError, match=r"is a folder.*such as .*case\.toml"):
        stochplan.load_case(feeder_case(tmp_path).parent)
