"""What the summary and the page say first, and the figures behind it."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest
from cases import FIXTURES, feeder_case, plan_rows, plan_without_ac, random_case, write_case, write_grid

import stochplan
from stochplan.report.html.page import write_run_report
from stochplan.report.text import reasons
from stochplan.report.text.warnings import weighted_warnings
from stochplan.store.own_files import OwnFiles

NO_AC = {"ac.check": False}
PV = {"sites": ["b1"], "unit_kw": 100, "max_kw": 400, "cost_per_kw": 300, "site_cost": 5000, "profile": 0.5}


def page_of(result, folder):
    return write_run_report(result, OwnFiles(Path(tempfile.mkdtemp(dir=folder)), "run"))[0].read_text()


@pytest.fixture(scope="module")
def sunny(tmp_path_factory):
    """400 kW of PV give 200 kW of a load of 1,000 kW, in every hour of one undiscounted year."""
    folder = tmp_path_factory.mktemp("sunny")
    return plan_without_ac(feeder_case(folder, pv=PV, energy={"co2_kg_per_kwh": 0.5}), out=folder / "run", gap=1e-6)


def test_the_summary_opens_with_the_investment_and_the_basis_of_the_cost(sunny):
    assert str(sunny).splitlines()[:2] == [
        "Investment: 125,000 USD.",
        f"Total cost: {125_000 + 800 * 876:,} USD, the sum over 1 year, not discounted.",
    ]
    assert sunny.plan.columns[-1] == "cost"
    assert sunny.plan["cost"].tolist() == [400 * 300 + 5000]
    assert "Imports cost 0.1 USD/kWh" in sunny.summary["assumptions"]["prices"]


def test_doing_nothing_and_the_saving_agree_with_a_calculation_by_hand(sunny):
    nothing, (reason,) = sunny.summary["do_nothing"], sunny.summary["reasons"]
    assert not nothing["is_estimate"]
    assert (nothing["cost"], nothing["per_year"]["co2_t"]) == pytest.approx((876_000, 4380))
    assert (sunny.summary["per_year"]["co2_t"], reason["cost"]) == pytest.approx((3504, 125_000))
    assert f"It saves {200 * 876:,} USD in running costs" in (sunny.folder / "report.html").read_text()


@pytest.mark.parametrize(("seconds", "is_tried"), [(0, False), (60, True)])
def test_reasons_get_the_time_that_is_set(sunny, seconds, is_tried):
    overrides = {"solve.explain_seconds": seconds}
    result = stochplan.evaluate(sunny.folder / "case.resolved.toml", sunny.plan, overrides=overrides)
    (reason,) = reasons.reasons(result.summary)
    assert reason.why.startswith("It saves") == is_tried != ("solve.explain_seconds" in reason.why)


def test_stations_that_could_only_move_are_required_as_a_whole():
    """Each site of the toy needs 30 spots, and the cheapest to build is not the best to run."""
    result = plan_without_ac("example:urban-toy", {"solve.explain_seconds": 60})
    assert result.summary["reasons"][0] == {
        "asset": "station",
        "location": None,
        "cost": pytest.approx(163_000 + 30 * 31_640),
        "required_by": "rules",
    }


def test_what_a_part_is_still_worth_is_no_saving_in_running_costs(tmp_path):
    """After one of its 20 years, the PV has 95% of its worth."""
    case = feeder_case(tmp_path, pv=PV | {"site_cost": 0, "life_years": 20})
    (reason,) = reasons.reasons(stochplan.evaluate(case, plan_rows((1, "pv", "b1", "", 1)), overrides=NO_AC).summary)
    assert reason.why == (
        "It saves 43,800 USD in running costs, most of all in energy import. "
        "What is left of it at the end is worth 28,500 today."
    )


@pytest.mark.parametrize(("sites", "is_noted"), [(["b1"], False), (["b1", "b2"], True)])
def test_chargers_at_several_sites_without_zones_get_a_note(tmp_path, sites, is_noted):
    write_grid(tmp_path, [0, 100, 100], [(0, 1, 1, 1, 400), (0, 2, 1, 1, 400)])
    stations = {"sites": ["b1", "b2"], "chargers": {"dc": {"rating_kw": 100, "cost": 1}}}
    case = {"grid": {"source": "buses.csv"}, "time": {"hours": 1}, "ev": {"demand_kw": 50}, "stations": stations}
    plan = plan_rows(*((1, "charger", site, "dc", 1) for site in sites))
    assert ("ev.zones" in str(stochplan.evaluate(write_case(tmp_path, case), plan, overrides=NO_AC))) == is_noted


def test_a_plan_points_to_its_alternatives_but_an_evaluation_has_none(sunny):
    assert f"`stochplan alternatives {sunny.folder}`" in str(sunny)
    assert "<code>stochplan alternatives RUN</code>" in (sunny.folder / "report.html").read_text()
    evaluated = str(stochplan.evaluate(sunny.folder / "case.resolved.toml", sunny.plan))
    assert "Why it is built" in evaluated and "stochplan alternatives" not in evaluated


def test_each_row_bears_its_own_site_and_the_removal_of_the_device_before_it(tmp_path):
    steps = {"steps": [[50, 100], [80, 200], [120, 300]], "installation_cost": 1000, "removal_cost": 70}
    overrides = NO_AC | {"pv.site_cost": 9000, "economics.budget": 1e9, "protection.catalogue.fuse": steps}
    rows = [
        (2, "pv", "b3", "", 2),
        (1, "protection", "b0-b1", "fuse 80 A", 1),
        (2, "protection", "b0-b1", "fuse 120 A", 1),
    ]
    result = stochplan.evaluate(random_case(tmp_path, hours=2), plan_rows(*rows), overrides=overrides)
    costs = result.plan.set_index("option")["cost"].to_dict()
    assert costs == pytest.approx(
        {"fuse 80 A": 1270, "fuse 120 A": 1370 / 1.1**5, "200 kW": 309_000 / 1.1**5}, abs=0.01
    )
    assert result.plan["cost"].sum() == pytest.approx(result.summary["investment"])
    assert "a present value over 10 years at 10%" in str(result)


def test_a_cable_is_explained_by_the_limit_that_it_lifts():
    result = stochplan.plan(FIXTURES / "grid_faults" / "long_line.toml")
    (reason,) = result.summary["reasons"]
    assert (reason["asset"], reason["without"]["limits"]) == ("reinforcement", ["the lower voltage limit at bus B"])
    assert reason["without"]["per_year"]["unserved_load_kwh"] > result.summary["per_year"]["unserved_load_kwh"] == 0


def test_the_cost_of_doing_nothing_is_that_of_its_evaluation(tmp_path):
    case, overrides = random_case(tmp_path, 2, hours=1200), NO_AC | {"load.scale": 1.3}
    plan = plan_rows((1, "charger", "b2", "", 3), (1, "wind", "b4", "", 1), (1, "protection", "b0-b1", "fuse 100 A", 1))
    result = stochplan.evaluate(case, plan, overrides=overrides)
    nothing, exact = result.summary["do_nothing"], stochplan.evaluate(case, plan_rows(), overrides=overrides)
    assert nothing["cost"] == pytest.approx(exact.cost, rel=1e-6)
    year = exact.summary["full_year"]
    assert nothing["per_year"]["co2_t"] == pytest.approx(sum(year["co2_t_per_year"]) / 2, rel=1e-4)
    for kind in ("load", "ev"):
        assert nothing["per_year"][f"unserved_{kind}_kwh"] == pytest.approx(
            year[f"unserved_{kind}_kwh"] / 2 * 7.3, rel=1e-3
        )
    assert exact.summary["do_nothing"] == {"skipped": "it is the plan"}


@pytest.mark.parametrize(("demand_kw", "weight", "share"), [(100.2, "minor", "0.2%"), (125, "serious", "20%")])
def test_unserved_charging_weighs_by_its_share_of_demand(tmp_path, demand_kw, weight, share):
    stations = {"sites": ["b1"], "chargers": {"fast": {"rating_kw": 100, "cost": 1}}}
    case = feeder_case(tmp_path, ev={"demand_kw": demand_kw}, stations=stations)
    result = stochplan.evaluate(case, plan_rows((1, "charger", "b1", "", 1)), overrides=NO_AC)
    assert result.summary["per_year"]["unserved_ev_kwh"] == pytest.approx((demand_kw - 100) * 8760, rel=1e-4)
    (warning,) = (each for each in weighted_warnings(result.summary) if "unserved.csv" in each.text)
    assert (warning.severity, f", {share} of its demand" in warning.text) == (weight, True)
    assert f"{result.summary['per_year']['unserved_ev_kwh']:,.1f} kWh a year" in warning.text
    assert str(result).count("See unserved.csv") == (page := page_of(result, tmp_path)).count("See unserved.csv") == 1
    assert ("UNSERVED" in page) == (weight == "serious")


def test_a_stopped_run_never_advises_to_build_nothing(tmp_path):
    stopped = stochplan.plan(random_case(tmp_path, hours=48), time_limit_s=1e-3)
    assert stopped.built.empty and "Doing nothing was not costed" not in str(stopped)
    empty = replace(stopped, tables=stopped.tables | {"plan": stopped.plan[:0]})
    unknown = dict.fromkeys(("cost", "lower_bound", "gap"))
    uncosted = replace(empty, summary=empty.summary | unknown | {"costs": {}, "full_year": unknown | {"hours": 48}})
    for result, words in ((empty, "before it found anything worth"), (uncosted, "before any plan was costed")):
        for text in (str(result), page_of(result, tmp_path)):
            assert words in text and "builds nothing" not in text


@pytest.mark.parametrize("run", ["solved", "stopped"])
def test_a_result_of_the_first_release_states_its_basis(tmp_path, run):
    result = stochplan.load_result(shutil.copytree(FIXTURES / "format-1" / run, tmp_path / run))
    for text in (str(result), page_of(result, result.folder)):
        assert "a present value over 10 years at 10%" in text


def test_a_reason_says_how_much_of_a_part_the_rules_require(tmp_path):
    """One of the three chargers that pay is committed, so only the other two can be taken out."""
    plan_rows((1, "charger", "b1", "dc", 1)).to_csv(tmp_path / "ordered.csv", index=False)
    stations = {"sites": ["b1"], "chargers": {"dc": {"rating_kw": 100, "cost": 1000}}}
    case = feeder_case(tmp_path, ev={"demand_kw": 300}, stations=stations, given={"committed": "ordered.csv"})
    result = plan_without_ac(case, gap=1e-6)
    (reason,) = reasons.reasons(result.summary)
    assert reason.why.startswith("The case's rules or commitments require 1,000 of it. Without the rest, 1,752,000 kWh")
