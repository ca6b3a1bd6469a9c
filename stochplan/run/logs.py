"""Progress on stderr."""

import logging
import os
import sys

# The ranks write to a pipe, so their launcher tells them how it shows progress.
STYLE_VARIABLE = "STOCHPLAN_LOG"


def show_progress(style: str | None = None) -> None:
    """`terminal` gives bare lines, and `plain` timestamped ones. By default it depends on stderr."""
    log = logging.getLogger("stochplan")
    style = style or ("terminal" if sys.stderr.isatty() else "plain")
    handler: logging.Handler = logging.StreamHandler(sys.stderr)
    pattern = "%(message)s" if style == "terminal" else "%(asctime)s %(message)s"
    handler.setFormatter(logging.Formatter(pattern, "%Y-%m-%dT%H:%M:%S"))
    handler.name = style
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)


def style_for_ranks() -> dict[str, str]:
    log = logging.getLogger("stochplan")
    if not log.isEnabledFor(logging.INFO):
        return {}
    return {STYLE_VARIABLE: "terminal" if any(each.name == "terminal" for each in log.handlers) else "plain"}


def follow_launcher() -> None:
    if style := os.environ.get(STYLE_VARIABLE):
        show_progress(style)
