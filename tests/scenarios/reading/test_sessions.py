import numpy as np
import pandas as pd
import pytest

from scenario_gen import InputError
from scenario_gen.measured import drawn_demand_kw
from scenario_gen.reading.sessions import read_arrivals, read_sessions
from stochplan.case.schema import Case
from stochplan.jobs.prepare import describe_case


def write_sessions(path, arrivals, energy="energy_kwh"):
    table = pd.DataFrame({"arrival": arrivals, "departure": arrivals + pd.Timedelta(hours=2), energy: 20})
    table.to_csv(path, index=False)
    return path


def test_epfl_counts_only_days_with_data(shared_data):
    sessions = read_sessions(shared_data / "ev_sessions_epfl_fast" / "Session_data.csv")
    assert sessions.energy_kwh.mean() == pytest.approx(32.2, abs=0.05)
    # 221 days have sessions. A single empty day on a quiet weekday may be chance, and then counts as well.
    assert 1878 / 225 < sessions.mean_per_day < 1878 / 220
    demand_kw = drawn_demand_kw(sessions, 100, seed=1, start=pd.Timestamp("2023-01-01"), days=364)
    assert demand_kw.sum() / 364 == pytest.approx(100 * 32.2, rel=0.03)


def test_quiet_days_are_no_gaps(tmp_path):
    days = pd.date_range("2023-01-02 09:30", periods=700, freq="D")
    used = np.random.default_rng(0).poisson(0.3, 700)
    assert read_sessions(write_sessions(tmp_path / "s.csv", days.repeat(used))).mean_per_day == pytest.approx(
        used.mean(), rel=0.1
    )


def test_a_workplace_keeps_its_hours_and_weekends(tmp_path):
    sessions = read_sessions(
        write_sessions(tmp_path / "s.csv", pd.bdate_range("2023-01-02", periods=20).shift(570, "min"))
    )
    demand_kw = drawn_demand_kw(sessions, 50, seed=0, start=pd.Timestamp("2024-01-01"), days=28)
    by_hour = demand_kw.groupby(demand_kw.index.hour).sum() / demand_kw.sum()
    assert by_hour[[9, 10, 11]].tolist() == pytest.approx([0.25, 0.5, 0.25])
    assert demand_kw[demand_kw.index.dayofweek >= 5].sum() == pytest.approx(0, abs=1e-6)


def test_a_case_draws_its_demand_from_sessions(tmp_path):
    path = write_sessions(tmp_path / "s.csv", pd.date_range("2023-01-02 09:00", periods=14))
    tables = {
        "grid": {"source": "pandapower:case33bw"},
        "ev": {"sessions": {"file": path, "per_day": 120}},
        "stations": {"sites": [5], "cost": 1, "chargers": {"dc": {"rating_kw": 50, "cost": 1}}},
    }
    series = describe_case(Case.model_validate({"format": 1, **tables}))["series"]
    assert series["ev_kw:all"]["mean"] == pytest.approx(120 * 20 / 24, rel=0.02)


def test_energy_needs_a_unit(tmp_path):
    path = write_sessions(tmp_path / "s.csv", pd.date_range("2023-01-02", periods=9), "energy")
    with pytest.raises(InputError, match="energy_unit"):
        read_sessions(path)
    assert read_sessions(path, energy_unit="Wh", charger_kw=11).energy_kwh[0] == 0.02


def test_elaadnl_arrivals(shared_data):
    folder = shared_data / "ev_arrivals_elaadnl"
    weights = read_arrivals(folder / "distribution-of-arrival.csv", "workplace")
    assert len(weights) == 96 and sum(weights) == pytest.approx(100)
    with pytest.raises(InputError, match="from 00:00"):
        read_arrivals(folder / "distribution-of-energy-demand.csv", "public")
