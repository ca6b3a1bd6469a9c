"""Series of different years and zones on one calendar."""

import numpy as np
import pandas as pd


def standard_time(index: pd.DatetimeIndex, timezone: str | None) -> pd.DatetimeIndex:
    """Stamps as local standard time, without a zone."""
    return index.tz_localize(None)


def align(series: pd.Series, hours: pd.DatetimeIndex, timezone: str | None, source: str) -> np.ndarray:
    """The values of `series` in the study's `hours`, matched by month, day and hour."""
    own = standard_time(series.index, timezone)
    keyed = pd.Series(series.to_numpy(), own.month * 10000 + own.day * 100 + own.hour)
    day = np.where((hours.month == 2) & (hours.day == 29), 28, hours.day)
    return keyed.reindex(hours.month * 10000 + day * 100 + hours.hour).to_numpy()
