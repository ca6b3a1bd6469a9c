"""Grids whose files were once misread, each held against its format's own rule."""

import math
import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import FIXTURES, built, feeder_case, run_command, write_case

import stochplan
from benchmarks.simbench_profiles import TOLERANCE_MW, largest_error_mw
from stochplan.errors import InputError
from stochplan.grid.ac.power_flow import solve_base_case
from stochplan.grid.formats.from_pandapower import convert_net
from stochplan.grid.formats.from_simbench import simbench_net
from stochplan.grid.formats.pandapower_files import plain_net
from stochplan.grid.formats.to_pandapower import grid_to_json
from stochplan.grid.sources import read_grid
from stochplan.grid.summary import describe_grid
from stochplan.inputs.study import Inputs

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
GRIDS = FIXTURES / "grids"


def convert(net):
    return convert_net(plain_net(net), "test").finish()


@pytest.mark.parametrize("code", ["1-MV-rural--2-sw", "1-LV-semiurb4--2-no_sw", "1-HV-mixed--2-no_sw"])
def test_each_element_of_a_simbench_grid_has_simbenchs_own_hourly_power(code):
    assert largest_error_mw(simbench_net(code), f"simbench:{code}") < TOLERANCE_MW


def test_generators_do_not_follow_the_battery_of_the_same_name():
    grid = read_grid("simbench:1-MV-rural--2-sw")
    plants = [unit for unit in grid.generators if not unit.p_profile.startswith("storage")]
    output_mw = sum(unit.power_mva.real * grid.profiles[unit.p_profile] for unit in plants)
    assert (len(plants), output_mw.sum()) == (102, pytest.approx(68_522, abs=1))
    assert output_mw[pd.Timestamp("2016-10-07 11:00+02:00")] == pytest.approx(15.86, abs=0.005)


@pytest.mark.parametrize("form", ["object", "json"])
def test_a_simbench_net_keeps_its_profiles_as_an_object_and_as_a_file(tmp_path, form):
    net = simbench_net("1-LV-rural1--2-sw")
    if form == "json":
        pp.to_json(net, str(tmp_path / "net.json"))
    assert largest_error_mw(net, net if form == "object" else tmp_path / "net.json") < TOLERANCE_MW


def test_a_profile_that_the_net_lacks_is_refused():
    net = pp.networks.example_simple()
    net.load["profile"] = "H0"
    net["profiles"] = {"load": pd.DataFrame({"time": ["01.01.2016 00:00", "01.01.2016 00:15"], "G0_pload": 1.0})}
    with pytest.raises(InputError, match="load 0 follows the profile 'H0_pload'"):
        convert(net)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rated_420_v.json", {"max_loading": (0.970, 5e-4)}),
        ("rated_21_kv.json", {"max_loading": (1.019, 5e-4)}),
        ("source_is_off.m", {"min_voltage_pu": (0.902, 5e-4)}),
        ("star_point_tap.json", {"min_voltage_pu": (0.944959, 1e-6), "losses_kw": (72.10, 5e-3)}),
        (
            "pandapower2_geodata.xlsx",
            {"load_kw": (2200, 1e-6), "losses_kw": (19.5317, 1e-4), "min_voltage_pu": (0.998944, 1e-6)},
        ),
        ("pypsa_folder", {"buses": (2, 0), "load_kw": (1100, 1e-6)}),
    ],
)
def test_files_give_their_known_figures(name, expected):
    facts = describe_grid(read_grid(GRIDS / name))
    assert {key: facts[key] for key in expected} == {
        key: pytest.approx(value, abs=tolerance) for key, (value, tolerance) in expected.items()
    }


def test_the_other_winding_behind_a_star_point_tap_and_old_coordinates():
    voltages_pu = np.abs(solve_base_case(read_grid(GRIDS / "star_point_tap.json")).voltage_pu[0])
    assert sorted(voltages_pu[1:3]) == pytest.approx([0.944959, 0.952141], abs=1e-6)
    assert all(bus.x is not None for bus in read_grid(GRIDS / "pandapower2_geodata.xlsx").buses)


