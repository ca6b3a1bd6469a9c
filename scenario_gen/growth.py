"""Paths of EV adoption and load growth, and their reduction to a scenario tree."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from scenario_gen.errors import InputError

BRANCH_NAMES = {
    2: ("low", "high"),
    3: ("low", "mid", "high"),
    4: ("lowest", "low", "high", "highest"),
    5: ("lowest", "low", "mid", "high", "highest"),
}
MOST_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class GrowthPaths:
    """Equally likely paths of the factors on today's demand: a row for each path, and a column for each period."""

    ev_scale: np.ndarray
    load_scale: np.ndarray


@dataclass(frozen=True)
class GrowthFuture:
    """A leaf of the tree. Futures that share a node have exactly the same factors up to its period."""

    name: str
    """The branch that it takes in each period that branches, such as `low-high`."""
    probability: float
    ev_scale_by_period: tuple[float, ...]
    load_scale_by_period: tuple[float, ...]


def draw_growth_paths(
    years: Sequence[float],
    *,
    ev_ceiling: float | tuple[float, float] = (2.0, 6.0),
    ev_midpoint_year: float | tuple[float, float] = (5.0, 12.0),
    ev_rise_years: float | tuple[float, float] = 12.0,
    load_growth_per_year: float | tuple[float, float] = (0.0, 0.02),
    paths: int = 10_000,
    seed: int | Sequence[int] = 0,
) -> GrowthPaths:
    """The factors at `years` from today, one for each period. Both are 1 today. The defaults are assumed.

    EV demand follows a logistic curve towards `ev_ceiling` times today's. The curve is steepest in
    `ev_midpoint_year`, and takes `ev_rise_years` from 10% to 90% of its height. Load grows at a steady rate.
    A pair is the bounds of a uniform value, which each path draws once, independently of the others.
    """
    time = np.asarray(years, dtype=float)
    if time.ndim != 1 or not len(time) or not np.isfinite(time).all() or time[0] < 0 or (np.diff(time) <= 0).any():
        raise InputError(f"years: is {years}. Give one for each period, counted from today and rising, as 0, 5, 10.")
    if paths < 1:
        raise InputError(f"paths: is {paths}. Ask for at least one.")
    rng = np.random.default_rng(seed)
    ceiling = _draw(rng, paths, "ev_ceiling", ev_ceiling, (0.0, 10_000.0), "a multiple of today's demand")
    midpoint = _draw(rng, paths, "ev_midpoint_year", ev_midpoint_year, (-100.0, 100.0), "years from today")
    rise = _draw(rng, paths, "ev_rise_years", ev_rise_years, (0.1, 200.0), "years")
    rate = _draw(rng, paths, "load_growth_per_year", load_growth_per_year, (-0.5, 0.5), "a share (0.02 is 2%)")
    steepness = np.log(81) / rise
    # The share of today's distance to the ceiling that is left, in logarithms, which cannot overflow.
    left = np.exp(np.logaddexp(0, -steepness * midpoint) - np.logaddexp(0, steepness * (time - midpoint)))
    return GrowthPaths(1 + (ceiling - 1) * (1 - left), (1 + rate) ** time)


def reduce_to_tree(paths: GrowthPaths, branching: Sequence[int], *, ev_share: float = 0.2) -> list[GrowthFuture]:
    """Split each node's paths into `branching[period]` nodes, period by period, from the lowest demand up.

    The split is k-means on total demand, of which EVs are `ev_share` at factors of 1, over the periods until the
    next split. A node has the mean factors of its paths, so the tree keeps every mean, and narrows the spread.
    Paths that do not differ are not split, so there may be fewer futures than the product of `branching`.
    """
    ev, load = np.asarray(paths.ev_scale, dtype=float), np.asarray(paths.load_scale, dtype=float)
    _check_tree(ev, load, branching, ev_share)
    demand = ev_share * ev + (1 - ev_share) * load

    def leaves(members: np.ndarray, names: list[str], means: list[tuple[float, float]]) -> Iterator[GrowthFuture]:
        period = len(means)
        if period == len(branching):
            ev_scale, load_scale = zip(*means, strict=True)
            yield GrowthFuture("-".join(names) or "mean", len(members) / len(ev), ev_scale, load_scale)
            return
        end = next((later for later in range(period + 1, len(branching)) if branching[later] > 1), len(branching))
        groups = _split(demand[members, period:end].mean(axis=1), int(branching[period]))
        for group, name in zip(groups, _branch_names(len(groups)), strict=True):
            own = members[group]
            yield from leaves(own, names + name, [*means, (_mean(ev[own, period]), _mean(load[own, period]))])

    return list(leaves(np.arange(len(ev)), [], []))


