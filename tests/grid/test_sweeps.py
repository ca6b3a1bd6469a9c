"""The sweeps of a radial grid against Newton-Raphson in power-grid-model."""

import numpy as np
import pytest

from stochplan.grid.ac.newton import newton_raphson
from stochplan.grid.ac.power_flow import Loading, solve_ac
from stochplan.grid.ac.sweeps import sweep
from stochplan.grid.network import Branch, Bus, Grid, Source
from stochplan.grid.topology import find_feeders


def random_forest(rng, count=30):
    """Two sources, shunts, and transformers that shift the phase and face either way. The buses are shuffled."""
    place, branches = rng.permutation(count).tolist(), []
    for bus in range(2, count):
        ends = [place[rng.integers(max(bus - 4, 0), bus)], place[bus]]
        ratio, shift_rad = (rng.uniform(0.95, 1.05), rng.choice([0, 2.618])) if rng.random() < 0.3 else (1.0, 0.0)
        impedance_pu, shunt_pu = complex(*rng.uniform(0.001, 0.004, 2)), complex(*rng.uniform(0, 0.01, 2))
        branches.append(Branch(str(bus), *rng.permutation(ends).tolist(), impedance_pu, shunt_pu, ratio, shift_rad))
    buses = tuple(Bus(str(bus), 10.0, shunt_pu=0.05j * (rng.random() < 0.2)) for bus in range(count))
    return Grid("forest", buses, tuple(branches[::-1]), (Source(place[0], 1.02, 0.1), Source(place[1])))


@pytest.mark.parametrize("seed", range(10))
def test_voltages_and_flows_are_those_of_newton_raphson(seed):
    rng = np.random.default_rng(seed)
    grid, (load, fed) = random_forest(rng), rng.uniform(0, 0.3, (2, 700, 30)) + 0.1j * rng.normal(size=(2, 700, 30))
    shares, capacitors_mvar = ((0.3, 0.2), rng.uniform(0, 0.02, load.shape)) if seed % 2 else ((0, 0), None)
    drawn = Loading(load, fed * rng.random((700, 1)), *shares, capacitors_mvar=capacitors_mvar).drawn
    source_pu = rng.uniform(0.98, 1.05, (700, 2))
    swept, expected = sweep(grid, find_feeders(grid), drawn, source_pu), newton_raphson(grid, drawn, source_pu)
    assert np.isfinite(expected.voltage_pu).all()
    for ours, theirs, tolerance in zip(swept, expected, (1e-8, 1e-6, 1e-6, 1e-6), strict=True):
        assert np.abs(ours - theirs).max() < tolerance


def test_near_a_collapse_the_voltage_is_the_high_root_and_beyond_it_there_is_none():
    """Behind a resistance of 0.1, a load P has the voltage `0.5 + sqrt(0.25 - 0.1 P)`."""
    grid = Grid("line", (Bus("a", 10.0), Bus("b", 10.0)), (Branch("a-b", 0, 1, 0.1 + 1e-9j),), (Source(0),))
    load_mw = np.array([0.5, 2.0, 2.49, 2.6, 40.0])
    load_mva = np.column_stack([0 * load_mw, load_mw]).astype(complex)
    solved = solve_ac(grid, Loading(load_mva, 0 * load_mva))
    assert solved.converged.tolist() == [True, True, True, False, False]
    assert np.abs(solved.voltage_pu[:3, 1]) == pytest.approx(0.5 + np.sqrt(0.25 - 0.1 * load_mw[:3]), abs=1e-7)
    assert np.isnan(solved.current_pu[3:]).all()
