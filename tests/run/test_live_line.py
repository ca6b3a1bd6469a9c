"""Progress on a terminal."""

import io
import logging
import os
import time

from cases import random_case, shown_on_terminal

from stochplan.progress import live_line
from stochplan.progress.live_line import ERASE, LiveLine


def test_the_line_follows_the_search_and_lets_other_messages_stand(monkeypatch):
    monkeypatch.setattr(live_line, "REDRAW_S", 0)
    monkeypatch.setattr(live_line, "BAR_AFTER_S", 0)
    screen, columns = io.StringIO(), [80]
    line = LiveLine(screen, lambda: columns[0])

    def shown_after(level, message, **extra):
        line.handle(logging.makeLogRecord({"levelno": level, "msg": message, **extra}))
        return screen.getvalue().rpartition(ERASE)[2].partition(" ")[2]

    line.begin(time.monotonic() - 65)
    row = {"phase": "hedging", "cost": None, "gap": None, "lower_bound": 900.0}
    assert shown_after(logging.INFO, "iteration", progress=row) == "Weighing the scenarios  no plan costs under 900"
    row = {"phase": "unheard of", "cost": 1234.0, "gap": 0.021}
    assert shown_after(logging.INFO, "iteration", progress=row) == "Searching for a plan  best plan 1,234, within 2.10%"
    assert "[###---------]" in shown_after(logging.DEBUG, "pass", pass_progress=(1, 4))
    assert "[" not in shown_after(logging.DEBUG, "pass", pass_progress=(4, 4))
    columns[0] = 14
    assert shown_after(logging.DEBUG, "ac", activity="ac") == "Checking"
    shown_after(logging.DEBUG, "detail")
    shown_after(logging.WARNING, "take care")
    line.end()
    shown_after(logging.INFO, "iteration of a study", progress=row)
    lines = [each.rpartition(ERASE)[2] for each in screen.getvalue().split("\n")]
    assert lines == ["take care", "iteration of a study", ""]
    assert "1:05 Weighing" in screen.getvalue()


def test_a_terminal_shows_it_and_loses_it_before_the_summary(tmp_path):
    arguments = ["plan", random_case(tmp_path), "--out", tmp_path / "run", "--scenarios", "4"]
    environment = os.environ | {"TERM": "xterm", "NO_COLOR": "1"}
    live, _, summary = shown_on_terminal(*arguments, env=environment).rpartition(ERASE)
    assert live.index("Building the model") < live.index("integer decisions") < live.index("Writing the report")
    assert "Investment: " in summary and "Writing the report" not in summary
