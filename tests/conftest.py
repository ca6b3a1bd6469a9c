import os
from pathlib import Path

import pytest

from stochplan.jobs.running.launch import tune_memory
from stochplan.parallel.environment import THREAD_VARIABLES

tune_memory()
for name in THREAD_VARIABLES:
    os.environ.setdefault(name, "1")

SHARED_DATA = Path(os.environ.get("STOCHPLAN_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(autouse=True)
def without_slow_output(request, monkeypatch):
    """No test's files have to survive a power cut, and few tests look at the charts."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    if not request.node.get_closest_marker("charts"):
        monkeypatch.setattr("stochplan.report.style.inline_svg", lambda *_: "")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data files, which may not be redistributed."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data files are absent; set STOCHPLAN_TEST_DATA to their folder")
    return SHARED_DATA
