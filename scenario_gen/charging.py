"""Charging sessions as one table, and the hourly power that they draw."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Self

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError

COLUMNS = ("plug_in_h", "unplug_h", "energy_kwh", "power_kw")
HOUR = pd.Timedelta(hours=1)
# Times are floats up to many years of hours, so a stay is known only to about this.
TIME_TOLERANCE_H = 1e-9


@dataclass(frozen=True, eq=False)
class ChargingSessions:
    """Every session that is plugged in at some time in `hours`, in order of arrival.

    `table` has `plug_in_h` and `unplug_h` in hours from the first hour, `energy_kwh` at the grid, and `power_kw`,
    the most that the car takes. Further columns are kept. Each stay is long enough for its energy at that power.
    A session that began earlier has a negative `plug_in_h`, and one may end after the last hour.
    """

    table: pd.DataFrame
    hours: pd.DatetimeIndex
    """Consecutive hours in the standard time of `timezone`."""
    timezone: tzinfo | None = None

    def __post_init__(self) -> None:
        if not len(self.hours) or (self.hours[1:] - self.hours[:-1] != HOUR).any():
            raise InputError("sessions: hours must follow each other. Make them with pd.date_range(..., freq='h').")
        _check_rows(self.table, len(self.hours))
        table, plug_in_h = self.table, self.table["plug_in_h"].to_numpy()
        if (plug_in_h[1:] < plug_in_h[:-1]).any():
            table = table.take(np.argsort(plug_in_h, kind="stable"))
        table = table.set_axis(pd.RangeIndex(len(table)))
        object.__setattr__(self, "table", table.astype({name: float for name in COLUMNS if table[name].dtype != float}))

    def __len__(self) -> int:
        return len(self.table)

    @classmethod
    def wrapped(cls, table: pd.DataFrame, hours: pd.DatetimeIndex, timezone: tzinfo | None = None) -> Self:
        """From sessions that begin within `hours`. One that outlasts them is also there at their start."""
        parts = [table]
        while len(late := parts[0][parts[0]["unplug_h"] > len(hours)]):
            parts.insert(0, _shifted(late, -len(hours)))
        return cls(pd.concat(parts), hours, timezone)

    @property
    def demand_kw(self) -> pd.Series:
        """The mean power in each hour, if every car charges at once at its own power."""
        start_h, energy_kwh, power_kw = self.table[["plug_in_h", "energy_kwh", "power_kw"]].to_numpy().T
        return pd.Series(hourly_kw(len(self.hours), start_h, energy_kwh, power_kw), self.hours, name="ev_kw")

    def window(self, hours: pd.DatetimeIndex) -> Self:
        """The sessions that touch these of its hours, with times from the first of them."""
        if not len(hours) or not hours.isin(self.hours).all():
            raise InputError(f"sessions: they cover {self.hours[0]} to {self.hours[-1]}. Ask for hours within that.")
        table = _shifted(self.table, (self.hours[0] - hours[0]) / HOUR)
        is_inside = (table["plug_in_h"] < len(hours)) & ((table["unplug_h"] > 0) | (table["plug_in_h"] >= 0))
        return replace(self, table=table if is_inside.all() else table[is_inside], hours=hours)


def session_table(
    start_h: np.ndarray, stay_h: np.ndarray, energy_kwh: np.ndarray, power_kw: np.ndarray
) -> pd.DataFrame:
    """A car whose stay is too short, or NaN, leaves when it is charged."""
    unplug_h = start_h + np.fmax(stay_h, energy_kwh / power_kw)
    return pd.DataFrame(dict(zip(COLUMNS, (start_h, unplug_h, energy_kwh, power_kw), strict=True)))


def even_ranks(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A uniform number from 0 to 1 for each item, evenly spaced within each group. `groups` are numbered from 0.

    Keeping the items below some share then keeps that share of each group, to within one item.
    """
    sizes = np.bincount(groups)
    # One row of draws for each item, so that the first groups get the same numbers however many follow.
    order_by, offsets = rng.random((len(groups), 2)).T
    order, starts = np.lexsort((order_by, groups)), np.cumsum(sizes) - sizes
    offsets = offsets[np.argsort(groups, kind="stable")[starts[groups]]]
    return np.asarray((np.argsort(order) - starts[groups] + offsets) / sizes[groups])


