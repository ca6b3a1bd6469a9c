"""When the sun is highest in a series, which shows whether its clock is right."""

import numpy as np
import pandas as pd

# Civil time is nowhere further from the sun's than this.
LATEST_NOON_H = 3.0
# The length of the mean of the hours as directions: 0.8 for sunshine, and 0 for a flat series.
LEAST_DAILY_SHAPE = 0.3


def hours_after_noon(sunshine: pd.Series) -> float | None:
    """The middle of the hourly `sunshine` on the clock of its index, from -12 to 12. None if it has no daily peak."""
    weights, index = np.nan_to_num(sunshine.to_numpy(dtype=float)).clip(min=0), sunshine.index
    if len(weights) < 24 or not weights.sum() > 0:
        return None
    turns = (index.hour.to_numpy() + index.minute.to_numpy() / 60 + 0.5 - 12) / 24
    mean = weights @ np.exp(2j * np.pi * turns) / weights.sum()
    return float(np.angle(mean) * 12 / np.pi) if abs(mean) > LEAST_DAILY_SHAPE else None


def hours_after_solar_noon(sunshine: pd.Series, longitude: float) -> float | None:
    """The same on the mean solar time of a place, for a series with a zone."""
    return hours_after_noon(sunshine.set_axis(sunshine.index.tz_convert("UTC") + pd.Timedelta(hours=longitude / 15)))


def night_warnings(sunshine: pd.Series, source: str) -> list[str]:
    """A warning if the sun peaks far from noon, in a series in local standard time."""
    late_h = hours_after_noon(sunshine)
    if late_h is None or abs(late_h) <= LATEST_NOON_H:
        return []
    return [
        f"{source}: the sun peaks at about {round(12 + late_h) % 24:02}:00 local time, so it shines at night. Set its "
        "timezone to the zone of its stamps, such as UTC, and time.timezone to that of the place."
    ]
