import json
import os
import re
import shutil
import subprocess
import tomllib

import pandas as pd
import pytest
from cases import random_case, run_command, write_case

import stochplan

HOSTILE = "=<img src=x onerror=alert(1)>$a$"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    content = tomllib.loads(random_case(folder, 3).read_text())
    for name in ("buses.csv", "lines.csv"):
        (folder / name).write_text((folder / name).read_text().replace("b4", HOSTILE))
    content["stations"]["sites"] = content["wind"]["sites"] = [HOSTILE]
    return stochplan.plan(write_case(folder, content | {"name": "<script>x</script>"}), folder / "run", scenarios=6)


def test_names_stay_text(run):
    page = (run.folder / "report.html").read_text()
    assert "<img" not in page
    assert "<script" not in page
    assert "=&lt;img src=x onerror=alert(1)&gt;$a$" in page
    for path in run.folder.glob("*.csv"):
        assert not pd.read_csv(path, dtype=str).stack().astype(str).str.startswith("=").any(), path
    assert HOSTILE in set(run.plan["location"])
    again = stochplan.evaluate(run.folder / "case.resolved.toml", run.folder / "plan.csv")
    assert again.cost == pytest.approx(run.summary["full_year"]["cost"])


def test_the_page_needs_nothing_but_itself(run):
    page = (run.folder / "report.html").read_text()
    assert not re.findall(r'(?:src|href)="(?!#|data:)', page)
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:url\(|href=")#([^")]+)', page)) <= set(ids)


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_chromium_shows_the_answer_first_and_every_chart(run, tmp_path):
    command = ["chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    command += ["--disable-background-networking", "--disable-component-update", f"--user-data-dir={tmp_path}"]
    command += ["--no-sandbox"] * (os.geteuid() == 0) + ["--enable-logging=stderr", "--dump-dom"]
    ended = subprocess.run(
        [*command, (run.folder / "report.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    page = ended.stdout
    assert "CONSOLE" not in ended.stderr
    assert page.index(f"{run.summary['full_year']['cost']:,.0f}") < page.index("What to build") < page.index("<svg")
    charts = ["grid_map", "costs", "voltages", "worst_day", "charger_use", "claimed_cost", "emissions", "convergence"]
    assert re.findall(r'<section id="(\w+)"><h2>[^<]*</h2><svg', page) == charts


def test_the_page_and_its_figures_are_written_again_from_the_files(run, tmp_path):
    copy = shutil.copytree(run.folder, tmp_path / "run")
    (copy / "report.html").unlink()
    assert run_command("report", copy, "--figures", "pdf").returncode == 0
    again, first = (re.sub(r"<[^>]*>", "", (each / "report.html").read_text()) for each in (copy, run.folder))
    assert again == first
    assert (copy / "figures" / "grid_map.pdf").read_bytes().startswith(b"%PDF")
    assert run_command("report", tmp_path).returncode == 2


def test_a_geographic_plan_is_written_as_geojson(tmp_path):
    result = stochplan.plan("example:oberrhein", tmp_path, overrides={"time.hours": 24}, scenarios=2, gap=0.05)
    features = json.loads((tmp_path / "plan.geojson").read_text())["features"]
    assert [each["properties"]["location"] for each in features] == result.plan["location"].tolist() != []
    assert all(each["geometry"]["coordinates"] == pytest.approx([7.8, 48.4], abs=0.2) for each in features)
