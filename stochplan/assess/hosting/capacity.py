"""Hosting capacity: the constant load or generation that each bus alone takes in every hour, by AC power flows.

A bisection in a few hours finds a capacity. Every hour of every period and future is then estimated at that capacity,
and each that the estimate cannot clear is solved in AC. Any that fail join the bisection.
"""

from functools import lru_cache

import numpy as np
import pandas as pd

from stochplan.assess.ac.extremes import BATCH_VALUES
from stochplan.assess.hosting.estimate import Estimator
from stochplan.assess.hosting.trials import ROUNDING, Trials
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Limit, Operation
from stochplan.model.core.shapes import reactive_ratio
from stochplan.parallel.stop import Stop

DIRECTIONS = {"load": 1.0, "generation": -1.0}
PRECISION = 0.002
LEAST_MW, MOST_MW = 1e-5, 1e4
# For each kind of limit, so many of the worst hours are solved first. They show how far the estimate errs.
FIRST_HOURS = 6
# An hour is cleared if its estimate keeps a limit by this many times that error, plus a share of the hours' range.
ERROR_FACTOR, RANGE_SHARE = 2.0, 0.02
NO_SOLUTION = Limit("no_ac_solution", "")


class _Brackets:
    """For each bus and direction: a power that it takes, one that it does not, and what fails at that."""

    def __init__(self, buses: list[int]) -> None:
        self.bus, self.sign = np.tile(buses, 2), np.repeat(list(DIRECTIONS.values()), len(buses))
        self.low_mw, self.high_mw = np.full((2, len(self.bus)), np.inf)
        self.slice, self.hour = np.zeros((2, len(self.bus)), dtype=int)
        self.limit = [NO_SOLUTION] * len(self.bus)


def hosting_capacity(
    model: Builder, operation: Operation, buses: list[int], slices: list[int], power_factor: float, stop: Stop
) -> tuple[pd.DataFrame, list[Limit]]:
    """A row for each bus, and the limits that are broken beyond their tolerance before anything is added.

    Those must get no worse. A limit that is broken at all may be so up to its tolerance, in any hour.
    """

    @lru_cache(maxsize=1)  # all hours of all slices would not fit into memory
    def trials(at: int) -> Trials:
        return Trials(model, operation, at, reactive_ratio(power_factor), stop)

    worst: dict[Limit, float] = {}
    for at in slices:
        for limit, excess in zip(trials(at).planned.limits, trials(at).worst.tolist(), strict=True):
            worst[limit] = max(worst.get(limit, 0.0), excess)
        worst |= {NO_SOLUTION: np.inf} if np.isnan(trials(at).base.excess).any() else {}
    found = _Brackets(buses)
    is_checked = {at: np.zeros(len(found.bus), dtype=bool) for at in reversed(slices)}
    while pending := [at for at, own in is_checked.items() if not own.all()]:
        at, before_mw = pending[0], found.low_mw.copy()
        own = trials(at)
        own.tolerated[:] = [_tolerance(model, each) * (worst[each] > 0) for each in own.planned.limits]
        _Search(own, found, at).lower(np.flatnonzero(~is_checked[at]))
        if model.changers:  # a tap may be a step further off at a lower power, so that is checked again
            for each in is_checked.values():
                each[(found.low_mw > 0) & (found.low_mw < before_mw)] = False
        is_checked[at][:] = True
    broken = sorted(limit for limit, excess in worst.items() if excess > _tolerance(model, limit))
    return _table(model, operation, found), broken


def _tolerance(model: Builder, limit: Limit) -> float:
    return model.case.ac.voltage_tolerance_pu if "voltage" in limit.kind else model.case.ac.rating_tolerance


