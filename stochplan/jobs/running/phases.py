"""A job under way: its ranks, its folder and its phases."""

import contextlib
import logging
import time
from collections.abc import Iterator

from stochplan.parallel.workers import Workers
from stochplan.progress.logs import begin_live_line, end_live_line
from stochplan.store.own_files import OwnFiles

log = logging.getLogger("stochplan")


class Run:
    """One job: its ranks, its files, and its seconds by phase from when the command was given."""

    def __init__(self, workers: Workers, files: OwnFiles, with_exports: bool) -> None:
        """The exports are the files that no `Result` holds."""
        self.workers, self.files, self.with_exports = workers, files, with_exports
        self._seconds = {"start": time.monotonic() - workers.stop.started}
        self._keeps_line = False

    def keep_live_line(self) -> None:
        """Until the result is saved. Before this, each phase shows its own and erases it."""
        self._keeps_line = True
        begin_live_line(self.workers.stop.started)

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        started = time.monotonic()
        if not self._keeps_line:
            begin_live_line(self.workers.stop.started)
        log.debug(name, extra={"activity": name})
        try:
            yield
        finally:
            self._seconds[name] = self._seconds.get(name, 0.0) + time.monotonic() - started
            if not self._keeps_line:
                end_live_line()

    @property
    def seconds(self) -> dict[str, float]:
        seconds = self._seconds | {"total": time.monotonic() - self.workers.stop.started}
        return {name: round(value, 3) for name, value in seconds.items()}
