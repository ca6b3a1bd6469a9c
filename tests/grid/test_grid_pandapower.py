import copy
import math

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest

from stochplan.errors import InputError
from stochplan.grid.ac.power_flow import solve_base_case
from stochplan.grid.formats.from_pandapower import convert_net
from stochplan.grid.formats.pandapower_files import plain_net
from stochplan.grid.formats.to_pandapower import grid_to_json
from stochplan.grid.sources import read_grid
from stochplan.grid.summary import describe_grid

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


def convert(net):
    return convert_net(plain_net(net), "test").finish()


def assert_same_flow(net, grid):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=30)
    ours = solve_base_case(grid)
    theirs = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).dropna()
    named = net.bus.name[net.bus.in_service].notna().all() and net.bus.name[net.bus.in_service].is_unique
    at = [grid.bus_index(str(net.bus.name[bus] if named else bus).strip(), "test") for bus in theirs.index]
    assert ours.voltage_pu[0, at] == pytest.approx(theirs.to_numpy(), abs=2e-6)
    return ours


def assert_export_agrees(grid):
    net = pp.from_json_string(grid_to_json(grid), convert=True)
    ours = assert_same_flow(net, grid)
    assert net.res_ext_grid.p_mw.sum() == pytest.approx(ours.source_mva.real.sum(), abs=1e-3)
    assert list(net.load.name) == [load.name for load in grid.loads]
    return net


