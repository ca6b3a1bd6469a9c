"""Small cases that once ended `solved` and wrong, or crashed. They are synthetic, unless they name a public grid."""

import pandapower
import pytest
from cases import FIXTURES, built, plan_rows, run_command

import stochplan

CASES = FIXTURES / "grid_faults"


def test_a_long_line_gets_its_conductor():
    result = stochplan.plan(CASES / "long_line.toml")
    assert (result.plan["option"].tolist(), result.summary["full_year"]["unserved_kwh"]) == (["al240"], 0)
    assert result.cost == pytest.approx(6.25e6, rel=1e-3)
    assert result.summary["headline"] is None


def test_without_it_the_summary_and_the_report_open_with_the_shedding(tmp_path):
    ended = run_command("plan", CASES / "long_line.toml", "--set", "reinforcement=none", "--out", tmp_path)
    first_line, page = ended.stdout.splitlines()[0], (tmp_path / "report.html").read_text()
    for words in (
        "OF THE COST is unserved load",
        "the lower voltage limit at bus B",
        "[reinforcement]",
        "[regulators]",
    ):
        assert words in first_line
        assert page.index(words) < page.index('<div class="cards">')


def test_the_rural_grid_gets_the_cables_that_ac_asks_for():
    pytest.importorskip("simbench")
    result = stochplan.plan(CASES / "rural_overvoltage.toml", overrides={"energy.price_per_kwh": 0}, method="benders")
    assert result.status == "solved"
    # A search over cables in pandapower gives these costs for a limit of 1.051 and of 1.05 p.u.
    assert 2_832_000 <= result.costs["reinforcement"] <= 2_964_000
    assert result.tables["bus_voltages"]["max_voltage_pu"].max() <= 1.05102


@pytest.mark.parametrize(("overrides", "kva"), [({}, 600), ({"ev": None, "stations": None}, 500)])
def test_a_substation_grows_with_its_load(overrides, kva):
    case = stochplan.load_case(CASES / "load_outgrows_substation.toml", overrides)
    result = stochplan.plan(case)
    assert built(result, "substation") == pytest.approx(kva, abs=0.01)
    assert result.cost == pytest.approx(9.47e6 if kva == 600 else 8.87e6, rel=1e-3)
    assert stochplan.evaluate(case, result.plan).cost == pytest.approx(result.cost, rel=1e-9)
    larger = result.plan.assign(quantity=result.plan["quantity"].mask(result.plan["asset"] == "substation", 50_000))
    assert stochplan.evaluate(case, larger).cost > result.lower_bound


def test_substations_and_connection_lines_count_kva():
    result = stochplan.plan(CASES / "kva_not_kw.toml")
    assert built(result, "substation") == pytest.approx(1250)
    assert result.costs["connection_lines"] == pytest.approx(1250 * 120)


@pytest.mark.parametrize("method", ["ph", "benders", "ef"])
def test_a_fuse_that_only_ac_asks_for(method):
    result = stochplan.plan(CASES / "fuse_after_ac" / "case.toml", method=method)
    assert result.plan["option"].tolist() == ["fuse 100 A"]
    assert result.cost == pytest.approx(8_056_238, abs=1)


def test_an_impossible_case_shows_no_penalty_as_its_cost():
    case = CASES / "raised_penalty" / "case.toml"
    result = stochplan.plan(case)
    assert (result.status, result.cost, result.summary["full_year"]["cost"], result.lower_bound) == (
        "infeasible",
        None,
        None,
        None,
    )
    assert "the rating of branch b1-b3" in result.summary["headline"]
    closest, evaluated = result.summary["closest_plan"], stochplan.evaluate(case, result.plan)
    assert closest["penalty"] + sum(closest["costs"].values()) == pytest.approx(evaluated.cost, rel=1e-9)
    assert evaluated.summary["headline"].startswith("THE PLAN BREAKS LIMITS")


def test_an_impossible_co2_cap_is_named():
    result = stochplan.plan(CASES / "co2_cap.toml")
    assert (result.status, result.cost) == ("infeasible", None)
    assert "CO2 cap of 1,000 t" in result.summary["headline"]
    assert "about 3,45" in result.summary["headline"]


def test_no_cells_without_a_converter():
    """With its free converter this battery just pays. At twice the price of cells it does not."""
    sizes = stochplan.plan(CASES / "battery.toml").plan.query("asset == 'storage'")
    assert sorted(sizes["option"]) in ([], ["kW", "kWh"])
    assert (sizes["quantity"] < 250).all()
    assert built(stochplan.plan(CASES / "battery.toml", overrides={"storage.cost_per_kwh": 40}), "storage") == 0


def test_exported_transformers_have_their_high_side_first(tmp_path):
    result = stochplan.evaluate(
        CASES / "reversed_transformers.toml", plan_rows((1, "reinforcement", "2-3", "", 1)), tmp_path
    )
    net = pandapower.from_json(str(tmp_path / "planned_grid.json"))
    assert (net.trafo["vn_hv_kv"] > net.trafo["vn_lv_kv"]).all()
    assert (net.bus["vn_kv"][net.trafo["hv_bus"]].to_numpy() > net.bus["vn_kv"][net.trafo["lv_bus"]].to_numpy()).all()
    pandapower.runpp(net, numba=False, calculate_voltage_angles=True, init="dc")
    assert net.res_bus["vm_pu"].tolist() == pytest.approx(
        result.tables["bus_voltages"]["min_voltage_pu"].tolist(), abs=2e-5
    )


def test_spare_urban_spots_may_take_up_generation():
    result = stochplan.plan(CASES / "urban_spare_spots" / "case.toml")
    assert (result.status, built(result, "charger")) == ("solved", 7)
    assert result.cost == pytest.approx(210_000)
