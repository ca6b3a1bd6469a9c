"""Stopping early: on a time limit or on a signal."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from stochplan.findings import StopReason

SIGNALS = [getattr(signal, each) for each in StopReason if each.is_signal and hasattr(signal, each)]
# Writing the results takes a few seconds more.
MOST_GRACE_S = 11.0


class Stopped(Exception):
    """Work was given up because its time had ended."""


class Stop:
    """Says when to give up. Once that has happened, `grace` buys time to put the result in order."""

    def __init__(self, seconds: float | None = None, started: float | None = None) -> None:
        self.started = time.monotonic() if started is None else started
        self.reason: StopReason | None = None
        self._limit_s = math.inf if seconds is None else seconds
        self._deadline = self.started + self._limit_s
        self._grace_s = 0.0
        self._grace_ends: float | None = None
        self._last_moment = math.inf

    def leave_for_writing(self, seconds: float) -> None:
        """End all work, graces too, this much earlier, but not before half time."""
        self._deadline = self.started + max(self._limit_s - seconds, self._limit_s / 2)

    def has_less_than(self, seconds: float) -> bool:
        """Whether the time limit is this near, and half of its time has passed."""
        return self._deadline - time.monotonic() < min(seconds, (self._deadline - self.started) / 2)

    def request(self, reason: StopReason) -> None:
        self.reason = self.reason or reason

    @property
    def seconds_left(self) -> float:
        now = time.monotonic()
        if now >= self._deadline:
            self.request(StopReason.TIME_LIMIT)
        if not self.reason:
            return self._deadline - now + min(self._grace_s, MOST_GRACE_S)
        if self._grace_ends is None:
            due = max(now, self._deadline) if self.reason == StopReason.TIME_LIMIT else now
            self._last_moment = min(self._last_moment, due + MOST_GRACE_S)
            self._grace_ends = min(now + self._grace_s, self._last_moment)
        return max(self._grace_ends - now, 0.0)

    @property
    def is_due(self) -> bool:
        return self.seconds_left <= 0

    def check(self) -> None:
        if self.is_due:
            raise Stopped

    def grace(self, seconds: float = math.inf) -> None:
        """Allow this much more work from now, or from the stop if that is yet to come, but all graces end together."""
        self._grace_s, self._grace_ends = seconds, None

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = [
            signal.signal(each, lambda got, _: self.request(StopReason(signal.Signals(got).name))) for each in SIGNALS
        ]
        try:
            yield
        finally:
            for each, handler in zip(SIGNALS, before, strict=True):
                signal.signal(each, signal.SIG_DFL if handler is None else handler)
