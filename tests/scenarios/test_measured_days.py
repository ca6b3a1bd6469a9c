"""Measured sessions keep the structure of their days. All records here are synthetic."""

import numpy as np
import pandas as pd
import pytest
from cases import built, write_case, write_grid

import stochplan
from scenario_gen import InputError, draw_sessions, read_sessions, replay_sessions, scale_sessions
from stochplan.jobs.prepare import describe_case

MINUTE = pd.Timedelta(minutes=1)


def record(path, days, first_h, count, apart_min, stay_h, energy_kwh):
    arrivals = pd.DatetimeIndex([day + (60 * first_h + at * apart_min) * MINUTE for day in days for at in range(count)])
    table = pd.DataFrame({"arrival": arrivals, "departure": arrivals + 60 * stay_h * MINUTE, "energy_kwh": energy_kwh})
    table.to_csv(path, index=False)
    return path


def station_case(folder, sessions, rating_kw, **ev):
    write_grid(folder, [0, 0, 0], [(0, 1, 0.01, 0.01, 2000), (0, 2, 0.01, 0.01, 2000)])
    stations = {"sites": ["b1", "b2"], "chargers": {"dc": {"rating_kw": rating_kw, "cost": 60_000}}}
    content = {"grid": {"source": "buses.csv"}, "ev": {"sessions": sessions, **ev}, "stations": stations}
    return write_case(folder, content)


