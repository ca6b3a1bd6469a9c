"""Progress on stderr: a live line on a terminal, and a detailed log anywhere else."""

import contextlib
import logging
import os
import sys

from stochplan.progress.live_line import LiveLine

# The ranks write to a pipe, so their launcher tells them how it shows progress, and how wide.
STYLE_VARIABLE, COLUMNS_VARIABLE = "STOCHPLAN_LOG", "STOCHPLAN_COLUMNS"
TERMINAL_STYLES = ("terminal", "before_summary")
# The `extra` of a record that the summary repeats.
IN_SUMMARY = {"is_in_summary": True}

log = logging.getLogger("stochplan")


def show_progress(style: str | None = None) -> None:
    """`terminal` gives a live line, and `plain` timestamped ones. By default it depends on stderr.

    `before_summary` is `terminal` without what the summary will say.
    """
    style = style or ("terminal" if sys.stderr.isatty() and os.environ.get(STYLE_VARIABLE) != "plain" else "plain")
    is_live = style in TERMINAL_STYLES and os.environ.get("TERM") != "dumb"
    handler = LiveLine(sys.stderr, _columns) if is_live else logging.StreamHandler(sys.stderr)
    pattern = "%(message)s" if style in TERMINAL_STYLES else "%(asctime)s %(message)s"
    handler.setFormatter(logging.Formatter(pattern, "%Y-%m-%dT%H:%M:%S"))
    handler.name = style
    if style == "before_summary":
        handler.addFilter(lambda record: not getattr(record, "is_in_summary", False))
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.DEBUG if is_live else logging.INFO)


def expect_summary() -> None:
    """If the log and the summary share a terminal, each warning shows only in the summary."""
    if _style() == "terminal" and sys.stdout.isatty():
        show_progress("before_summary")


def begin_live_line(started: float) -> None:
    for handler in (each for each in log.handlers if isinstance(each, LiveLine)):
        handler.begin(started)


def end_live_line() -> None:
    """Erase it, so that other output can follow."""
    for handler in (each for each in log.handlers if isinstance(each, LiveLine)):
        handler.end()


def _style() -> str:
    return next((each.name for each in log.handlers if each.name in TERMINAL_STYLES), None) or "plain"


def _columns() -> int:
    with contextlib.suppress(OSError, ValueError):
        return int(os.environ.get(COLUMNS_VARIABLE) or os.get_terminal_size(sys.stderr.fileno()).columns) or 80
    return 80


def style_for_ranks() -> dict[str, str]:
    return {STYLE_VARIABLE: _style(), COLUMNS_VARIABLE: str(_columns())} if log.isEnabledFor(logging.INFO) else {}


def follow_launcher() -> None:
    if style := os.environ.get(STYLE_VARIABLE):
        show_progress(style)
