"""A short tour of every dependency. `make test-lowest` takes it with the lowest versions that we declare."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from cases import feeder_case, run_command
from packaging.requirements import Requirement
from packaging.version import Version
from typer.testing import CliRunner

import stochplan
from stochplan.cli.common import app
from stochplan.solve.checkpoint import checkpoint_bytes, read_checkpoint

ROOT = Path(__file__).parents[1]


def test_the_lowest_pins_are_the_declared_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = map(Requirement, project["dependencies"] + project["optional-dependencies"]["scip"])
    bounds = {each.name: min(Version(bound.version) for bound in each.specifier) for each in declared}
    pins = re.findall(r"^(\S+)==(\S+)$", (ROOT / "constraints-lowest.txt").read_text(), re.MULTILINE)
    assert {name: Version(version) for name, version in pins} == bounds


@pytest.mark.parametrize("command", [[], ["plan"], ["series"], ["sweep"]])
def test_help(command):
    shown = CliRunner().invoke(app, [*command, "--help"])
    assert (shown.exit_code, "Usage:" in shown.output) == (0, True)


def test_a_workbook_and_weather_are_planned_with_a_stop_resumed_on_two_ranks_and_reported(tmp_path):
    pp.to_excel(pandapower.networks.simple_four_bus_system(), str(tmp_path / "grid.xlsx"))
    load = pd.Series(np.linspace(0.2, 1, 48), pd.date_range("2023-06-01", periods=48, freq="h"))
    case = {
        "grid": {"source": tmp_path / "grid.xlsx", "min_voltage_pu": 0.9, "max_voltage_pu": 1.1},
        "load": {"profile": load},
        "generation": {"profile": "weather:pv"},
        "weather": {"file": "pvlib:723170TYA.CSV"},
        "pv": {"sites": ["bus3"], "unit_kw": 10, "max_kw": 30, "cost_per_kw": 300},
        "scenarios": {"count": 4},
    }
    assert stochplan.plan(case, tmp_path / "run", time_limit_s=1e-3).status == "stopped"
    arguments = ["plan", tmp_path / "run" / "case.resolved.toml", "--out", tmp_path / "run", "--resume", "--json"]
    ended = run_command(*arguments, "--ranks", 2)
    summary = json.loads(ended.stdout)
    assert (summary["status"], summary.get("ranks")) == ("solved", 2), ended.stderr
    assert summary["ac"]["max_voltage_error_pu"] < 0.005
    assert not [warning for warning in summary["warnings"] if "Could not write" in warning]
    assert "<svg" in (tmp_path / "run" / "report.html").read_text()
    assert "pv 10 kW" in stochplan.load_result(tmp_path / "run")._repr_html_()


@pytest.mark.parametrize(("first", "then"), [("scip", "highs"), ("highs", "scip")])
def test_a_run_on_cones_resumes_only_with_the_same_kind_of_solver(tmp_path, first, then):
    case, out = feeder_case(tmp_path, grid={"power_flow": "socp"}, ac={"check": False}), tmp_path / "run"

    def plan(solver, **options):
        return stochplan.plan(case, out, method="ef", scenarios="all", solver=solver, **options)

    solved = plan(first)
    assert solved.status == "solved"
    for says_so_itself in (True, False):
        state, notes = read_checkpoint(out / "checkpoint.npz")
        if not says_so_itself:  # as in the first release
            del notes["true_cones"]
        (out / "checkpoint.npz").write_bytes(checkpoint_bytes(state, notes))
        with pytest.raises(stochplan.InputError, match="Resume with the same --solver"):
            plan(then, resume=True)
        assert plan(first, resume=True).cost == solved.cost