def random_net(seed):
    """Three windings feed two levels, and two-winding transformers feed streets. No rating is nominal."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()

    def off(nominal):
        return nominal * rng.uniform(0.95, 1.06)

    def tap(*sides):
        steps = {"tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_pos": int(rng.integers(-4, 5))}
        return steps | {"tap_side": rng.choice(sides), "tap_step_percent": rng.uniform(1, 2.5), "tap_step_degree": 0.0}

    high, *levels = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, high, vm_pu=off(1))
    pp.create_transformer3w_from_parameters(
        *(net, high, *levels, off(110), off(20), off(10), 40, *rng.uniform(10, 30, 2), *rng.uniform(9, 13, 3)),
        *(*rng.uniform(0.2, 0.4, 3), 30, 0.3),
        **tap("hv", "mv", "lv"),
        tap_at_star_point=bool(rng.integers(2)),
        tap_changer_type="Ratio",
    )
    for bus in levels:
        for _ in range(2):
            kv = net.bus.vn_kv[bus]
            before, bus, street = bus, pp.create_bus(net, kv), pp.create_bus(net, 0.4)
            pp.create_line_from_parameters(net, before, bus, rng.uniform(0.5, 3), 0.2, 0.12, 250, 0.3)
            pp.create_transformer_from_parameters(
                *(net, bus, street, 0.63, off(kv), off(0.4), 1.1, rng.uniform(4, 6), 1.2, 0.3),
                **tap("hv", "lv"),
                tap_changer_type="Ratio",
                shift_degree=150,
                parallel=int(rng.integers(1, 3)),
            )
            pp.create_load(net, bus, rng.uniform(0.2, 2), rng.uniform(0, 0.5))
            pp.create_load(net, street, rng.uniform(-0.6, 0.6), rng.uniform(-0.1, 0.2))
    return net


def assert_agrees_with_pandapower(net):
    grid = convert(net)
    ours = solve_base_case(grid)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    voltages = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    assert ours.voltage_pu[0, : len(net.bus)] == pytest.approx(voltages.to_numpy(), abs=1e-6)
    losses_mw = sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w"))
    assert ours.losses_mw[0] == pytest.approx(losses_mw, abs=1e-6)
    loading = 100 * ours.current_pu[0] / [branch.rating_pu for branch in grid.branches]
    expected = [*net.res_line.loading_percent, *net.res_trafo.loading_percent, *net.res_trafo3w.loading_percent]
    assert [*loading[:-3], loading[-3:].max()] == pytest.approx(expected, abs=1e-3)
    return grid


@pytest.mark.parametrize("seed", range(12))
def test_voltages_losses_and_loadings_are_pandapowers_on_random_nets(seed):
    net = random_net(seed)
    exported = pp.from_json_string(grid_to_json(assert_agrees_with_pandapower(net)), convert=True)
    pp.runpp(exported, numba=False)
    assert exported.res_bus.vm_pu[: len(net.bus)].tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-6)
    by_unit = net.res_trafo.loading_percent.repeat(net.trafo.parallel.astype(int)).tolist()
    assert exported.res_trafo.loading_percent[: len(by_unit)].tolist() == pytest.approx(by_unit)


@pytest.mark.parametrize(
    "options",
    [
        *({"trafo3w_losses": side} for side in ("mv", "lv")),
        {"calculate_voltage_angles": False},
        {"trafo_model": "pi"},
    ],
    ids=str,
)
def test_options_that_are_saved_with_a_net_are_honoured(tmp_path, options):
    net = random_net(0)
    before = convert(net)
    pp.set_user_pf_options(net, **options)
    pp.to_json(net, str(tmp_path / "net.json"))
    grid = assert_agrees_with_pandapower(net)
    assert grid.branches != before.branches
    saved = solve_base_case(read_grid(tmp_path / "net.json"))
    assert saved.voltage_pu == pytest.approx(solve_base_case(grid).voltage_pu, abs=1e-9)


@pytest.mark.parametrize("options", [{"trafo3w_losses": "star"}, {"trafo_loading": "power"}, {"tdpf": True}], ids=str)
def test_other_options_are_refused_by_name(options):
    net = random_net(0)
    pp.set_user_pf_options(net, **options)
    with pytest.raises(InputError, match=next(iter(options))):
        convert(net)


@pytest.mark.parametrize(("name", "replaced"), [("rated_420_v.json", 0), ("rated_21_kv.json", 1)])
def test_a_plan_replaces_only_the_transformer_that_is_overloaded(tmp_path, name, replaced):
    content = {
        "grid": {"source": str(GRIDS / name), "min_voltage_pu": 0.9, "max_voltage_pu": 1.1},
        "time": {"hours": 1},
    }
    content["reinforcement"] = {"transformers": {"big": {"rating_kva": 1000, "cost": 20_000}}}
    result = stochplan.plan(write_case(tmp_path, content), tmp_path / "run")
    assert (built(result, "reinforcement"), result.summary["full_year"]["unserved_kwh"]) == (replaced, 0)
    net = pp.from_json(str(tmp_path / "run" / "planned_grid.json"))
    pp.runpp(net, numba=False)
    assert net.trafo.sn_mva[0] == pytest.approx(1.0 if replaced else 0.63)
    assert result.tables["branch_loading"]["peak_loading"][0] == pytest.approx(
        net.res_trafo.loading_percent[0] / 100, abs=2e-4
    )


@pytest.mark.parametrize(
    ("origin", "step", "is_geographic"),
    [((36.8, -1.3), 0.01, True), ((103.8, 1.3), 0.01, True), ((0.1, 0.1), 0.01, True), ((0, 4), 0.5, False)],
)
def test_the_lengths_of_the_lines_tell_degrees_from_a_drawing(origin, step, is_geographic):
    net = pp.create_empty_network()
    for at in range(3):
        pp.create_bus(net, 20, geodata=(origin[0] + at * step, origin[1] + at * step / 2))
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 1.5, "NA2XS2Y 1x185 RM/25 12/20 kV")
    assert convert(net).geographic == is_geographic
    table = {"source": net, "coordinates": "drawing" if is_geographic else "degrees"}
    assert Inputs(stochplan.load_case({"grid": table})).grid.geographic != is_geographic


def test_generators_without_a_profile_do_not_run_all_night():
    case = GRIDS / "pv_at_night" / "case.toml"
    with pytest.raises(InputError, match=r"generation\.profile: is missing.*Street.*weather:pv"):
        stochplan.plan(case)
    sun = [max(math.sin((hour - 5.5) / 13 * math.pi), 0) for hour in range(24)]
    result = stochplan.plan(case, overrides={"generation.profile": sun, "time.hours": 24})
    assert result.plan["option"].tolist() == ["second"]
    assert not len(stochplan.plan(case, overrides={"generation.profile": 1, "time.hours": 24}).plan)
    assert stochplan.plan(case, overrides={"time.hours": 1}).status == "solved"


def test_a_load_profile_that_acts_on_nothing_is_refused(tmp_path):
    ended = run_command("hosting", GRIDS / "loads_without_power.toml", "--out", tmp_path)
    assert (
        ended.returncode == 2
        and "load.profile: acts on nothing" in ended.stderr
        and "'load 0', 'load 1'" in ended.stderr
    )


def test_a_measured_net_load_may_flow_backwards(tmp_path):
    hours = pd.date_range("2023-06-05", periods=24, freq="h")
    pd.DataFrame({"time": hours, "net_mw": np.where((hours.hour >= 11) & (hours.hour < 15), -0.4, 0.8)}).to_csv(
        tmp_path / "net.csv", index=False
    )
    result = stochplan.plan(feeder_case(tmp_path, r_ohm=0.01, time={"hours": 24}, load={"profile": "net.csv"}))
    dispatch = result.tables["dispatch"]
    drawn_kw = dispatch["import_kw"] - dispatch["export_kw"]
    assert drawn_kw.tolist() == pytest.approx([800] * 11 + [-400] * 4 + [800] * 9, abs=0.5)


def test_a_folder_that_pypsa_exported_has_pypsas_power_flow_in_each_snapshot(tmp_path):
    """The network is synthetic. PyPSA 1.4.0 wrote the folder, and its `pf` gave the answers."""
    answers = pd.read_csv(GRIDS / "pypsa_export_answers.csv", index_col=0)
    table = {"source": GRIDS / "pypsa_export", "min_voltage_pu": 0.8, "max_voltage_pu": 1.2}
    overrides = {"generation.profile": 1, "grid.loss_segments": 64}
    result = stochplan.plan({"grid": table}, tmp_path / "run", overrides=overrides)
    extremes = result.tables["bus_voltages"].set_index("bus")
    assert extremes["min_voltage_pu"].to_dict() == pytest.approx(answers.min()[extremes.index].to_dict(), abs=2e-5)
    assert extremes["max_voltage_pu"].to_dict() == pytest.approx(answers.max()[extremes.index].to_dict(), abs=2e-5)
    assert result.tables["dispatch"]["import_kw"].tolist() == pytest.approx(answers["import_kw"].tolist(), abs=3)
    assert str(result.tables["dispatch"]["time"][0]) == answers.index[0] and result.summary["geographic"]
    ratings_a = result.tables["branch_loading"].set_index("branch")["rating_a"]
    assert ratings_a[["a", "b"]].tolist() == pytest.approx([2 * 362, 3500 / 20 / math.sqrt(3)], abs=0.1)
    assert run_command("rerun", tmp_path / "run").stdout == "No difference.\n"


def test_a_folder_in_ding0s_form_is_fed_at_its_substation(tmp_path):
    tables = {
        "buses": "name,v_nom,x,y,mv_grid_id\nLane,0.4,,,1\nStation,20,7.94,48.08,1\nPole,20,7.95,48.08,1\nopen,20,,,1",
        "lines": "name,bus0,bus1,length,x,r,s_nom,num_parallel,kind,type_info\n"
        "L1,Station,Pole,0.8,0.3,0.3,7.27,2,line,48-AL1/8-ST1A\nL2,Station,open,1,0.3,0.3,7.27,1,line,48-AL1/8-ST1A",
        "transformers": "name,bus0,bus1,x,r,s_nom,type_info\nT1,Lane,Pole,0.04,0.01,0.16,160 kVA",
        "transformers_hvmv": "name,bus0,bus1,x,r,s_nom\nH1,Primary,Station,,,20\nH2,Station,Primary,,,20",
        "loads": "name,bus,peak_load,sector\nFarm,Lane,0.1,agricultural",
        "generators": "name,bus,control,p_nom,type\nRoof,Lane,PQ,0.02,solar",
        "storage_units": "name,bus,control,p_nom",
    }
    (tmp_path / "topology").mkdir()
    for name, text in tables.items():
        (tmp_path / "topology" / f"{name}.csv").write_text(text + "\n")
    grid = read_grid(tmp_path)
    facts = describe_grid(grid)
    assert (facts["sources"], grid.sources[0].rating_mva, facts["warnings"]) == (["Station"], 40, [])
    assert (facts["load_kw"], facts["generation_kw"]) == pytest.approx((100, 20))
    # Half the rating flows through 1% of resistance, and little through the line.
    assert (facts["max_loading"], facts["min_voltage_pu"]) == pytest.approx((0.5 / 0.9947, 0.9947), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("links.csv", "name,bus0,bus1\nDC,Yard,Dairy\n", "links are not modelled: 'DC'"),
        ("loads.csv", "name,bus,p_set\nCooler,Diary,1.1\n", r"loads\.csv, line 2: buses\.csv has no bus 'Diary'"),
        ("lines.csv", "name,bus0,bus1,type\nL1,Yard,Dairy,rope\n", "the type 'rope' is not known"),
        ("loads-p_set.csv", ",Cooler\n0,1\n", "needs snapshots.csv"),
        ("lines-s_max_pu.csv", ",L1\n0,1\n", "this series is not modelled"),
    ],
)
def test_what_a_pypsa_folder_cannot_say_is_refused(tmp_path, name, text, cause):
    folder = shutil.copytree(GRIDS / "pypsa_folder", tmp_path / "grid")
    (folder / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        read_grid(folder)


def test_pypsa_has_one_slack_in_a_network_and_no_comments(tmp_path):
    (tmp_path / "buses.csv").write_text("name,v_nom\na,20\nb,20\n")
    (tmp_path / "lines.csv").write_text("name,bus0,bus1,r,x,s_nom\nl,a,b,1,1,10\n")
    (tmp_path / "loads.csv").write_text("name,bus,p_set\n#A,b,1\nB,b,2\n")
    (tmp_path / "generators.csv").write_text("name,bus,control,p_set\ng,a,Slack,0\nh,b,Slack,0.5\n")
    grid = read_grid(tmp_path)
    assert len(grid.sources) == 1 and sum(load.power_mva.real for load in grid.loads) == 3
