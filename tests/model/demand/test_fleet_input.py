import itertools

import numpy as np
import pytest
from fleet_cases import COLUMNS, small_case

import stochplan
from scenario_gen.commuters import Car, Stay, read_stays, sample_commuters
from stochplan import InputError
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.model.components.demand.fleet.cars import Cars, Rules
from stochplan.model.components.demand.fleet.needs import is_plainly_servable, why_unservable

FINE = [("fine", "work", 9, 16, 3.0, 40), ("fine", "home", 18, 7, 3.0, 40)]


def stays_file(folder, *rows):
    (folder / "stays.csv").write_text("\n".join([",".join(COLUMNS), *rows]))
    return folder / "stays.csv"


def test_commuters_follow_their_distributions():
    cars = sample_commuters(
        4000, seed=1, homes={"a": 3, "b": 1}, workplaces={"c": 1}, leave_home_h=(5, 7), reach_work_h=(8.5, 9.5)
    )
    days, nights = zip(*(car.stays for car in cars), strict=True)
    energy = [day.trip_kwh + night.trip_kwh for day, night in zip(days, nights, strict=True)]
    assert (np.mean(energy), np.std(energy)) == pytest.approx((17.1, 4.0), abs=0.2)
    assert np.mean([night.bus == "a" for night in nights]) == pytest.approx(0.75, abs=0.03)
    assert np.mean([day.start_h for day in days]) == pytest.approx(9.0, abs=0.03)
    assert all(night.is_overnight and not day.is_overnight for day, night in zip(days, nights, strict=True))
    assert all(night.end_h - 24 < day.start_h < day.end_h < night.start_h for day, night in (c.stays for c in cars))


def test_a_table_keeps_whole_hours_and_all_energy(tmp_path):
    path = stays_file(tmp_path, "x,home,18.5,6.9,4,40", "x,shop,7.2,7.8,1,40", "x,work,8,16,2,40")
    assert read_stays(path, 24) == [[Car("x", 40, (Stay("work", 8, 8, 2.0), Stay("home", 19, 11, 5.0)))]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["x,a,8,12,1,40", "x,b,11,14,1,40"], "line 2: car x is still here"),
        (["x,a,8,12,1,40", "x,b,18,9,1,40"], "line 3: car x is still here"),
        (["x,a,8,12,1,40", "x,b,13,14,1,50"], "line 3: car x has another battery_kwh"),
        (["x,a,30,32,1,40"], "line 2: car x must arrive"),
        (["x,a,8,12,-1,40"], "line 2: trip_kwh must be 0 or more"),
        (["x,a,8.2,8.9,1,40"], "never parks for a whole hour"),
    ],
)
def test_a_bad_table_names_its_line(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read_stays(stays_file(tmp_path, *rows), 24)


@pytest.mark.parametrize(
    ("stays", "overrides", "reason"),
    [
        ([("van", "home", 18, 7, 35.0, 40)], {}, "trip from bus home at hour 7 takes 35.0 kWh, but .* holds 32.0"),
        ([("van", "home", 18, 20, 15.0, 40)], {}, "must charge 15.0 kWh .* at most 10.8 kWh"),
        ([("van", "work", 8, 18, 5.0, 40)], {"stations.sites": ["home"]}, "no station site"),
        ([("van", "home", 18, 23, 1.0, 2)], {}, "an hour on any charger overfills"),
        ([("van", "home", 18, 23, 3.0, 4)], {}, "no whole hours"),
        ([("van", "home", 18, 23, 2.3, 3), ("van", "work", 8, 12, 1.0, 3)], {}, "no whole hours"),
        ([("van", "hom", 18, 7, 1.0, 40)], {}, "Did you mean 'home'"),
    ],
)
def test_a_car_that_cannot_be_served_is_named_before_any_solve(tmp_path, stays, overrides, reason):
    with pytest.raises(InputError, match=f"car van.*{reason}") as caught:
        build_model(Inputs(small_case(tmp_path, FINE + stays, overrides=overrides, whole_hours=True)))
    assert "fine" not in str(caught.value).replace(str(tmp_path), "")


def test_the_check_of_a_car_agrees_with_trying_every_schedule():
    rng, verdicts = np.random.default_rng(3), []
    for _ in range(300):
        stays = (Stay("a", 9, 3, rng.uniform(0, 5)), Stay("b", int(rng.choice([18, 20, 22])), 4, rng.uniform(0, 5)))
        usable_kwh, hour_kwh = rng.uniform(3, 7), rng.uniform(1, 3.5)
        changes = np.zeros(24)
        for stay, following in zip(stays, stays[::-1], strict=True):
            on_road = (following.start_h - stay.end_h) % 24
            changes[np.arange(stay.end_h, stay.end_h + on_road) % 24] = -stay.trip_kwh / on_road
        every = np.tile(changes, (2**7, 1))
        parked = [hour % 24 for stay in stays for hour in range(stay.start_h, stay.end_h)]
        every[:, parked] = list(itertools.product((0, hour_kwh), repeat=7))
        levels = np.cumsum(np.hstack([np.zeros((2**7, 1)), every]), axis=1)
        verdicts.append(((levels[:, -1] >= 0) & (np.ptp(levels, axis=1) <= usable_kwh)).any())
        last_hours = (24 - stays[1].start_h) * (stays[1].end_h > 24)
        stays = stays[::-1] if last_hours else stays
        by_stay = (np.array([[getattr(stay, key) for stay in stays]]) for key in ("trip_kwh", "hours"))
        rules, offered = Rules(np.array([hour_kwh]), False, False, True), np.full((1, 1, 2), hour_kwh <= usable_kwh)
        car = Cars(rules, 4, np.array([usable_kwh]), *by_stay, np.zeros((1, 2), bool), offered, np.array([last_hours]))
        assert (why_unservable(car, stays, 24, {"a", "b"}) is None) == verdicts[-1] >= is_plainly_servable(car)[0]
    assert 50 < sum(verdicts) < 250


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"ev.whole_hours": True, "ev.power": "modulated"}, "whole_hours would have no effect"),
        ({"ev.plug_cost_share": 0.2}, "plug_cost_share would have no effect"),
        ({"ev.daily_kwh": 9}, "daily_kwh would have no effect"),
        ({"ev.pv_weight": 1}, "no station site has one"),
        ({"scenarios.length_hours": 12}, "a fleet needs whole days"),
        ({"solve.method": "benders"}, "Benders cuts cannot price"),
        ({"time.hours": 48, "energy.co2_cap_t_per_year": 5}, "hedging cannot split"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        stochplan.plan(small_case(tmp_path, FINE, overrides=overrides))


def test_the_written_stays_give_the_same_fleets_when_read_back(tmp_path):
    sampled = {"cars": 3, "homes": ["home"], "workplaces": ["work"], "daily_kwh": 6, "daily_kwh_deviation": 1}
    overrides = {"time.hours": 48, "solve.method": "ef"}
    first = stochplan.plan(small_case(tmp_path, None, overrides=overrides, **sampled), tmp_path / "out")
    overrides["ev.stays"] = str(tmp_path / "out" / "fleet_stays.csv")
    second = stochplan.plan(small_case(tmp_path, None, overrides=overrides))
    stays = first.tables["fleet_stays"]
    assert stays.groupby("scenario").trip_kwh.sum().nunique() == 2
    assert second.tables["fleet_stays"].equals(stays)
    assert second.cost == pytest.approx(first.cost)
