"""`planned_grid.json` is the user's own net with the plan applied. pandapower judges its power flow."""

import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from cases import plan_rows, write_case

import stochplan
from stochplan.assess.ac.built_grid import planned_grid_json
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
TABLES = {
    "grid": {"source": "net.json", "min_voltage_pu": 0.9, "max_voltage_pu": 1.1},
    "time": {"hours": 1},
    "reinforcement": {
        "conductors": {THICK: {"cost_per_km": 1}, "twin": {"standard_type": THIN, "cost_per_km": 1, "parallel": True}},
        "transformers": {"big": {"rating_kva": 1000, "cost": 1}, "huge": {"rating_kva": 80_000, "cost": 1}},
    },
    "regulators": {"cost": 1, "set_point_pu": 1.03},
    "tap_changers": {"cost": 1, "set_point_pu": 1.04},
    "capacitors": {"unit_kvar": 300, "cost_per_kvar": 1, "sites": ["End"]},
}


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network(f_hz=60)
    for index, name, kv in (
        (5, "HV", 110),
        (7, "MV", 20),
        (8, "Bar", 20),
        (9, "Ten", 10),
        (20, "End", 20),
        (30, "LV", 0.4),
    ):
        pp.create_bus(net, kv, name=name, index=index)
    pp.create_bus(net, 20, name="Off", in_service=False)
    pp.create_ext_grid(net, 5, vm_pu=1.02)
    pp.create_transformer3w(net, 5, 7, 9, "63/25/38 MVA 110/20/10 kV", name="Main", tap_pos=1)
    pp.create_switch(net, 7, 8, "b", name="coupler")
    pp.create_line(net, 8, 20, 6, THIN, name="L", parallel=2, index=4)
    pp.create_switch(net, 8, 4, "l", name="CB", in_ka=0.4)
    pp.create_switch(net, 20, pp.create_line(net, 7, 20, 9, THIN, name="tie"), "l", closed=False, name="open point")
    pp.create_line(net, 7, 20, 9, THIN, name="spare", in_service=False)
    pp.create_transformer(net, 20, 30, "0.63 MVA 20/0.4 kV", name="T", tap_pos=-1)
    net.trafo["tap_side"] = "lv"
    pp.create_loads(net, [9, 20, 30], [8, 5, 0.3], [2, 1, 0.1], name=["works", "town", "street"])
    pp.create_load(net, 20, 9, name="closed down", in_service=False)
    net.line["asset_id"], net.load["customers"] = ["a", "b", "c"], [1, 900, 60, 0]
    net["survey"] = pd.DataFrame({"year": [1999, 2020]})
    return net


def exported(net, folder, *rows, overrides=None):
    pp.to_json(net, str(folder / "net.json"))
    result = stochplan.evaluate(write_case(folder, TABLES), plan_rows(*rows), folder / "run", overrides=overrides or {})
    assert not result.summary["unwritten"], result.summary["warnings"]
    return result, pp.from_json(str(folder / "run" / "planned_grid.json"))


def test_an_empty_plan_changes_nothing(net, tmp_path):
    _, planned = exported(net, tmp_path)
    assert pp.toolbox.nets_equal(pp.from_json(str(tmp_path / "net.json")), planned)


@pytest.mark.parametrize(
    ("rows", "changed"),
    [
        (
            [("reinforcement", "L #2", THICK), ("reinforcement", "L", "twin"), ("capacitor", "End", "")],
            "line switch shunt",
        ),
        ([("reinforcement", "T", "big"), ("tap_changer", "T", ""), ("regulator", "L", "")], "trafo line switch shunt"),
        ([("reinforcement", "Main mv", "huge"), ("tap_changer", "Main hv", "")], "trafo3w trafo bus shunt"),
    ],
)
def test_pandapower_finds_the_plans_voltages_and_all_else_is_kept(net, tmp_path, rows, changed):
    overrides = {"load.scale": 1.2, "grid.source_voltage_pu": 1.01}
    result, planned = exported(net, tmp_path, *((1, *row, 1) for row in rows), overrides=overrides)
    before = pp.from_json(str(tmp_path / "net.json"))
    for kind, table in ((kind, table) for kind, table in before.items() if isinstance(table, pd.DataFrame)):
        if kind in (*changed.split(), "load", "ext_grid"):
            assert planned[kind]["name"][table.index].equals(table["name"]) and {*table} <= {*planned[kind]}
        else:
            pd.testing.assert_frame_equal(planned[kind], table)
    assert planned.load["scaling"].tolist() == [1.2, 1.2, 1.2, 1] and planned.line["asset_id"][4] == "a"
    pp.runpp(planned, numba=False)
    ours = result.tables["bus_voltages"].set_index("bus")["min_voltage_pu"]
    theirs = planned.res_bus["vm_pu"].set_axis(planned.bus["name"])
    names = ["HV", "MV", "Ten", "End", "LV"]
    assert ours[names].tolist() == pytest.approx(theirs[names].tolist(), abs=3e-5)


@pytest.mark.parametrize("source", ["pandapower:mv_oberrhein", "pandapower:create_cigre_network_mv", "net.xlsx"])
def test_other_pandapower_sources_keep_their_rows(net, tmp_path, source):
    if source == "net.xlsx":
        pp.to_excel(net, source := str(tmp_path / source))
    else:
        net = getattr(pp.networks, source.partition(":")[2])()
    content = {"grid": {"source": source}, "time": {"hours": 1}}
    model = build_model(Inputs(stochplan.load_case(content)))
    planned = pp.from_json_string(planned_grid_json(model.declared, model.idle_operation(0 * model.program.first.cost)))
    for kind in ("bus", "line", "switch", "trafo", "load"):
        assert planned[kind].index.tolist() == net[kind].index.tolist()
    for each in (planned, net):
        pp.runpp(each, numba=False)
    assert planned.res_bus["vm_pu"].tolist() == pytest.approx(net.res_bus["vm_pu"].tolist(), nan_ok=True)


def test_tables_are_exported_with_every_circuit_and_open_tie(tmp_path):
    (tmp_path / "buses.csv").write_text("bus,voltage_kv,load_kw,source_voltage_pu\nS,10,,1\nA,10,900,\nB,10,400,\n")
    lines = "from_bus,to_bus,r_ohm,x_ohm,rating_a,in_service\nS,A,1,1,90,1\nA,S,2,1,70,1\nA,B,1,1,90,1\nS,B,3,1,50,0\n"
    (tmp_path / "lines.csv").write_text(lines)
    case = write_case(tmp_path, {"grid": {"source": "buses.csv"}, "time": {"hours": 1}})
    result = stochplan.evaluate(case, plan_rows(), tmp_path / "run")
    planned = pp.from_json(str(tmp_path / "run" / "planned_grid.json"))
    assert planned.line[["name", "r_ohm_per_km", "in_service"]].to_numpy().tolist() == [
        *(["S-A", 1, True], ["A-S", 2, True], ["A-B", 1, True], ["S-B", 3, False])
    ]
    pp.runpp(planned, numba=False)
    voltages_pu = result.tables["bus_voltages"]["min_voltage_pu"].tolist()
    assert planned.res_bus["vm_pu"].tolist() == pytest.approx(voltages_pu, abs=2e-5)
