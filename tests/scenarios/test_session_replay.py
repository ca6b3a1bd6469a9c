import math

import numpy as np
import pandas as pd
import pytest

from scenario_gen import ChargingSessions, InputError, replay_sessions, scale_sessions, simulate_ev_demand


def sessions_of(rows, hours=24):
    table = pd.DataFrame(rows, columns=["plug_in_h", "unplug_h", "energy_kwh", "power_kw"])
    return ChargingSessions(table, pd.date_range("2023-01-02", periods=hours, freq="h"))


def erlang_b(load, servers):
    return load**servers / math.factorial(servers) / sum(load**k / math.factorial(k) for k in range(servers + 1))


def brute_force(rows, chargers):
    """Each car's rating, or why it has none, by looking at every earlier car on every charger."""
    plugs, found = [(rating, []) for rating in sorted(chargers) for _ in range(chargers[rating])], []
    for start, end, energy, power in rows:
        able = [(rating, ends) for rating, ends in plugs if min(rating, power) * (end - start) >= energy]
        free = [(rating, ends) for rating, ends in able if all(other <= start for other in ends)]
        if free:
            free[0][1].append(end)
        found.append(free[0][0] if free else "none_free" if able else "none_fast_enough")
    return found


def test_a_hand_case():
    rows = [
        (-1, 1, 22, 11),  # there already, on the slow charger
        (0.5, 4, 11, 22),  # takes the fast one at its own 22 kW, and blocks it long after it is charged
        (0.75, 3, 5, 11),
        (1, 3, 16.5, 50),  # gets the slow one as it falls free
        (3, 3.5, 25, 50),  # the slow one is free, but too slow
        (5, 5.5, 75, 150),
    ]
    replay = replay_sessions(sessions_of(rows, 6), {50: 1, 11: 1, 150: 0})
    outcomes = ["served", "served", "none_free", "served", "none_free", "none_fast_enough"]
    assert replay.table["outcome"].tolist() == outcomes
    assert replay.table["charger"].tolist() == [0, 1, -1, 0, -1, -1]
    assert replay.table["power_kw"].tolist() == [11, 22, 0, 11, 0, 0]
    assert replay.demand_kw.tolist() == pytest.approx([22, 11, 5.5, 0, 0, 0])
    assert (replay.arrivals, replay.none_free, replay.none_fast_enough) == (5, 2, 1)
    assert (replay.lost_share, replay.lost_kwh) == (0.6, 105)


@pytest.mark.parametrize(("load", "servers"), [(1, 1), (5, 7), (20, 18)])
def test_poisson_arrivals_lose_erlangs_share(load, servers):
    rng, count = np.random.default_rng(load), 150_000
    start_h, stay_h = np.cumsum(rng.exponential(0.1 / load, count)), rng.uniform(0, 0.2, count)
    rows = np.column_stack([start_h, start_h + stay_h, 50 * stay_h, np.full(count, 50)])
    replay = replay_sessions(sessions_of(rows, math.ceil(start_h[-1])), {50: servers})
    assert replay.lost_share == pytest.approx(erlang_b(load, servers), abs=0.005)


@pytest.mark.parametrize("seed", range(20))
def test_mixed_ratings_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    # Quarters of an hour are exact, and make ties.
    start_h, stay_h = np.sort(rng.integers(-8, 96, 120)) / 4, rng.integers(1, 16, 120) / 4
    power_kw = rng.choice([4, 11, 50, 150], 120)
    rows = np.column_stack([start_h, start_h + stay_h, power_kw * stay_h * rng.choice([0.125, 0.5, 1], 120), power_kw])
    chargers = {rating: int(rng.integers(0, 4)) for rating in (50, 4, 150, 22)}
    table = replay_sessions(sessions_of(rows), chargers).table
    found = table["rating_kw"].astype(object).where(table["outcome"] == "served", table["outcome"].astype(object))
    assert found.tolist() == brute_force(rows, chargers)
    for _, own in table.query("charger >= 0").groupby("charger"):
        assert (rows[own.index[1:], 0] >= rows[own.index[:-1], 1]).all() and own["rating_kw"].nunique() == 1


def test_only_enough_fast_chargers_give_the_simulated_demand():
    demand = simulate_ev_demand(200, days=30)
    plenty, sockets, nothing = (replay_sessions(demand.sessions, each) for each in ({50: 10**9}, {3.7: 556}, {}))
    assert plenty.lost_share == 0 and plenty.demand_kw.to_numpy() == pytest.approx(
        demand.demand_kw.to_numpy(), abs=1e-8
    )
    assert sockets.none_fast_enough == nothing.none_fast_enough == demand.charges
    assert sockets.lost_kwh == pytest.approx(demand.demand_kw.sum()) and not sockets.demand_kw.any()
    assert replay_sessions(simulate_ev_demand(0, days=2).sessions, {50: 1}).lost_share == 0


def test_a_grown_fleet_queues_like_a_larger_one():
    small, large = (simulate_ev_demand(cars, seed=cars, days=182).sessions for cars in (100, 400))
    grown, simulated = (replay_sessions(each, {50: 10}).lost_share for each in (scale_sessions(small, 4), large))
    assert grown == pytest.approx(simulated, rel=0.08) and simulated > 0.05


@pytest.mark.parametrize("chargers", [{50: 1.5}, {50: -1}, {0: 1}, {50: np.nan}])
def test_bad_chargers_are_refused(chargers):
    with pytest.raises(InputError, match=r"chargers: .* Give"):
        replay_sessions(sessions_of([(0, 1, 5, 50)]), chargers)
