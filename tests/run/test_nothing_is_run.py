"""Nothing that a file names is imported or run. The marker is a module and a program that only leave a file."""

import json
import pickle
import shutil
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pandapower.networks
import pytest
from cases import FIXTURES, feeder_case
from pandapower.control import ConstControl

import stochplan
from stochplan.grid.sources import read_grid
from stochplan.jobs.rerun import rerun
from stochplan.report.html.page import write_report

MARKER = "stochplan_test_marker"
OBJECTS = [
    {"_module": MARKER, "_class": "Marker", "_object": "{}"},
    {"_module": MARKER, "_class": "function", "_object": "Marker"},
]
SOLVED = FIXTURES / "format-1" / "solved"


@pytest.fixture(autouse=True)
def marker(tmp_path, monkeypatch):
    """The file that the marker leaves. Each test ends by finding none."""
    folder, left = tmp_path / "marker", tmp_path / "was-run"
    folder.mkdir()
    (folder / f"{MARKER}.py").write_text(f"open({str(left)!r}, 'w').close()\nclass Marker: pass\n")
    (folder / MARKER).write_text(f"#!/bin/sh\ntouch {left}\n")
    (folder / MARKER).chmod(0o755)
    monkeypatch.syspath_prepend(folder)
    yield left
    sys.modules.pop(MARKER, None)
    assert not left.exists()


@pytest.fixture(scope="module")
def net():
    net = pandapower.networks.simple_four_bus_system()
    ConstControl(net, "load", "p_mw", [0])
    return net


def saved_with(net, marked, version):
    """The net's JSON, with the object beside the tables, deep in a dict, as text, and in a table's cell."""
    content = json.loads(pp.to_json(net))
    entries = content["_object"]
    entries |= {"format_version": version, "version": version, "extra": marked, "text": json.dumps(marked)}
    entries["user_pf_options"] = {"deep": [{"_module": "builtins", "_class": "tuple", "_object": [marked]}]}
    controllers = json.loads(entries["controller"]["_object"])
    controllers["data"][0][0] = marked
    entries["controller"]["_object"] = json.dumps(controllers)
    return content


def test_the_marker_shows_an_import(marker):
    __import__(MARKER)
    assert marker.exists()
    marker.unlink()


@pytest.mark.parametrize("marked", OBJECTS, ids=["class", "function"])
@pytest.mark.parametrize("version", ["2.14.0", "3.1.0"])
@pytest.mark.parametrize("layout", ["wrapped", "as text", "bare", "named by the marker"])
def test_json_is_read_without_its_objects(net, tmp_path, marked, version, layout):
    content = saved_with(net, marked, version)
    layouts = {
        "wrapped": content,
        "as text": content | {"_object": json.dumps(content["_object"])},
        "bare": content["_object"],
        "named by the marker": content | {"_module": MARKER},
    }
    (tmp_path / "net.json").write_text(json.dumps(layouts[layout]))
    grid = read_grid(tmp_path / "net.json")
    assert (len(grid.buses), len(grid.branches), len(grid.loads)) == (4, 3, 2)
    assert any("controllers are not run" in warning for warning in grid.warnings)


def test_an_object_in_place_of_a_table_is_refused_by_name(tmp_path):
    (tmp_path / "net.json").write_text(json.dumps({"bus": OBJECTS[0]}))
    with pytest.raises(stochplan.InputError, match=rf"net\.json: 'bus' is no table, .* {MARKER}\.Marker"):
        read_grid(tmp_path / "net.json")


def test_a_workbook_is_read_without_its_objects(net, tmp_path):
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    book, text = openpyxl.load_workbook(tmp_path / "net.xlsx"), json.dumps(OBJECTS[0])
    cells = {
        ("controller", "object"): text,
        ("controller", "recycle"): f'{{"deep": [{text}]}}',
        ("bus", "geo"): text.replace("_module", "\\u005Fmodul\\u0065"),
    }
    for (sheet, column), cell in cells.items():
        book[sheet].cell(2, [each.value for each in book[sheet][1]].index(column) + 1, cell)
    book.save(tmp_path / "net.xlsx")
    assert len(read_grid(tmp_path / "net.xlsx").buses) == 4


@pytest.mark.parametrize("name", [MARKER, f"{MARKER}.Marker", "from_json", "runpp", "__import__"])
def test_a_named_network_is_one_of_pandapowers_own(name):
    with pytest.raises(stochplan.InputError, match="has no such network"):
        read_grid(f"pandapower:{name}")


@pytest.mark.parametrize("name", [MARKER, "./" + MARKER, f"asl:{MARKER}", f"py:{MARKER}", "asl", "_mock_cbc"])
def test_a_solver_is_no_program_of_the_cases_choice(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path / "marker")
    monkeypatch.setenv("PATH", str(tmp_path / "marker"), prepend=":")
    with pytest.raises(stochplan.InputError, match="Pyomo has no solver"):
        stochplan.plan(feeder_case(tmp_path, solve={"method": "ef", "solver": name}))


@pytest.mark.skipif(bool(shutil.which("glpsol")), reason="GLPK is installed")
def test_a_solvers_program_is_not_taken_from_the_working_directory(tmp_path, monkeypatch):
    shutil.copy(tmp_path / "marker" / MARKER, tmp_path / "glpsol")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(stochplan.InputError, match="'glpk' is not installed"):
        stochplan.plan(feeder_case(tmp_path, solve={"method": "ef", "solver": "glpk"}))


def test_rerun_refuses_a_grid_that_names_a_module(tmp_path):
    run = shutil.copytree(SOLVED, tmp_path / "run")
    (run / "inputs" / "net.json").write_text(json.dumps({"bus": OBJECTS[0]}))
    (run / "case.resolved.toml").write_text('format = 1\n[grid]\nsource = "inputs/net.json"\n')
    with pytest.raises(stochplan.InputError, match="is no table"):
        rerun(run, None, None)


@pytest.mark.parametrize("is_archive", [True, False])
def test_resuming_unpickles_nothing(tmp_path, is_archive):
    class Importer:
        def __reduce__(self):
            return __import__, (MARKER,)

    path = tmp_path / "run" / "checkpoint.npz"
    path.parent.mkdir()
    if is_archive:
        np.savez(path, json=np.array([Importer()], dtype=object))
    else:
        path.write_bytes(pickle.dumps(Importer()))
    with pytest.raises(stochplan.InputError, match="is damaged"):
        stochplan.plan(feeder_case(tmp_path), path.parent, resume=True)


def test_a_report_takes_its_folders_words_as_text_and_no_table_from_elsewhere(tmp_path):
    run = shutil.copytree(SOLVED, tmp_path / "run")
    summary = json.loads((run / "result.json").read_text())
    template = f"{{{{ cycler.__init__.__globals__.__builtins__.__import__({MARKER!r}) }}}}<script>"
    (run / "result.json").write_text(json.dumps(summary | {"name": template, "tables": ["plan"]}))
    assert ") }}&lt;script&gt;" in write_report(run)[0].read_text()
    (run / "result.json").write_text(json.dumps(summary | {"tables": ["plan", "../elsewhere"]}))
    with pytest.raises(stochplan.InputError, match="outside its folder"):
        write_report(run)