@pytest.fixture(scope="module")
def built():
    net = pp.create_empty_network(f_hz=60, sn_mva=7)
    for index, voltage_kv in ((10, 110), (20, 20), (21, 20), (30, 20), (40, 20), (50, 0.4)):
        pp.create_bus(net, voltage_kv, f"B{index}", index, geodata=(index, 1))
    pp.create_ext_grid(net, 10, vm_pu=1.02)
    for bus in (20, 21):
        pp.create_transformer(net, 10, bus, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_switch(net, 20, 21, "b")
    pp.create_line(net, 20, 30, 4, CABLE, parallel=2, df=0.8)
    pp.create_line(net, 30, 21, 6, CABLE)
    pp.create_line(net, 30, 40, 3, CABLE)
    pp.create_switch(net, 40, pp.create_line(net, 20, 40, 9, CABLE), "l", closed=False)
    pp.create_line(net, 21, 40, 1, CABLE, in_service=False)
    pp.create_transformer(net, 40, 50, "0.63 MVA 20/0.4 kV", tap_pos=1)
    pp.create_load(net, 40, 6, 2, scaling=0.7, name="works")
    pp.create_load(net, 50, 0.3, 0.1, name="street")
    pp.create_load(net, 30, -0.5, 0.1, name="mill")
    pp.create_sgen(net, 30, 2, 0.3, scaling=0.5)
    pp.create_shunt(net, 40, -0.4, 0.01, vn_kv=21, step=2, max_step=2)
    return net


@pytest.fixture
def net(built):
    return copy.deepcopy(built)


@pytest.mark.parametrize(
    "name",
    [
        *("case33bw", "mv_oberrhein", "create_cigre_network_mv", "create_cigre_network_lv", "example_simple"),
        *("simple_mv_open_ring_net", "panda_four_load_branch", "case14", "case118", "create_cigre_network_hv"),
    ],
)
def test_named_networks_flow_as_in_pandapower(name):
    net = getattr(networks, name)()
    grid = read_grid(f"pandapower:{name}") if name in ("case33bw", "mv_oberrhein") else convert(net)
    ours = assert_same_flow(net, grid)
    assert ours.losses_mw[0] == pytest.approx(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum(), rel=1e-3)
    if name in ("case33bw", "mv_oberrhein"):
        slow = convert(net)
        for unit, other in zip(grid.loads + grid.generators, slow.loads + slow.generators, strict=True):
            assert (unit.power_mva, unit.rated_mva) == pytest.approx((other.power_mva, other.rated_mva))
    if name in ("case33bw", "mv_oberrhein", "case118"):
        assert_export_agrees(grid)


@pytest.mark.parametrize(
    ("source", "losses_kw", "lowest_pu"),
    [
        ("pandapower:case33bw", 202.68, 0.91309),
        ("pandapower:create_cigre_network_mv", 303.58, 0.92298),
        ("pandapower:mv_oberrhein", 1017.70, 0.97562),
    ],
)
def test_known_figures(source, losses_kw, lowest_pu):
    facts = describe_grid(read_grid(source))
    assert facts["losses_kw"] == pytest.approx(losses_kw, abs=0.01)
    assert facts["min_voltage_pu"] == pytest.approx(lowest_pu, abs=1e-5)


def test_simbench_with_its_profiles():
    pytest.importorskip("simbench")
    grid = read_grid("simbench:1-MV-rural--0-sw")
    facts = describe_grid(grid)
    assert facts["losses_kw"] == pytest.approx(220.48, rel=1e-3)
    assert facts["min_voltage_pu"] == pytest.approx(1.00302, abs=1e-5)
    assert len(grid.profiles) == 8784
    assert all(unit.p_profile in grid.profiles for unit in grid.loads + grid.generators)
    assert all(load.q_profile.endswith("_qload") for load in grid.loads)


def test_switches_parallels_and_signs(net):
    grid = convert(net)
    ours = assert_same_flow(net, grid)
    assert len(grid.buses) == 5 and len(grid.branches) == 4
    assert [unit.name for unit in grid.generators] == ["sgen 0", "mill"]
    for name, loading in (("line 1", net.res_line.loading_percent[:2]), ("trafo 2", net.res_trafo.loading_percent[2:])):
        at = grid.branch_index(name, "test")
        assert 100 * ours.current_pu[0, at] / grid.branches[at].rating_pu == pytest.approx(loading.max(), rel=0.02)
    exported = assert_export_agrees(grid)
    pp.create_load(exported, 1, 0.1)
    assert len(exported.load) == 3


def unequal_taps(net):
    net.trafo.loc[0, "tap_pos"] = 3


def tap_on_low_side(net):
    net.trafo.loc[2, ["tap_side", "tap_step_degree", "vn_lv_kv"]] = "lv", 20.0, 0.42


def open_transformer(net):
    pp.create_switch(net, 21, 1, "t", closed=False)


def second_source(net):
    pp.create_ext_grid(net, 40, vm_pu=1.03, va_degree=-151)


def other_elements(net):
    pp.create_ward(net, 30, 0.2, 0.1, 0.3, -0.2)
    pp.create_motor(net, 40, 0.4, 0.85, efficiency_percent=90, loading_percent=70)
    pp.create_storage(net, 30, -0.3, 1, q_mvar=0.1)
    pp.create_asymmetric_load(net, 50, 0.01, 0.02, 0.03)
    pp.create_impedance(net, 21, 40, 0.1, 0.2, 10)
    pp.create_switch(net, 30, 40, "b", z_ohm=2.0)
    pp.create_gen(net, 30, 1.0, vm_pu=1.04)


def three_windings(net):
    middle, low = pp.create_bus(net, 20, "middle"), pp.create_bus(net, 10, "low")
    pp.create_transformer3w(net, 10, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=3)
    pp.create_loads(net, [middle, low], [10, 20], [3, 5])


def bus_out_of_service(net):
    pp.create_line(net, 30, pp.create_bus(net, 20, "off", in_service=False), 20, CABLE)


@pytest.mark.parametrize(
    "change",
    [
        unequal_taps,
        tap_on_low_side,
        open_transformer,
        second_source,
        other_elements,
        three_windings,
        bus_out_of_service,
    ],
)
def test_elements_flow_as_in_pandapower(net, change):
    change(net)
    assert_same_flow(net, convert(net))


def test_a_tap_without_a_type_is_applied_and_said(net):
    typed = convert(net)
    net.trafo["tap_changer_type"] = None
    grid = convert(net)
    assert grid.branches == typed.branches
    assert "tap_changer_type" in grid.warnings[0]


@pytest.mark.parametrize(("suffix", "save"), [("json", pp.to_json), ("xlsx", pp.to_excel)])
def test_files(net, tmp_path, suffix, save):
    path = tmp_path / f"net.{suffix}"
    save(net, str(path))
    grid = read_grid(path)
    assert_same_flow(net, grid)
    assert (grid.buses[1].name, grid.buses[1].x, grid.geographic) == ("B20", 20, False)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match=path.name):
        read_grid(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_xward(net, 30, 1, 1, 1, 1, 1, 1, 1, name="far"), r"xward 0 \('far'\)"),
        (lambda net: pp.create_switch(net, 40, 2, "l", closed=False), "no source supplies the load at bus 'B40'"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "no source"),
        (lambda net: net.line.replace({3.0: math.nan}, inplace=True), "line 2.*length_km"),
        (lambda net: pp.create_switch(net, 40, 50, "b"), "closed switch joins"),
    ],
)
def test_refusals(net, change, message):
    change(net)
    with pytest.raises(InputError, match=message):
        convert(net)


@pytest.mark.parametrize(("name", "message"), [("case33", "Did you mean"), ("kb_extrem_landnetz_kabe", "Did you mean")])
def test_unknown_networks(name, message):
    with pytest.raises(InputError, match=message):
        read_grid(f"pandapower:{name}")