def counts_by_day(sessions):
    plug_in_h = sessions.table.query("plug_in_h >= 0")["plug_in_h"]
    return pd.Series(
        np.bincount((plug_in_h // 24).astype(int), minlength=len(sessions.hours) // 24), sessions.hours[::24]
    )


HALVES = {"zones": {name: {"share": 0.5, "sites": [name]} for name in ("b1", "b2")}}


@pytest.mark.parametrize(
    ("year", "ev", "chargers"),
    [(2023, {}, 20), (2019, {}, 20), (2019, {"scale_by_period": 1.5}, 30), (2023, HALVES, 20)],
)
def test_a_depot_gets_a_charger_for_each_bus(tmp_path, year, ev, chargers):
    record(tmp_path / "s.csv", pd.date_range(f"{year}-01-01", periods=60), 19, 20, 6, 8, 250)
    case = station_case(tmp_path, {"file": "s.csv", "charger_kw": 150}, 150, **ev)
    result = stochplan.plan(case, overrides={"time.hours": 336})
    assert built(result, "charger") == chargers
    assert result.tables["charger_replay"]["lost_kwh"].sum() == 0


def test_closed_sundays_stay_closed_and_count_as_no_demand(tmp_path):
    days = pd.date_range("2024-04-01", "2024-05-27")
    path = record(tmp_path / "s.csv", days[days.dayofweek < 6], 8, 20, 25, 1, 12)
    facts = describe_case(stochplan.load_case(station_case(tmp_path, {"file": "s.csv"}, 50), {"time.hours": 8736}))
    assert next(each for name, each in facts["series"].items() if "kw" in name)["mean"] == pytest.approx(
        8.57, abs=0.005
    )
    assert not any("gap" in warning for warning in facts["warnings"])
    drawn = draw_sessions(read_sessions(path), 20 * 6 / 7, seed=1, start=pd.Timestamp("2025-01-01"), days=90)
    for factor, sessions in ((1, drawn), (2.5, scale_sessions(drawn, 2.5)), (0.5, scale_sessions(drawn, 0.5))):
        counts = counts_by_day(sessions)
        assert (counts == np.where(counts.index.dayofweek == 6, 0, 20 * factor)).all()


def test_a_sunday_that_opens_now_and_then_keeps_its_share(tmp_path):
    days = pd.date_range("2024-01-01", periods=113)
    path = record(tmp_path / "s.csv", days[(days.dayofweek < 6) | (np.arange(113) % 28 == 6)], 8, 30, 10, 1, 12)
    assert read_sessions(path).mean_per_day == pytest.approx(30 * 6.25 / 7)


def random_record(path, rng, days):
    arrivals = days.repeat(rng.poisson(20, len(days)))
    arrivals = (arrivals + rng.integers(0, 1440, len(arrivals)) * MINUTE).sort_values()
    table = pd.DataFrame({"arrival": arrivals, "departure": arrivals + rng.integers(30, 100, len(arrivals)) * MINUTE})
    table.assign(energy_kwh=rng.uniform(5, 20, len(table)).round(3)).to_csv(path, index=False)
    return pd.read_csv(path, parse_dates=[0, 1])


@pytest.mark.parametrize("seed", range(3))
def test_a_study_has_the_files_own_days_and_whole_days_for_its_gap(tmp_path, seed):
    days = pd.date_range("2023-03-06", periods=70)
    table = random_record(tmp_path / "s.csv", np.random.default_rng(seed), days.delete([9, *range(30, 44)]))
    measured = read_sessions(tmp_path / "s.csv")
    drawn = draw_sessions(measured, measured.mean_per_day, seed=seed, start=days[0], days=70).table
    drawn = drawn.query("plug_in_h >= 0")
    own = {day: sorted(each) for day, each in table["energy_kwh"].groupby(table["arrival"].dt.normalize())}
    got = {days[int(at)]: sorted(each) for at, each in drawn["energy_kwh"].groupby(drawn["plug_in_h"] // 24)}
    assert {day: got[day] for day in own} == own and days[9] not in got
    for day in days[30:44]:
        assert any(got[day] == each and other.dayofweek == day.dayofweek for other, each in own.items())


def test_another_year_takes_its_days_from_the_same_season(tmp_path):
    days = pd.date_range("2021-01-01", "2021-12-31")
    measured = read_sessions(record(tmp_path / "s.csv", days, 9, 1, 0, 1, days.dayofyear))
    drawn = draw_sessions(measured, 1, seed=0, start=pd.Timestamp("2023-01-01"), days=365).table
    apart = np.abs((drawn["energy_kwh"] - np.arange(1, 366) + 182) % 365 - 182)
    assert apart.max() <= 45 and drawn["energy_kwh"].nunique() > 330


def test_swapped_days_and_months_are_refused_with_their_lines(tmp_path):
    table = random_record(tmp_path / "clean.csv", np.random.default_rng(0), pd.date_range("2022-01-01", periods=120))
    swapped = table.copy()
    for name in ("arrival", "departure"):
        swapped[name] = [
            each.replace(month=each.day, day=each.month) if each.day <= 12 else each for each in table[name]
        ]
    swapped.to_csv(tmp_path / "s.csv", index=False)
    first = np.argmax(swapped["departure"] - swapped["arrival"] > pd.Timedelta(days=7)) + 2
    with pytest.raises(InputError, match=rf"s\.csv: has \d+ stays of up to \d+ days.* lines {first},.*max_stay_h"):
        read_sessions(tmp_path / "s.csv")

    def lost_share(name, **options):
        measured = read_sessions(tmp_path / name, **options)
        drawn = draw_sessions(measured, measured.mean_per_day, seed=0, start=pd.Timestamp("2022-01-01"), days=120)
        return replay_sessions(drawn, {50: 4}).lost_share

    assert max(lost_share("s.csv", max_stay_h=2), lost_share("clean.csv")) < 0.02


def test_a_long_stay_that_sizes_nothing_is_named(tmp_path):
    table = pd.read_csv(record(tmp_path / "s.csv", pd.date_range("2023-01-02", periods=10), 19, 20, 6, 8, 250))
    table.loc[199, "departure"] = "2023-02-01 05:00:00"
    table.to_csv(tmp_path / "s.csv", index=False)
    assert "1 stay of up to 20 days" in read_sessions(tmp_path / "s.csv").warnings[0]


@pytest.mark.parametrize("start", ["2024-03-05", "2025-01-06"])
def test_a_night_that_crosses_midnight_stays_whole(tmp_path, start):
    nights, rng = pd.date_range("2024-03-04", periods=60), np.random.default_rng(0)
    arrivals = nights.repeat(20) + pd.to_timedelta(rng.uniform(22, 25.5, 1200).round(2), "h")
    departures = nights.repeat(20) + pd.Timedelta(hours=29)
    pd.DataFrame({"arrival": arrivals, "departure": departures, "energy_kwh": 100}).to_csv(tmp_path / "s.csv")
    sessions = read_sessions(tmp_path / "s.csv", charger_kw=150)
    table = draw_sessions(sessions, sessions.mean_per_day, seed=1, start=pd.Timestamp(start), days=56).table
    at_four = [((table["plug_in_h"] < hour) & (table["unplug_h"] > hour)).sum() for hour in range(28, 24 * 56, 24)]
    assert sessions.mean_per_day == 20 and set(at_four) == {20}


def test_a_stray_date_is_named_and_never_drawn(tmp_path):
    days = pd.date_range("2024-01-01", periods=28)
    path = record(tmp_path / "s.csv", days, 19, 20, 6, 4, 100)
    path.write_text(path.read_text() + "1970-01-01 10:00:00,1970-01-01 11:00:00,5\n")
    sessions = read_sessions(path)
    assert sessions.first_day == days[0] and "line 562" in sessions.warnings[0]


def test_stays_of_weeks_are_refused_also_where_days_are_usual(tmp_path):
    path = record(tmp_path / "s.csv", pd.date_range("2024-01-01", periods=90), 8, 2, 60, 50, 40)
    long = "".join(f"2024-02-0{day} 10:00:00,2024-03-0{day} 10:00:00,40\n" for day in range(1, 6))
    path.write_text(path.read_text() + long)
    with pytest.raises(InputError, match="lines 182, 183"):
        read_sessions(path)


def test_a_charger_whose_name_starts_with_a_number_sign_is_no_comment(tmp_path):
    table = pd.read_csv(record(tmp_path / "s.csv", pd.date_range("2024-01-01", periods=7), 8, 2, 60, 4, 40))
    table.insert(0, "charger", ["#1 Garage", "Yard"] * 7)
    (tmp_path / "s.csv").write_text(table.to_csv(index=False) + "# exported, by hand\n")
    assert len(read_sessions(tmp_path / "s.csv").day) == 14