def _table(model: Builder, operation: Operation, found: _Brackets) -> pd.DataFrame:
    horizon, is_limited = operation.horizon, np.isfinite(found.low_mw)
    details = pd.DataFrame(found.limit, columns=["limit", "element"]).assign(
        time=operation.hours[found.hour],
        period=horizon.period[found.slice] + 1,
        future=np.array(horizon.future_names)[horizon.future[found.slice]],
    )
    details = details[is_limited].reindex(details.index)
    table = pd.DataFrame({"bus": [model.grid.buses[bus].name for bus in found.bus[found.sign > 0]]})
    for name, sign in DIRECTIONS.items():
        table[f"{name}_kw"] = np.floor(found.low_mw[found.sign == sign] * KW_PER_MW * 100) / 100
    by_direction = (
        details[found.sign == sign].reset_index(drop=True).add_prefix(f"{name}_") for name, sign in DIRECTIONS.items()
    )
    return pd.concat([table, *by_direction], axis=1)


class _Search:
    """Lowers capacities until they hold in all hours of one period and future."""

    def __init__(self, trials: Trials, found: _Brackets, at: int) -> None:
        self._trials, self._found, self._at = trials, found, at
        self._estimator, self._limits = Estimator(trials), [*trials.planned.limits, NO_SOLUTION]
        self._hours: dict[int, list[int]] = {}
        """By row: those in which it is bisected."""

    def lower(self, rows: np.ndarray) -> None:
        found, grid = self._found, self._trials.planned.grid
        unknown = rows[np.isinf(found.low_mw[rows])]
        voltage_pu = np.nan_to_num(self._trials.base.voltage_pu)
        # It starts in the hour of the bus's lowest voltage for load, and of its highest for generation.
        self._hours = {row: [int((found.sign[row] * voltage_pu[:, found.bus[row]]).argmin())] for row in rows.tolist()}
        self._bisect(unknown, np.array([0.01 * grid.buses[bus].voltage_kv ** 2 for bus in found.bus[unknown]]))
        pending = rows
        while len(pending := self._screen(pending)):
            self._bisect(pending, 0.95 * found.high_mw[pending])

    def _bisect(self, rows: np.ndarray, mw: np.ndarray) -> None:
        found = self._found
        found.low_mw[rows], bisected = 0.0, rows
        while len(rows):
            hours = [self._hours[row] for row in rows.tolist()]
            counts = [len(each) for each in hours]
            tried = np.repeat(rows, counts)
            fails = np.isin(rows, tried[self._try(tried, np.repeat(mw, counts), np.concatenate(hours)).max(axis=1) > 0])
            found.low_mw[rows[~fails]] = mw[~fails]
            low, high = found.low_mw[rows], found.high_mw[rows]
            between = np.sqrt(low * np.minimum(high, 4 * low))
            mw = np.where(np.isinf(high), 4 * low, np.where(low > 0, between, high / 2))
            found.low_mw[rows[low >= MOST_MW]] = np.inf
            goes_on = (high > low * (1 + PRECISION)) & (high > LEAST_MW) & (low < MOST_MW)
            rows, mw = rows[goes_on], mw[goes_on]
        self._drop_dust(bisected)

    def _screen(self, rows: np.ndarray) -> np.ndarray:
        """Try each capacity in every hour in which it may fail. Returns the rows that do."""
        found, failed = self._found, [rows[:0]]
        rows = rows[(found.low_mw[rows] > 0) & np.isfinite(found.low_mw[rows])]
        size = max(
            min(BATCH_VALUES // len(self._trials.planned.grid.buses), 10 * BATCH_VALUES // len(self._estimator.hours)),
            1,
        )
        for start in range(0, len(rows), size):
            failed.append(self._screen_batch(rows[start : start + size]))
        return np.concatenate(failed)

    def _screen_batch(self, rows: np.ndarray) -> np.ndarray:
        estimates = self._estimates(rows)
        count = min(FIRST_HOURS, estimates.shape[2])
        first = np.argpartition(-estimates, count - 1, axis=2)[:, :, :count]
        is_first = np.zeros((len(rows), estimates.shape[2]), dtype=bool)
        is_first[np.arange(len(rows))[:, None, None], first] = True
        solved = np.full(estimates.shape, -np.inf, dtype=np.float32)
        fails = self._solve_marked(rows, is_first, solved)
        with np.errstate(invalid="ignore"):  # an estimate may be infinite
            error = np.take_along_axis(solved, first, 2) - np.take_along_axis(estimates, first, 2)
            known = np.isfinite(estimates)
            span = estimates.max(axis=2, where=known, initial=-np.inf) - estimates.min(
                axis=2, where=known, initial=np.inf
            )
            margin = ERROR_FACTOR * error.max(axis=2, where=np.isfinite(error), initial=0.0) + RANGE_SHARE * span.clip(
                0.0, 1.0
            )
            is_doubtful = (estimates + margin[:, :, None] > 0).any(axis=1) & ~is_first
        # The worst go first, since one failure makes the rest needless.
        worst, count = estimates.max(axis=1), 4 * FIRST_HOURS
        while (is_doubtful := is_doubtful & ~fails[:, None]).any():
            is_next = is_doubtful.copy()
            for at in np.flatnonzero(is_doubtful.sum(axis=1) > count):
                hours = np.flatnonzero(is_doubtful[at])
                is_next[at, hours[np.argpartition(-worst[at, hours], count)[count:]]] = False
            fails |= self._solve_marked(rows, is_next, solved)
            is_doubtful, count = is_doubtful & ~is_next, 4 * count
        return np.asarray(rows[fails])

    def _estimates(self, rows: np.ndarray) -> np.ndarray:
        """Rows by kinds of limit by the estimator's hours."""
        found = self._found
        buses, hours = found.bus[rows], found.hour[rows]
        changes = self._trials.changes(buses, found.sign[rows] * found.low_mw[rows], hours)
        return np.array([self._estimator.excess(*each) for each in zip(buses, hours, *changes, strict=True)])

    def _solve_marked(self, rows: np.ndarray, is_marked: np.ndarray, solved: np.ndarray) -> np.ndarray:
        """Fill `solved` in the marked hours of each row, and mark the rows that fail. Their worst hours are kept."""
        at, column = np.nonzero(is_marked)
        hours = self._estimator.hours[column]
        solved[at, :, column] = excess = self._try(rows[at], self._found.low_mw[rows[at]], hours)
        worst, fails = excess.max(axis=1), np.zeros(len(rows), dtype=bool)
        for each in np.unique(at[worst > 0]).tolist():
            own = np.flatnonzero((at == each) & (worst > 0))
            self._hours[rows[each]] += hours[own[np.argsort(-worst[own])[:2]]].tolist()
            fails[each] = True
        return fails

    def _try(self, rows: np.ndarray, mw: np.ndarray, hours: np.ndarray) -> np.ndarray:
        """The excess of each trial by kind of limit. The worst failure of each row becomes its upper bracket."""
        found = self._found
        excess, limit = self._trials.run(found.bus[rows], found.sign[rows] * mw, hours, self._estimator.kinds)
        worst = excess.max(axis=1)
        failures = np.flatnonzero(worst > 0)
        for row, at in {rows[at]: at for at in failures[np.argsort(worst[failures])]}.items():
            found.high_mw[row], found.slice[row], found.hour[row] = mw[at], self._at, hours[at]
            found.limit[row] = self._limits[limit[at]]
        return excess

    def _drop_dust(self, rows: np.ndarray) -> None:
        """A capacity of which even half takes a broken limit beyond what is allowed is only the rounding."""
        found, trials = self._found, self._trials
        rows = rows[(found.low_mw[rows] > 0) & np.isfinite(found.low_mw[rows]) & (trials.worst > 0).any()]
        half_mw = found.sign[rows] * found.low_mw[rows] / 2
        excess, limit = trials.run(found.bus[rows], half_mw, found.hour[rows], self._estimator.kinds)
        is_broken = np.append(trials.worst > trials.tolerated, False)  # the last stands for no solution
        found.low_mw[rows[(excess.max(axis=1) > -ROUNDING) & is_broken[limit]]] = 0.0