def hourly_kw(hours: int, start_h: np.ndarray, energy_kwh: np.ndarray, power_kw: np.ndarray) -> np.ndarray:
    """The hourly means of charges of constant power, without what falls before or after the `hours`."""
    begin_h, end_h = np.clip([start_h, start_h + energy_kwh / power_kw], 0, hours)
    means_kw = _means_kw(begin_h, end_h, power_kw, hours + 2)[:hours]
    # The running sum leaves rounding noise in hours without a charge.
    running = np.bincount(begin_h.astype(int), minlength=hours + 1) - np.bincount(
        np.ceil(end_h).astype(int), minlength=hours + 1
    )
    return np.where(np.cumsum(running)[:hours] > 0, means_kw, 0.0)


def add_charges(demand_kw: np.ndarray, start_h: np.ndarray, energy_kwh: np.ndarray, power_kw: np.ndarray) -> None:
    """Add charges of constant power to hourly means, in place, wrapping round the end."""
    if not len(start_h):
        return
    first = int(start_h.min())
    end_h = start_h + energy_kwh / power_kw
    span = int(end_h.max()) - first + 2
    means_kw = _means_kw(start_h - first, end_h - first, power_kw, span)
    np.add.at(demand_kw, (first + np.arange(span)) % len(demand_kw), means_kw)


def _means_kw(start_h: np.ndarray, end_h: np.ndarray, power_kw: np.ndarray, span: int) -> np.ndarray:
    steps_kw = np.zeros(span)
    for time_h, sign in ((start_h, 1.0), (end_h, -1.0)):
        hour = time_h.astype(int)
        late_kw = power_kw * (time_h - hour)
        steps_kw += sign * (np.bincount(hour, power_kw - late_kw, span) + np.bincount(hour + 1, late_kw, span))
    return np.maximum(np.cumsum(steps_kw), 0.0)


def _shifted(table: pd.DataFrame, by_h: float) -> pd.DataFrame:
    return table.assign(plug_in_h=table["plug_in_h"] + by_h, unplug_h=table["unplug_h"] + by_h)


def _check_rows(table: pd.DataFrame, hours: int) -> None:
    if missing := [name for name in COLUMNS if name not in table]:
        raise InputError(f"sessions: the table lacks {', '.join(missing)}. Give it the columns {', '.join(COLUMNS)}.")
    for name in COLUMNS:
        if len(table) and not pd.api.types.is_numeric_dtype(table[name]):
            raise InputError(f"sessions: {name} must hold numbers. Give times in hours from the first hour.")
    plug_in_h, unplug_h, energy_kwh, power_kw = values = [table[name].to_numpy(dtype=float) for name in COLUMNS]

    def refuse(is_wrong: np.ndarray, problem: str) -> None:
        if is_wrong.any():
            raise InputError(f"sessions, row {table.index[is_wrong.argmax()]}: {problem}.")

    is_finite = np.all([np.isfinite(each) for each in values], axis=0)
    refuse(~is_finite, "a value is missing or infinite. Correct it, or drop the row")
    refuse((energy_kwh < 0) | (power_kw <= 0), "energy_kwh must be 0 or more, and power_kw above 0. Correct them")
    refuse(plug_in_h >= hours, f"it begins after the last of the {hours:,} hours. Drop it, or give more hours")
    refuse(
        unplug_h - plug_in_h + TIME_TOLERANCE_H < energy_kwh / power_kw,
        "the stay is too short for energy_kwh at power_kw. Raise unplug_h or power_kw",
    )
