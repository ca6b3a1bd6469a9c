import heapq
import math
from itertools import pairwise, product

import numpy as np
import pytest
from scipy.stats import norm, poisson

from scenario_gen.traffic import (
    charging_hours,
    critical_hours,
    critical_stretches,
    delay_shares,
    smallest_sets,
    spot_ranges,
    spots_needed,
)
from stochplan.inputs.horizon import annuity_factor


def load_taken(ranges, spots):
    own = [each for each in ranges if each.fewest <= spots][-1]
    return own.base + own.per_spot * spots


def test_printed_figures():
    recovery = 1 / annuity_factor(0.08, 15)
    assert recovery == pytest.approx(0.116830, abs=5e-7)
    assert [round(recovery * mva * 1.77, 2) for mva in (77.28, 90)] == [15.98, 18.61]
    assert round(recovery * (25 * 0.163 + 1158 * 0.03164), 2) == 4.76
    assert 60 * charging_hours(200, 0.14, 44, 0.92) == pytest.approx(41.5, abs=0.05)
    assert [math.ceil(spots_needed(load, 0.8)) for load in (1, 5, 20, 100)] == [2, 7, 24, 109]


@pytest.mark.parametrize(("level", "margin"), list(product([0.5, 0.8, 0.95, 0.97], [0, 0.1, 1])))
def test_the_lines_never_undercut_the_rule_and_keep_their_margin(level, margin):
    ranges = spot_ranges(300, level, margin)
    for spots in range(1, 301):
        load = load_taken(ranges, spots)
        assert spots - margin - 1e-7 <= load + norm.ppf(level) * np.sqrt(load) <= spots + 1e-7


@pytest.mark.parametrize("level", [0.5, 0.8, 0.97, 0.971, 0.99, 0.9999])
def test_the_lines_keep_the_exact_service_level(level):
    ranges, spots = spot_ranges(300, level, 0.1), np.arange(1, 301)
    loads = np.array([load_taken(ranges, each) for each in spots])
    assert (poisson.cdf(spots, loads) >= level - 1e-9).all() and (poisson.cdf(spots - 1, loads) < level).all()


@pytest.mark.parametrize("seed", range(30))
def test_stretches_admit_exactly_the_stops_that_get_a_car_through(seed):
    rng = np.random.default_rng(seed)
    along_km = np.cumsum([0, *rng.integers(1, 9, 6) * 10])
    entry_km, exit_km, range_km = rng.integers([0, 0, 6], [7, 7, 25]) * 10
    stretches = smallest_sets([tuple(each) for each in critical_stretches(along_km, range_km, entry_km, exit_km)])
    for stops in product([False, True], repeat=len(along_km)):
        points = [-entry_km, *along_km[list(stops)], along_km[-1] + exit_km]
        gets_through = all(end - start <= range_km for start, end in pairwise(points))
        assert all(any(stops[at] for at in stretch) for stretch in stretches) == gets_through


def test_critical_hours_hold_every_peak():
    rng = np.random.default_rng(0)
    series = rng.gamma(5, size=3000) * (1.2 + np.sin(np.arange(3000) / 24 * 2 * np.pi))
    by_delay = np.column_stack([np.roll(series, delay) for delay in range(4)])
    kept, weights = critical_hours(by_delay), rng.random((4, 500)) ** 4
    assert len(kept) < 30
    assert (kept @ weights).max(axis=0) == pytest.approx((by_delay @ weights).max(axis=0))


def test_a_delay_is_shared_between_two_hours():
    assert (delay_shares(1.25), delay_shares(2.0)) == ([(1, 0.75), (2, 0.25)], [(2, 1.0)])


@pytest.mark.parametrize("load", [1, 5, 20, 100])
def test_a_queue_simulation_confirms_the_service_level(load):
    rng, spots = np.random.default_rng(load), math.ceil(spots_needed(load, 0.8))
    stays = rng.choice([0.69, 1.04, 1.38, 1.73], 150_000)
    arrivals = np.cumsum(rng.exponential(stays.mean() / load, len(stays)))
    leaving, found = [], []
    for now, stay in zip(arrivals.tolist(), stays.tolist(), strict=True):
        while leaving and leaving[0] <= now:
            heapq.heappop(leaving)
        found.append(len(leaving))
        heapq.heappush(leaving, now + stay)
    assert np.mean(np.array(found) <= spots) >= 0.8
    assert np.mean(np.array(found) <= spots) == pytest.approx(poisson.cdf(spots, load), abs=0.015)
    assert np.mean(np.array(found) < spots) == pytest.approx(poisson.cdf(spots - 1, load), abs=0.015)
