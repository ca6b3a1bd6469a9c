"""`stochplan compare`. A kW of PV costs 300, and saves half a kW at 0.1 per kWh for 8,760 hours."""

import json
import shutil

import pandas as pd
import pytest
from cases import FIXTURES, feeder_case, plan_rows, plan_without_ac, run_command, write_case, write_grid
from typer.testing import CliRunner

from stochplan import InputError
from stochplan.cli.common import app
from stochplan.report.html.page import write_report

STORED = FIXTURES / "format-1"


def cost(pv_kw, price=0.1):
    return 300 * pv_kw + (1000 - pv_kw / 2) * 8760 * price


def compared(*arguments):
    return CliRunner().invoke(app, ["compare", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    case = feeder_case(folder, pv={"sites": ["b1"], "unit_kw": 100, "max_kw": 400, "cost_per_kw": 300, "profile": 0.5})
    plan_without_ac(case, out=folder / "dear", gap=1e-6)
    plan_without_ac(case, {"energy.price_per_kwh": 0.01}, out=folder / "cheap", gap=1e-6)
    plan_rows((1, "pv", "b1", "", 1)).to_csv(folder / "mine.csv", index=False)
    plan_rows((1, "pv", "b7", "", 1)).to_csv(folder / "wrong.csv", index=False)
    return folder


def test_a_run_a_typed_plan_and_doing_nothing(folder, tmp_path):
    ended = compared(folder / "dear", folder / "mine.csv", "--with-nothing", "--out", tmp_path)
    table = pd.read_csv(tmp_path / "compare.csv", index_col="name")
    assert table["cost"].to_dict() == pytest.approx({"dear": cost(400), "mine": cost(100), "nothing": cost(0)})
    assert table["investment"].tolist() == [120_000, 30_000, 0]
    assert pd.read_csv(tmp_path / "compare_plans.csv").filter(like="quantity_").to_numpy().tolist() == [[4, 1, 0]]
    page = (tmp_path / "report.html").read_text()
    for text in (ended.output, page):
        assert f"+{cost(0) - cost(400):,.0f}" in text and "Where the cases differ" not in text
    assert all((tmp_path / each / "report.html").exists() for each in table["folder"])
    assert write_report(tmp_path)[0].read_text() == page
    with pytest.raises(InputError, match="Add --overwrite"):
        compared(folder / "dear", folder / "cheap", "--out", tmp_path)


def test_losses_agree_with_a_calculation_by_hand(tmp_path):
    """At 10 kV, the current of 1 MW and 0.3 Mvar over a resistance follows from a quadratic equation."""

    def losses_kwh(share):
        r_pu, active, apparent_squared = 0.03, share, 1.09 * share**2
        half = (1 - 2 * r_pu * active) / (2 * r_pu**2)
        return r_pu * (half - (half**2 - apparent_squared / r_pu**2) ** 0.5) * 1000 * 8760

    write_grid(tmp_path, [0, 1000], [(0, 1, 3.0, 0.0, 200)])
    futures = {"low": {"probability": 0.75, "load_scale_by_period": 0.5}, "high": {"probability": 0.25}}
    case = write_case(tmp_path, {"grid": {"source": "buses.csv"}, "time": {"hours": 2}, "futures": futures})
    plan_rows().to_csv(tmp_path / "none.csv", index=False)
    ended = compared(tmp_path / "none.csv", "--with-nothing", "--case", case, "--out", tmp_path / "out")
    expected_kwh = 0.75 * losses_kwh(0.5) + 0.25 * losses_kwh(1.0)
    assert pd.read_csv(tmp_path / "out" / "compare.csv")["ac_losses_kwh_per_year"][0] == pytest.approx(expected_kwh)
    assert "Losses in AC" in ended.output


def test_a_difference_in_cost_is_also_given_with_the_losses_of_ac(tmp_path):
    """The lossless model misses that the PV saves losses too."""
    pv = {"sites": ["b1"], "unit_kw": 100, "max_kw": 400, "cost_per_kw": 300, "profile": 0.5}
    case = feeder_case(tmp_path, r_ohm=3.0, pv=pv, grid={"power_flow": "lindistflow"})
    plan_rows((1, "pv", "b1", "", 4)).to_csv(tmp_path / "pv.csv", index=False)
    ended = compared(tmp_path / "pv.csv", "--with-nothing", "--case", case, "--out", tmp_path / "out")
    with_pv, without = pd.read_csv(tmp_path / "out" / "compare.csv")["ac_losses_kwh_per_year"]
    modelled, in_ac = (next(row for row in ended.output.splitlines() if name in row) for name in ("more than", "of AC"))
    assert f"+{cost(0) - cost(400):,.0f}" in modelled
    assert f"+{cost(0) - cost(400) + 0.1 * (without - with_pv):,.0f}" in in_ac and without > 1.3 * with_pv


def test_runs_keep_their_own_cases_unless_one_is_set(folder, tmp_path):
    runs = folder / "dear", folder / "cheap"
    own = json.loads(compared(*runs, "--out", tmp_path / "own", "--json").stdout)
    assert [run["cost"] for run in own["runs"]] == pytest.approx([cost(400), cost(0, 0.01)])
    assert own["differences"] == {"energy.price_per_kwh.value": ["0.1", "0.01"]}
    alike = json.loads(compared(*runs, "--set", "energy.price_per_kwh=0.2", "--out", tmp_path / "set", "--json").stdout)
    assert [run["cost"] for run in alike["runs"]] == pytest.approx([cost(400, 0.2), cost(0, 0.2)])


def test_results_of_the_first_release_compare_but_not_across_horizons(folder, tmp_path):
    stored = shutil.copytree(STORED, tmp_path / "stored")
    ended = compared(stored / "solved", stored / "stopped", folder / "dear", "--out", tmp_path / "out")
    year = json.loads((stored / "solved" / "result.json").read_text())["full_year"]
    assert pd.read_csv(tmp_path / "out" / "compare.csv")["cost"][0] == pytest.approx(year["cost"])
    assert "differ in currency, horizon or discount rate" in ended.output and "more than" not in ended.output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dear --out new", "needs two runs or plans"),
        ("dear gone --out new", "gone: is not there"),
        ("dear . --out new", "result.json: No such file"),
        ("mine.csv mine.csv --out new", "mine.csv: .* Add --case"),
        ("dear wrong.csv --out new", "wrong.csv, line 2: 'b7' is no candidate"),
        ("dear cheap --out dear --overwrite", "dear: holds a run"),
        ("dear cheap --case case.toml --out . --overwrite", "is one of the runs to compare"),
    ],
)
def test_bad_input_names_its_place(folder, monkeypatch, arguments, message):
    monkeypatch.chdir(folder)
    with pytest.raises(InputError, match=message):
        compared(*arguments.split())


def test_bad_input_exits_with_2(tmp_path):
    ended = run_command("compare", tmp_path, tmp_path, "--out", tmp_path / "out")
    assert (ended.returncode, "Traceback" in ended.stderr) == (2, False)