def _draw(
    rng: np.random.Generator,
    count: int,
    key: str,
    value: float | tuple[float, float],
    limits: tuple[float, float],
    unit: str,
) -> np.ndarray:
    """A column with one value from each of `count` equal parts of the range: a Latin hypercube."""
    bounds = np.ravel(np.asarray(value, dtype=float))
    if len(bounds) not in (1, 2) or not limits[0] <= bounds[0] <= bounds[-1] <= limits[1]:
        raise InputError(
            f"{key}: is {value}. Give {unit} from {limits[0]:g} to {limits[1]:g}: one value, or the lowest and "
            "the highest."
        )
    share = (rng.permutation(count) + rng.random(count)) / count
    return np.asarray(bounds[0] + (bounds[-1] - bounds[0]) * share)[:, None]


def _split(values: np.ndarray, count: int) -> list[np.ndarray]:
    """The positions in each of up to `count` clusters, the lowest first (Lloyd's iteration)."""
    distinct, position, weight = np.unique(values.round(12), return_inverse=True, return_counts=True)
    count = min(count, len(distinct))
    starts = np.arange(count) * len(distinct) // count
    for _ in range(MOST_ITERATIONS):
        centres = np.add.reduceat(distinct * weight, starts) / np.add.reduceat(weight, starts)
        moved = np.searchsorted(distinct, [-np.inf, *(centres[1:] + centres[:-1]) / 2])
        if (moved == starts).all() or not np.diff([*moved, len(distinct)]).all():  # settled, or a cluster would empty
            break
        starts = moved
    cluster = np.searchsorted(starts, position, side="right") - 1
    return [np.flatnonzero(cluster == each) for each in range(count)]


def _mean(values: np.ndarray) -> float:
    """Exact for equal values, so that nodes do not differ by rounding in a period where all paths agree."""
    return float(values[0] + (values - values[0]).mean())


def _branch_names(count: int) -> list[list[str]]:
    if count == 1:
        return [[]]
    return [[name] for name in BRANCH_NAMES.get(count) or (f"{rank + 1}of{count}" for rank in range(count))]


def _check_tree(ev: np.ndarray, load: np.ndarray, branching: Sequence[int], ev_share: float) -> None:
    if ev.ndim != 2 or ev.shape != load.shape or not ev.size:
        raise InputError(
            "paths: give ev_scale and load_scale one shape: a row for each path, a column for each period."
        )
    if not (np.isfinite([ev, load]).all() and min(ev.min(), load.min()) >= 0):
        raise InputError("paths: a factor is negative or missing. Correct it.")
    if len(branching) != ev.shape[1] or not all(count >= 1 and float(count).is_integer() for count in branching):
        raise InputError(
            f"branching: is {list(branching)}. Give a whole number, 1 or more, for each of the {ev.shape[1]} periods."
        )
    if (futures := np.prod(branching, dtype=float)) > len(ev):
        raise InputError(
            f"branching: makes {futures:,.0f} futures of {len(ev):,} paths. Draw more paths, or branch less."
        )
    if not 0 <= ev_share <= 1:
        raise InputError(f"ev_share: is {ev_share}. Give a share from 0 to 1.")
