"""Limits and taps in pandapower files are honoured, or warned of by name."""

import pandapower
import pandapower.networks
import pytest
from cases import write_case
from pandapower.converter.pypower import from_ppc, to_ppc

import stochplan
from stochplan.grid.sources import read_grid
from stochplan.grid.summary import describe_grid


@pytest.fixture
def net():
    net = pandapower.create_empty_network()
    for name, kv in (("HV", 110), ("MV", 20), ("End", 20)):
        pandapower.create_bus(net, kv, name=name)
    pandapower.create_ext_grid(net, 0, vm_pu=1.02)
    pandapower.create_transformer(net, 0, 1, "25 MVA 110/20 kV", name="T")
    pandapower.create_line(net, 1, 2, 5, "NA2XS2Y 1x95 RM/25 12/20 kV", name="L")
    pandapower.create_load(net, 2, 6, 1.5)
    return net


def described(net, folder):
    pandapower.to_json(net, str(folder / "net.json"))
    return describe_grid(read_grid(folder / "net.json"))


def planned(net, folder, **grid):
    pandapower.to_json(net, str(folder / "net.json"))
    return stochplan.plan(write_case(folder, {"grid": {"source": "net.json", **grid}, "time": {"hours": 1}}))


@pytest.mark.parametrize(("table", "percent", "rating_kva"), [("line", 50, 252 * 20 * 3**0.5), ("trafo", 20, 25000)])
def test_max_loading_percent_limits_a_plan(net, tmp_path, table, percent, rating_kva):
    net[table]["max_loading_percent"] = percent
    served_kw = 6000 - planned(net, tmp_path).summary["full_year"]["unserved_kwh"]
    assert served_kw * (1 + 0.25**2) ** 0.5 == pytest.approx(rating_kva * percent / 100, rel=0.03)


def test_a_breaker_limits_its_line(net, tmp_path):
    pandapower.create_switch(net, 1, 0, "l", in_ka=0.1)
    pandapower.runpp(net, numba=False)
    assert 100 * described(net, tmp_path)["max_loading"] == pytest.approx(
        net.res_switch["loading_percent"][0], rel=0.005
    )


def test_limits_on_buses_and_sources_are_named(net, tmp_path):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.ext_grid["max_p_mw"] = 0.99, 1.03, 5.0
    for warnings in (described(net, tmp_path)["warnings"], planned(net, tmp_path).summary["warnings"]):
        assert all(name in " ".join(warnings) for name in ("min_vm_pu", "max_vm_pu", "max_p_mw", "'End'"))
    followed = planned(net, tmp_path, min_voltage_pu=0.99, max_voltage_pu=1.03, substation_ratings_kva={"HV": 5000})
    assert not any("not enforced" in warning for warning in followed.summary["warnings"])


@pytest.mark.parametrize("is_saved", [True, False])
def test_line_temperature_counts_where_its_option_is_saved(net, tmp_path, is_saved):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.00403
    if is_saved:
        pandapower.set_user_pf_options(net, consider_line_temperature=True)
    pandapower.runpp(net, numba=False)
    found = described(net, tmp_path)
    assert found["losses_kw"] == pytest.approx(
        1000 * (net.res_line["pl_mw"].sum() + net.res_trafo["pl_mw"].sum()), rel=1e-4
    )
    assert any("consider_line_temperature" in warning for warning in found["warnings"]) != is_saved


@pytest.mark.parametrize(
    ("cells", "name"),
    [
        ({"tap_pos": 9, "tap_neutral": None}, "tap_neutral"),
        ({"tap2_pos": 4, "tap2_neutral": 0, "tap2_side": "hv", "tap2_step_percent": 1.5}, "tap2_changer_type"),
        ({"tap_pos": 3, "tap_changer_type": "Tabular"}, "Tabular"),
    ],
)
def test_a_tap_that_pandapower_ignores_is_named(net, tmp_path, cells, name):
    for column, value in cells.items():
        net.trafo[column] = value
    assert any(name in warning and "'T'" in warning for warning in described(net, tmp_path)["warnings"])


def test_the_iron_losses_of_an_impedance_count(tmp_path):
    original = pandapower.networks.simple_four_bus_system()
    net = from_ppc(to_ppc(original, init="flat"))
    pandapower.runpp(net, numba=False)
    lost_mw = net.res_ext_grid["p_mw"].sum() + net.res_sgen["p_mw"].sum() - net.res_load["p_mw"].sum()
    assert described(net, tmp_path)["losses_kw"] == pytest.approx(1000 * lost_mw, rel=1e-3)
