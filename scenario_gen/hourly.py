"""From values at any regular step to hourly means without gaps."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError

MAX_YEARS = 50
# This many equal distances in a row are a step of their own, even on a day that has a shorter one.
STEADY_RUN = 12
FILLS = ("interpolate", "previous_day", "zero")


@dataclass
class Samples:
    """Values in time order, each at its own stamp. A missing one is NaN."""

    path: Path
    minutes: np.ndarray
    """Since 1970, in standard time."""
    values: np.ndarray
    lines: np.ndarray
    warnings: list[str]

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"


def check_span(samples: Samples) -> None:
    if samples.minutes[-1] - samples.minutes[0] > MAX_YEARS * 366 * 1440:
        raise InputError(
            f"{samples.path}: spans more than the limit of {MAX_YEARS} years. Check the first and last date."
        )


def step_lengths(minutes: np.ndarray) -> np.ndarray:
    """The minutes from each rising stamp on: the shortest distance on its day, or that of a steady run."""
    if len(minutes) == 1:
        return np.array([60])
    distance = pd.Series(np.append(np.diff(minutes), minutes[-1] - minutes[-2]))
    run = distance.groupby((distance != distance.shift()).cumsum()).transform("size")
    shortest = distance.groupby(minutes // 1440).transform("min")
    return np.minimum(np.where(run >= STEADY_RUN, distance, shortest), 60)


def steps_in_minutes(samples: Samples) -> np.ndarray:
    """The length of each sample, which must divide an hour. Markets change their step."""
    steps = step_lengths(samples.minutes)
    distance = np.diff(samples.minutes, append=samples.minutes[-1] + steps[-1])
    if len(steps) > 1 and (usual := np.median(distance[:-1])) > 60:
        raise InputError(f"{samples.path}: has a value only every {usual / 60:g} hours. Give at least one an hour.")
    odd = (60 % steps > 0) | ((samples.minutes - samples.minutes[0]) % np.minimum(steps, steps[0]) > 0)
    if odd.any():
        row = min(int((odd & (distance == steps)).argmax()) + 1, len(steps) - 1)
        raise InputError(f"{samples.place(row)}: the stamps are uneven here. Use a step that divides an hour.")
    return steps


def hourly_means(samples: Samples, steps: np.ndarray, fill_gaps: str | None) -> pd.Series:
    """Indexed by the start of each hour, in standard time."""
    fine = int(np.gcd.reduce(steps))
    minutes = samples.minutes - samples.minutes[0] % fine
    if samples.minutes[0] % fine:
        samples.warnings.append(f"its stamps are moved back by {samples.minutes[0] % fine} minutes, onto the hour.")
    slots, widths = (minutes - minutes[0]) // fine, steps // fine
    values = np.full(slots[-1] + widths[-1], np.nan)
    for part in reversed(range(widths.max())):
        values[slots[widths > part] + part] = samples.values[widths > part]
    if np.isnan(values).any():
        values = _filled(samples, values, slots, fine, fill_gaps)
    per_hour = 60 // fine
    skipped = -minutes[0] % 60 // fine
    count = (len(values) - skipped) // per_hour
    if count < 1:
        raise InputError(f"{samples.path}: covers no whole hour. Give a longer series.")
    if count * per_hour < len(values):
        samples.warnings.append("an incomplete first or last hour is left out.")
    means = values[skipped : skipped + count * per_hour].reshape(count, per_hour).mean(axis=1)
    return pd.Series(means, pd.date_range(_stamp(minutes[0] + skipped * fine), periods=count, freq="h", name="time"))


def _filled(samples: Samples, values: np.ndarray, slots: np.ndarray, fine: int, fill_gaps: str | None) -> np.ndarray:
    gaps = np.isnan(values)
    first = int(gaps.argmax())
    extent = f"{gaps.sum() * fine / 60:g} of {len(values) * fine / 60:g} hours"
    day, middle = 1440 // fine, _stamp(samples.minutes[0] + first * fine + 720)
    is_one_day = gaps.sum() == gaps[first : first + day].sum() == day <= first and first not in slots
    if not fill_gaps and is_one_day and (middle.month, middle.day) == (2, 29):
        samples.warnings.append("it leaves out 29 February, which repeats the 28th.")
        return np.where(gaps, np.roll(values, day), values)
    if not fill_gaps:
        row = min(int(np.searchsorted(slots, first)), len(slots) - 1)
        cause = "a value is missing" if slots[row] == first else "rows are missing before this one"
        raise InputError(
            f"{samples.place(row)}: {cause}, so there is a gap at {_stamp(samples.minutes[0] + first * fine)} "
            f"({extent} in all). Complete the file, or set fill_gaps to {', '.join(FILLS[:-1])} or {FILLS[-1]}."
        )
    samples.warnings.append(f"gaps of {extent} are filled ({fill_gaps}).")
    if fill_gaps == "zero":
        return np.nan_to_num(values)
    if fill_gaps == "interpolate":
        return np.interp(np.arange(len(values)), np.flatnonzero(~gaps), values[~gaps])
    time_of_day = np.arange(len(values)) % (1440 // fine)
    filled = pd.Series(values).groupby(time_of_day).ffill().groupby(time_of_day).bfill()
    if filled.hasnans:
        raise InputError(f"{samples.path}: no other day has a value for a gap. Set fill_gaps to interpolate.")
    return filled.to_numpy()


def _stamp(minute: int) -> pd.Timestamp:
    return pd.Timestamp(int(minute), unit="m")
