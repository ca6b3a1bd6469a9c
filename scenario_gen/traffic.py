"""Long-distance traffic: when it passes, where it must charge, and how many spots that takes."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import pdtri, pdtrik

# Assumed shapes of departures by hour, and an assumed swing over the year that peaks in July.
WEEKDAY_DEPARTURES = (6, 4, 3, 4, 8, 20, 42, 64, 62, 54, 52, 54, 56, 58, 64, 74, 80, 78, 62, 46, 36, 28, 18, 11)
WEEKEND_DEPARTURES = (10, 6, 4, 4, 5, 9, 17, 28, 44, 60, 72, 77, 78, 76, 75, 74, 72, 67, 58, 47, 38, 30, 22, 14)
SUMMER_RISE = 0.08
HIGHEST_LEVEL_OF_RULE = 0.97


class SpotRange(NamedTuple):
    """From `fewest` spots on, a station takes an offered load of `base + per_spot x spots`."""

    fewest: int
    base: float
    per_spot: float


def default_departures(hours: pd.DatetimeIndex) -> np.ndarray:
    """Relative departures in each hour."""
    by_hour = np.array([WEEKDAY_DEPARTURES, WEEKEND_DEPARTURES])[(hours.dayofweek >= 5).astype(int), hours.hour]
    return np.asarray(by_hour * (1 + SUMMER_RISE * np.cos(2 * np.pi * (hours.month.to_numpy() - 7) / 12)))


def delay_shares(travel_hours: float) -> list[tuple[int, float]]:
    """Cars that leave evenly over an hour arrive in two: how many hours later, and which share of them."""
    whole, part = divmod(round(travel_hours, 6), 1)
    return [(int(whole) + later, share) for later, share in enumerate((1 - part, part)) if share]


def charging_hours(range_km: float, kwh_per_km: float, spot_kw: float, efficiency: float) -> float:
    """The time to put back this much range."""
    return range_km * kwh_per_km / (spot_kw * efficiency)


def critical_stretches(along_km: np.ndarray, range_km: float, entry_km: float, exit_km: float) -> list[range]:
    """For each shortest sub-path that is longer than the range, the positions of the nodes inside it.

    `along_km` places the nodes on their path. A car has driven `entry_km` before the first, and drives
    `exit_km` after the last. It gets through if, and only if, it charges in every stretch.
    """
    points = np.concatenate([[-entry_km], along_km, [along_km[-1] + exit_km]])
    beyond = np.searchsorted(points, points + range_km + 1e-6, side="right").tolist()
    return [range(start, end - 1) for start, end in enumerate(beyond) if end < len(points)]


def smallest_sets(sets: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """Without those that contain another, since a stop in the smaller one serves both."""
    distinct = {frozenset(each): each for each in sets}
    return [each for members, each in distinct.items() if not any(other < members for other in distinct)]


def critical_hours(by_delay: np.ndarray) -> np.ndarray:
    """The rows that can give the highest weighted sum, at weights that are not negative.

    A row that a mix of the others matches in every column cannot.
    """
    from scipy.optimize import linprog

    rows = np.unique(by_delay, axis=0)
    rows, kept = rows[np.argsort(-rows.sum(axis=1), kind="stable")], []
    while len(rows):
        kept.append(rows[0])
        rows = rows[(rows > rows[0]).any(axis=1)]
    for at in reversed(range(len(kept))):
        others = np.array(kept[:at] + kept[at + 1 :])
        if len(others):
            mix = linprog(np.ones(len(others)), A_ub=-others.T, b_ub=-kept[at])
            if mix.success and mix.fun < 1 - 1e-6:
                del kept[at]
    return np.array(kept)


def spots_needed(offered_load: float, service_level: float) -> float:
    """The spots for a mean number of charging cars, before rounding up.

    Up to a level of 0.97 this is the square-root rule (Zhang et al., equation 3), which is then on the safe side.
    Above that it would ask for too few, so the Poisson distribution itself gives the number.
    """
    if service_level > HIGHEST_LEVEL_OF_RULE:
        return float(pdtrik(service_level, offered_load)) if offered_load > 0 else 0.0
    return float(offered_load + NormalDist().inv_cdf(service_level) * np.sqrt(offered_load))


def load_taken(spots: int, service_level: float) -> float:
    """The inverse of `spots_needed`."""
    if service_level > HIGHEST_LEVEL_OF_RULE:
        return float(pdtri(spots, service_level))
    z = NormalDist().inv_cdf(service_level)
    return float((np.sqrt(z**2 / 4 + spots) - z / 2) ** 2)


def spot_ranges(offered_load: float, service_level: float, margin_spots: float) -> list[SpotRange]:
    """Lines under the load that each whole number of spots may take, until they reach `offered_load`.

    That load is convex in the spots, so a line through two neighbouring counts is below it at every other
    count. In its own range, each line asks for at most `margin_spots` more than `spots_needed`.
    """

    def line(fewest: int, through: int) -> SpotRange:
        low, high = load_taken(through, service_level), load_taken(through + 1, service_level)
        return SpotRange(fewest, low - (high - low) * through, high - low)

    def fits(each: SpotRange, spots: int) -> bool:
        load = each.base + each.per_spot * spots
        return load > 0 and spots - spots_needed(load, service_level) <= margin_spots + 1e-9

    most = int(np.ceil(spots_needed(offered_load, service_level) + margin_spots))
    ranges, fewest = [], 1
    while fewest <= most:
        through = fewest
        # The search goes past `most`, so that all sites share the same lines.
        while service_level > 0.5 and through < 10 * fewest + 100 and fits(line(fewest, through + 1), fewest):
            through += 1
        ranges.append(line(fewest, through))
        fewest = through + 2
        while fewest <= most and fits(ranges[-1], fewest):
            fewest += 1
    return ranges
