"""What people do follows the wall clock, with its summer time. Studies run in standard time."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from scenario_gen.reading.clocks import from_standard_time


def wall_time(hours: pd.DatetimeIndex, zone: tzinfo | None) -> pd.DatetimeIndex:
    """What the clocks of `zone` show at these hours of its standard time."""
    return hours if zone is None else from_standard_time(hours, zone).tz_localize(None)


def summer_shift_h(hours: pd.DatetimeIndex, zone: tzinfo | None) -> np.ndarray:
    """How far the wall clock is ahead of standard time in each of these hours."""
    return np.asarray((wall_time(hours, zone) - hours) / pd.Timedelta(hours=1))


def in_standard_time(wall_h: np.ndarray, shift_h: np.ndarray) -> np.ndarray:
    """Hours since the first midnight, from the wall clock to standard time. They wrap round the span of `shift_h`."""
    return np.asarray((wall_h - shift_at_h(wall_h, shift_h)) % len(shift_h))


def shift_at_h(wall_h: np.ndarray, shift_h: np.ndarray) -> np.ndarray:
    """How far the wall clock is ahead when it shows these hours since the first midnight."""
    # An hour earlier is the instant itself in summer, and has the same shift on all days but two.
    return np.asarray(shift_h[np.clip(wall_h.astype(int) - 1, 0, len(shift_h) - 1)])
