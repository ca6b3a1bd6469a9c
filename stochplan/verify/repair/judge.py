"""One slice of a plan as AC sees it: whether a dispatch holds, and the rows that would make it."""

from dataclasses import dataclass

import numpy as np

from stochplan.assess.ac.replay import PlannedGrid, Replayed
from stochplan.model.components.assets.storage import in_both_directions
from stochplan.model.components.existing import CURTAILED, UNSERVED_LOAD
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Operation
from stochplan.model.formulations.taps import TAP_STEP
from stochplan.verify.repair.samples import Row

# Rows are in per cent, which keeps their entries away from the solver's tolerances.
ROW_SCALE = 100.0
# A step gets rows for at most so many limits at a time: those that fail, and then those that nearly do.
MOST_ROWS = 6
NEAR_TOLERANCES = 2.0
# A repair aims at this share of a tolerance, less this much, which leaves the rest for its own error.
USED_TOLERANCE, LEAST_ROOM = 0.9, 2e-6
IDLE_KW, STEP_SHARE = 1e-3, 2e-4
MOST_VALUES = 400_000


@dataclass(frozen=True)
class Judged:
    """Arrays have a row for each sample, and `replayed` one for each of their steps."""

    replayed: Replayed
    penalty: np.ndarray
    """For the limits that AC breaks beyond their tolerance."""
    wastes_energy: np.ndarray
    """Whether a battery charges and discharges at once."""

    @property
    def fails(self) -> np.ndarray:
        return np.asarray((self.penalty > 0) | self.wastes_energy)


class Judge:
    """Dispatches are samples by steps by records. It holds nothing of Pyomo, so it can go to other ranks."""

    def __init__(self, model: Builder, operation: Operation, at: int) -> None:
        self._grid, self._at = PlannedGrid(model, operation, int(operation.horizon.node[at])), at
        self._records, self._steps = list(model.records), model.operation.size
        self.soft_price = 10 * model.violation_price("voltage") / ROW_SCALE
        self._banks = [
            (self._records.index(("capacitor_kvar", each.location)), each.unit_kvar) for each in model.switched_banks
        ]
        steered = {(f"{each.asset}_{unit}", each.location) for each in model.injections for unit in ("kw", "kvar")}
        is_used = operation.values[at].any(axis=0)
        self._steered = np.array(
            [
                column
                for column, record in enumerate(self._records)
                if record in steered and (is_used[column] or record[0].startswith((UNSERVED_LOAD, CURTAILED)))
            ],
            dtype=int,
        )
        """The records of power that the dispatch can move. A site that is idle all year is taken to be empty."""
        total_mw = sum(np.abs(each.power_mva).sum() * each.profile.highest for each in model.fixed_power)
        self._step_kw = max(STEP_SHARE * total_mw * KW_PER_MW, 0.01)

    def judge(self, samples: np.ndarray, dispatches: np.ndarray) -> Judged:
        replayed = self._grid.replay(self._at, self._hours(samples), dispatches.reshape(-1, len(self._records)))
        penalty = self._grid.penalties(replayed.excess).reshape(len(samples), -1).sum(axis=1)
        return Judged(replayed, penalty, np.asarray(in_both_directions(self._records, dispatches).any(axis=1)))

    def rows(self, samples: np.ndarray, dispatches: np.ndarray) -> list[list[Row]]:
        """For each sample: rows that keep its whole steps as they are, and AC's tangents to the limits that fail.

        Where tangents of their own would take long, the hours share those of the hour in which each limit is worst.
        """
        rows = [self._whole_steps(dispatch) for dispatch in dispatches]
        hours, values = self._hours(samples), dispatches.reshape(-1, len(self._records)).astype(float)
        replayed, tolerance = self._grid.replay(self._at, hours, values), self._grid.tolerance
        beyond = np.nan_to_num(replayed.excess, nan=-1.0) - (USED_TOLERANCE * tolerance - LEAST_ROOM)
        failing = np.flatnonzero((replayed.excess > tolerance).any(axis=1) & bool(len(self._steered))).tolist()
        wanted = [(step, limit) for step in failing for limit in self._worst_limits(beyond[step])]
        is_cheap = len(failing) * len(self._steered) * len(self._grid.grid.buses) <= MOST_VALUES
        worst = beyond.argmax(axis=0)
        donors = np.array([step if is_cheap else worst[limit] for step, limit in wanted], dtype=int)
        used, size = np.unique(donors), max(MOST_VALUES // len(self._grid.grid.buses) // max(len(self._steered), 1), 1)
        for some in (used[start : start + size] for start in range(0, len(used), size)):
            slopes = self._slopes(hours[some], values[some], replayed.positions[some], replayed.excess[some])
            for at in np.flatnonzero(np.isin(donors, some)).tolist():
                step, limit = wanted[at]
                weights = ROW_SCALE * slopes[np.searchsorted(some, donors[at]), :, limit]
                upper = float(weights @ values[step, self._steered] - ROW_SCALE * beyond[step, limit])
                columns = step % self._steps * len(self._records) + self._steered
                rows[step // self._steps].append(Row(columns, weights, -np.inf, upper, is_soft=True))
        return rows

    def _hours(self, samples: np.ndarray) -> np.ndarray:
        return (samples[:, None] * self._steps + np.arange(self._steps)).ravel()

    def _slopes(self, hours: np.ndarray, values: np.ndarray, positions: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Hours by steered records by limits: what a kW more adds to the excess, with the taps where they are."""
        count = len(self._steered)
        moved = np.repeat(values, count, axis=0)
        moved[np.arange(len(moved)), np.tile(self._steered, len(hours))] += self._step_kw
        replayed = self._grid.replay(self._at, np.repeat(hours, count), moved, np.repeat(positions, count, axis=0))
        return np.nan_to_num(replayed.excess.reshape(len(hours), count, -1) - excess[:, None]) / self._step_kw

    def _worst_limits(self, beyond: np.ndarray) -> list[int]:
        in_tolerances = beyond / np.maximum(self._grid.tolerance, np.where(self._grid.is_voltage, 1e-4, 1e-3))
        worst = np.argsort(-in_tolerances, kind="stable")[:MOST_ROWS]
        return list(worst[in_tolerances[worst] > -NEAR_TOLERANCES].tolist())

    def _whole_steps(self, dispatch: np.ndarray) -> list[Row]:
        """Capacitors stay at their nearest units, chosen taps at their steps, and batteries in their direction."""
        rows, size = [], len(self._records)

        def hold(step: int, columns: list[int], lower: float, upper: float) -> None:
            rows.append(Row(step * size + np.array(columns), np.ones(len(columns)), lower, upper))

        for column, unit_kvar in self._banks:
            for step, kvar in enumerate((np.round(dispatch[:, column] / unit_kvar) * unit_kvar).tolist()):
                hold(step, [column], kvar, kvar)
        for column, (quantity, location) in enumerate(self._records):
            if quantity == TAP_STEP:
                for step in np.flatnonzero(dispatch[:, column]).tolist():
                    hold(step, [column], float(dispatch[step, column]), float(dispatch[step, column]))
            elif quantity == "storage_charge_kw":
                net = self._records.index(("storage_kw", location))
                for step in np.flatnonzero(np.abs(dispatch[:, [column, net]]).max(axis=1) > IDLE_KW).tolist():
                    hold(step, [column] if dispatch[step, net] > 0 else [column, net], -np.inf, 0.0)
        return rows
