"""Meter readings: a running total of energy, whose rise in each hour is the mean power."""

import re

import numpy as np

from scenario_gen.errors import InputError
from scenario_gen.hourly import Samples

ENERGY_NAME = re.compile(r"(?<![/a-z])(?<!per.)[kmg]?wh(?![a-z])", re.IGNORECASE)
METER_NAME = re.compile(r"meter|register|reading|cumul|counter|stand\b|index|total|\b[12]\.8\.\d", re.IGNORECASE)
# A register that has run for a week is this many times its rise in one step.
RISES_IN_A_TOTAL = 200
PEAK_RISE = 30
# A counter of a day's solar energy rises in at least this many hours.
RISES_BETWEEN_RESETS = 5
LONGEST_STEP_S = 90 * 60


def looks_like_readings(name: str, seconds: np.ndarray, values: np.ndarray, warnings: list[str]) -> bool:
    """Whether the values rise for a day or more, and fall only when the meter is reset. A doubt is a warning."""
    known = ~np.isnan(values)
    totals = _in_time_order(seconds[known], values[known])
    days, changes = np.ptp(seconds[known]) / 86400, np.diff(totals)
    rises, falls = changes[changes > 0], np.flatnonzero(changes < 0)
    if days < 0.95 or len(rises) < 3 or totals.min() < 0:
        return False
    is_large = totals.max() > RISES_IN_A_TOTAL * np.median(rises)
    is_ramp, is_named = np.allclose(rises, rises[0]), bool(ENERGY_NAME.search(name) or METER_NAME.search(name))
    are_resets = (totals[falls + 1] < totals[falls] / 2).all()
    if not ((is_large and are_resets and len(falls) <= 1 + days // 30) or (days >= 1 and not len(falls))):
        is_counter = are_resets and 0 < len(falls) <= min(days + 1, len(rises) / RISES_BETWEEN_RESETS)
        if is_counter and (is_named or not is_ramp):
            warnings.append(
                f"'{name}' only rises and starts again, but is averaged. If it is a running total that is reset, set "
                "meter_readings to true and fill_gaps to interpolate."
            )
        return False
    has_the_shape = is_large and not is_ramp and not len(falls) and rises.max() < PEAK_RISE * np.median(rises)
    if has_the_shape or is_named:
        warnings.append(
            f"'{name}' keeps rising, so it is read as meter readings, whose rise per hour is the power. Set "
            "meter_readings to true to confirm, or to false."
        )
        return True
    if not is_ramp:
        warnings.append(f"'{name}' keeps rising, but is averaged. If it is a running total, set meter_readings.")
    return False


def _in_time_order(clock_s: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Sorting by the clock would mix the two passes of the hour that autumn repeats.

    So each stamp counts once, or the rows keep the file's order, whichever has fewer falls.
    """
    order = np.lexsort((totals, clock_s))
    by_clock = totals[order[np.unique(clock_s[order], return_index=True)[1]]]
    as_written = totals if clock_s[0] <= clock_s[-1] else totals[::-1]
    return min(as_written, by_clock, key=lambda each: np.count_nonzero(np.diff(each) < 0))


def hourly_rises(readings: Samples, seconds: np.ndarray, fill_gaps: str | None) -> Samples:
    """The rise over each whole hour. It is missing across a reset, and across a gap unless that is interpolated."""
    known = ~np.isnan(readings.values)
    seconds, totals, lines = seconds[known], readings.values[known], readings.lines[known]
    edges = np.arange(-(-seconds[0] // 3600), seconds[-1] // 3600 + 1) * 3600
    if len(edges) < 2:
        raise InputError(f"{readings.path}: covers no whole hour. Give a longer series.")
    changes, is_gap = np.diff(totals), np.diff(seconds) > LONGEST_STEP_S
    if (changes < 0).any() and not fill_gaps:
        raise InputError(
            f"{readings.path}, line {lines[(changes < 0).argmax() + 1]}: the meter reading falls. If the meter was "
            "reset, set fill_gaps to interpolate. If these are no running totals, set meter_readings to false."
        )
    if fill_gaps == "interpolate" and is_gap.any():
        readings.warnings.append(f"the energy of {is_gap.sum()} gaps between readings is spread evenly over them.")

    def per_hour(amounts: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(edges, seconds, np.append(0.0, np.cumsum(amounts))))

    is_unknown = per_hour((changes < 0) | (is_gap & (fill_gaps != "interpolate"))) > 0
    rises = np.where(is_unknown, np.nan, per_hour(np.maximum(changes, 0.0)))
    if is_unknown.all():
        raise InputError(f"{readings.path}: has no two readings an hour apart. Set fill_gaps to interpolate.")
    after = np.searchsorted(seconds, edges[:-1], side="right")
    return Samples(readings.path, edges[:-1] // 60, rises, lines[after], readings.warnings)
