"""Progress on stderr."""

import logging
import os
import sys

# The ranks write to a pipe, so their launcher tells them how it shows progress.
STYLE_VARIABLE = "STOCHPLAN_LOG"
# The `extra` of a record that the summary repeats.
IN_SUMMARY = {"is_in_summary": True}


def show_progress(style: str | None = None) -> None:
    """`terminal` gives bare lines, and `plain` timestamped ones. By default it depends on stderr.

    `before_summary` is `terminal` without what the summary will say.
    """
    log = logging.getLogger("stochplan")
    style = style or ("terminal" if sys.stderr.isatty() else "plain")
    handler: logging.Handler = logging.StreamHandler(sys.stderr)
    pattern = "%(asctime)s %(message)s" if style == "plain" else "%(message)s"
    handler.setFormatter(logging.Formatter(pattern, "%Y-%m-%dT%H:%M:%S"))
    handler.name = style
    if style == "before_summary":
        handler.addFilter(lambda record: not getattr(record, "is_in_summary", False))
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)


def expect_summary() -> None:
    """If the log and the summary share a terminal, each warning shows only in the summary."""
    if _style() == "terminal" and sys.stdout.isatty():
        show_progress("before_summary")


def _style() -> str:
    names = (each.name for each in logging.getLogger("stochplan").handlers)
    return next((name for name in names if name in ("terminal", "before_summary")), "plain")


def style_for_ranks() -> dict[str, str]:
    log = logging.getLogger("stochplan")
    if not log.isEnabledFor(logging.INFO):
        return {}
    return {STYLE_VARIABLE: _style()}


def follow_launcher() -> None:
    if style := os.environ.get(STYLE_VARIABLE):
        show_progress(style)
