"""Stopping early: on a time limit or on a signal."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class Stopped(Exception):
    """Work was given up because its time had ended."""


class Stop:
    """Says when to give up. Once that has happened, `grace` buys time to put the result in order."""

    def __init__(self, seconds: float | None = None, started: float | None = None) -> None:
        self.started = time.monotonic() if started is None else started
        self.reason: str | None = None
        self._deadline = math.inf if seconds is None else self.started + seconds
        self._grace_s = 0.0
        self._grace_ends: float | None = None

    def request(self, reason: str) -> None:
        self.reason = self.reason or reason

    @property
    def seconds_left(self) -> float:
        now = time.monotonic()
        if now >= self._deadline:
            self.request("the time limit")
        if not self.reason:
            return self._deadline - now + self._grace_s
        if self._grace_ends is None:
            self._grace_ends = now + self._grace_s
        return max(self._grace_ends - now, 0.0)

    @property
    def is_due(self) -> bool:
        return self.seconds_left <= 0

    def check(self) -> None:
        if self.is_due:
            raise Stopped

    def grace(self, seconds: float) -> None:
        """Allow this much more work from now, or from the stop if that is yet to come."""
        self._grace_s, self._grace_ends = seconds, None

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = [signal.signal(each, lambda got, _: self.request(signal.Signals(got).name)) for each in SIGNALS]
        try:
            yield
        finally:
            for each, handler in zip(SIGNALS, before, strict=True):
                signal.signal(each, signal.SIG_DFL if handler is None else handler)
