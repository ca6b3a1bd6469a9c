"""The linearised power flow against AC, on the CIGRE MV grid with its ties open and closed."""

import shutil

import pandas as pd
import pytest

import stochplan
from stochplan.case.base import EXAMPLES

NOTHING = pd.DataFrame(columns=["period", "asset", "location", "option", "quantity"])


def cigre(folder, is_meshed, **overrides):
    shutil.copytree(EXAMPLES / "cigre_mv", folder / "grid")
    lines = folder / "grid" / "lines.csv"
    if is_meshed:
        lines.write_text(lines.read_text().replace(",0\n", ",1\n"))
    settings = {"grid.source": str(folder / "grid"), "ev": None, "stations": None, "time.hours": 24, "ac.rounds": 0}
    settings |= {"scenarios.length_hours": 1, "grid.min_voltage_pu": 0.9, "grid.max_voltage_pu": 1.1}
    return stochplan.load_case("example:fleet-pv", settings | overrides)


@pytest.mark.parametrize("is_meshed", [False, True])
@pytest.mark.parametrize("overrides", [{}, {"load.impedance_share": 0.5}, {"generation.scale": 2}])
def test_voltages_are_close_to_ac_from_night_to_peak(tmp_path, is_meshed, overrides):
    summary = stochplan.evaluate(cigre(tmp_path, is_meshed, **overrides), NOTHING).summary
    assert summary["full_year"]["unserved_kwh"] == 0
    assert 0 < summary["ac"]["max_voltage_error_pu"] < 0.0025


@pytest.mark.parametrize("is_meshed", [False, True])
@pytest.mark.parametrize(
    "limit",
    [{"grid.line_ratings_a": {"2-3": 45}}, {"grid.substation_ratings_kva": {"0": 28000}}, {"grid.min_voltage_pu": 1.0}],
    ids=["line", "substation", "voltage"],
)
def test_a_limit_that_binds_in_the_model_holds_in_ac(tmp_path, is_meshed, limit):
    case = cigre(tmp_path, is_meshed, **limit, **{"ac.rating_tolerance": 0.02})
    summary = stochplan.evaluate(case, NOTHING).summary
    assert summary["full_year"]["unserved_kwh"] > 10
    assert summary["ac"]["hours_in_violation"] == 0
