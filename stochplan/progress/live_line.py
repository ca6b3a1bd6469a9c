"""Progress on a terminal: one line that is written over, in a planner's words."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any, TextIO

ERASE = "\r\x1b[K"
REDRAW_S, TICK_S = 0.1, 0.5
# A pass that ends sooner would only make its bar flicker.
BAR_AFTER_S, BAR_WIDTH = 0.5, 12
ACTIVITIES = {
    "prepare": "Building the model",
    "solve": "Searching for a plan",
    "evaluate": "Operating every hour",
    "ac": "Checking the grid in AC",
    "explain": "Trying without the plan",
    "write": "Saving the results",
    "report": "Writing the report",
}
SEARCH_PHASES = {
    "hedging": "Weighing the scenarios",
    "foresight": "Weighing the futures",
    "futures": "Agreeing what to build first",
    "agreeing": "Agreeing what to build first",
    "relaxed": "Sizing the plan",
    "rounding": "Choosing what to build",
    "integer": "Choosing what to build",
    "full year": "Testing on every hour",
    "repair": "Fitting the schedules",
}


class LiveLine(logging.Handler):
    """Between `begin` and `end`, records of progress change the line, and all others print above it.

    A record may carry `activity` (a phase of the job), `progress` (an iteration's row of `convergence.csv`) or
    `pass_progress` (how much of a pass is done, and its size).
    """

    def __init__(self, stream: TextIO, columns: Callable[[], int]) -> None:
        super().__init__()
        self._stream, self._columns, self._guard = stream, columns, threading.RLock()
        self._ended: threading.Event | None = None
        self._started = self._drawn = self._pass_started = 0.0
        self._activity, self._share_done = "", 1.0
        self._row: dict[str, Any] = {}

    def begin(self, started: float) -> None:
        """`started` is on the monotonic clock."""
        self.end()
        self._started, self._activity, self._row, self._share_done = started, "Starting", {}, 1.0
        self._ended = threading.Event()
        threading.Thread(target=self._tick, args=(self._ended,), daemon=True).start()

    def end(self) -> None:
        """Also erases a line that a rank has left."""
        with self._guard:
            if self._ended:
                self._ended.set()
                self._ended = None
            self._write(ERASE)

    def emit(self, record: logging.LogRecord) -> None:
        with self._guard:
            is_progress = self._take(record)
            if record.levelno >= logging.INFO and not (is_progress and self._ended):
                self._write(f"{ERASE}{self.format(record)}\n")
                self._draw()
            elif is_progress and time.monotonic() - self._drawn >= REDRAW_S:
                self._draw()

    def _take(self, record: logging.LogRecord) -> bool:
        if counts := getattr(record, "pass_progress", None):
            share = min(counts[0] / max(counts[1], 1), 1.0)
            if share < self._share_done or self._share_done >= 1:
                self._pass_started = time.monotonic()
            self._share_done = share
        elif row := getattr(record, "progress", None):
            self._row, self._share_done = row, 1.0
            self._activity = SEARCH_PHASES.get(row.get("phase"), ACTIVITIES["solve"])
        elif activity := getattr(record, "activity", None):
            self._activity, self._share_done = ACTIVITIES.get(activity, "Working"), 1.0
        else:
            return False
        return True

    def _tick(self, ended: threading.Event) -> None:
        while not ended.wait(TICK_S):
            with self._guard:
                self._draw()

    def _draw(self) -> None:
        if self._ended:
            self._drawn = time.monotonic()
            # A line that wraps cannot be erased.
            self._write(ERASE + self._text()[: max(self._columns() - 1, 1)])

    def _text(self) -> str:
        minutes, seconds = divmod(int(self._drawn - self._started), 60)
        text, cost, gap = f"{minutes}:{seconds:02} {self._activity}", self._row.get("cost"), self._row.get("gap")
        if self._share_done < 1 and self._drawn - self._pass_started >= BAR_AFTER_S:
            text += f" [{'#' * int(self._share_done * BAR_WIDTH):-<{BAR_WIDTH}}]"
        if cost is not None:
            return f"{text}  best plan {cost:,.0f}" + ("" if gap is None else f", within {gap:.2%}")
        bound = self._row.get("lower_bound")
        return text if bound is None else f"{text}  no plan costs under {bound:,.0f}"

    def _write(self, text: str) -> None:
        try:
            self._stream.write(text)
            self._stream.flush()
        except (OSError, ValueError):  # the terminal has gone, which must not end the run
            pass
