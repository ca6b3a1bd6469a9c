"""AC power flows of one period and future, with more load or generation at one bus."""

import copy
from dataclasses import dataclass, fields, replace

import numpy as np

from stochplan.assess.ac.extremes import BATCH_VALUES
from stochplan.assess.ac.replay import PlannedGrid
from stochplan.grid.ac.power_flow import Loading
from stochplan.grid.ac.taps import with_taps
from stochplan.model.components.existing import UNSERVED_LOAD
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Operation
from stochplan.parallel.stop import Stop

# A voltage this far outside its limit weighs as much as a flow of twice its rating.
VOLTAGE_SCALE_PU = 0.05
# A weighted excess may grow by this much, for the power flow's rounding.
ROUNDING = 1e-5
# One that grows by less than this does not depend on the new power.
NO_GROWTH = ROUNDING / 4


@dataclass(frozen=True)
class States:
    """Each array has a row for each power flow."""

    excess: np.ndarray
    """By limit: how far it is broken, in p.u. for a voltage and as a share of a rating."""
    voltage_pu: np.ndarray
    """By bus."""
    flows_pu: np.ndarray
    """Complex, by limit on a rating."""
    positions: np.ndarray
    """By moving tap."""


class Trials:
    """A trial adds some MW, drawn or fed in, at one bus in one hour. Load that the dispatch would shed is served."""

    def __init__(self, model: Builder, operation: Operation, at: int, mvar_per_mw: float, stop: Stop) -> None:
        self._operation, self._at, self._mvar_per_mw, self._stop = operation, at, mvar_per_mw, stop
        self.table, self.planned = model.case.grid, PlannedGrid(model, operation, int(operation.horizon.node[at]))
        self.weight = np.where(self.planned.is_voltage, 1 / VOLTAGE_SCALE_PU, 1.0)
        self._batch = max(BATCH_VALUES // len(model.grid.buses), 1)
        self._is_served = np.array([not name.startswith(UNSERVED_LOAD) for name, _ in operation.records])
        hours = np.arange(len(operation.hours))
        parts = [self._solve(0 * hours[span], 0.0 * hours[span], hours[span], 0.0) for span in self._spans(len(hours))]
        self.base = States(*(np.vstack([getattr(part, each.name) for part in parts]) for each in fields(States)))
        """Every hour with nothing added."""
        self.worst = np.nan_to_num(self.base.excess, nan=-np.inf).max(axis=0)
        """By limit: its highest excess with nothing added."""
        self.tolerated = np.zeros(len(self.weight), dtype=np.float32)
        """By limit: an excess that is allowed in every hour. One that an hour has already is allowed there too."""

    def allowed(self, hours: np.ndarray | slice) -> np.ndarray:
        """The excess that each limit may have, as hours by limits."""
        return np.asarray(np.maximum(self.base.excess[hours], self.tolerated))

    def run(
        self, bus: np.ndarray, added_mw: np.ndarray, hours: np.ndarray, kinds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """By trial: the worst weighted excess over what is allowed for each kind of limit, and the worst limit.

        `kinds` marks the limits of each kind. Only those count that the trial comes nearer to.
        A trial without a solution has an infinite excess, at a limit that is
        one past the last.
        """
        worst, limit = np.zeros((len(hours), len(kinds))), np.zeros(len(hours), dtype=int)
        for span in self._spans(len(hours)):
            allowed = self.allowed(hours[span])
            excess = self._solve(bus[span], added_mw[span], hours[span], allowed).excess
            over = np.nan_to_num((excess - allowed) * self.weight) - ROUNDING
            over[(excess - self.base.excess[hours[span]]) * self.weight <= NO_GROWTH] = -np.inf
            has_failed = np.isnan(excess + allowed).any(axis=1)
            over = np.column_stack([over, np.where(has_failed, np.inf, -np.inf)])
            worst[span] = np.column_stack([over[:, np.append(kind, True)].max(axis=1) for kind in kinds])
            limit[span] = over.argmax(axis=1)
        return worst, limit

    def changes(self, bus: np.ndarray, added_mw: np.ndarray, hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By trial: what it does to each bus's voltage and to each rated flow, if the taps stay where they are."""
        planned, loading = self.planned, self._loading(bus, added_mw, hours)
        voltage_pu, flows_pu = -self.base.voltage_pu[hours], -self.base.flows_pu[hours]
        for setting in np.unique(self.base.positions[hours], axis=0):
            rows = np.flatnonzero((self.base.positions[hours] == setting).all(axis=1))
            held = copy.copy(planned)
            held.grid, held.controls = with_taps(planned.grid, planned.controls, setting), []
            replayed = held.solve(loading[rows])
            voltage_pu[rows] += np.abs(replayed.solved.voltage_pu)
            flows_pu[rows] += replayed.flows_pu
        return voltage_pu, flows_pu

    def _spans(self, count: int) -> list[slice]:
        return [slice(start, start + self._batch) for start in range(0, count, self._batch)]

    def _loading(self, bus: np.ndarray, added_mw: np.ndarray, hours: np.ndarray) -> Loading:
        self._stop.check()
        values = self._operation.values[self._at, hours] * self._is_served
        loading = self.planned.modelled.power.loading(self._at, hours, values)
        injection_mva = loading.injection_mva.copy()
        # Generation below a power factor of 1 draws reactive power, as grid codes ask.
        injection_mva[np.arange(len(hours)), bus] -= added_mw + 1j * np.abs(added_mw) * self._mvar_per_mw
        return replace(loading, injection_mva=injection_mva)

    def _solve(self, bus: np.ndarray, added_mw: np.ndarray, hours: np.ndarray, allowed: np.ndarray | float) -> States:
        loading, controls = self._loading(bus, added_mw, hours), self.planned.controls
        states = self._states(loading, None)
        if self.table.taps == "dispatched" and controls:
            # An operator also raises the voltage to lower a current.
            allowed = np.broadcast_to(allowed, states.excess.shape)
            worst = self._weighted(states.excess - allowed)
            if len(rows := np.flatnonzero(worst > 0)):
                raised = self._states(loading[rows], np.full(len(controls), self.table.max_voltage_pu))
                is_better = self._weighted(raised.excess - allowed[rows]) < worst[rows]
                for each in fields(States):
                    getattr(states, each.name)[rows[is_better]] = getattr(raised, each.name)[is_better]
        return states

    def _states(self, loading: Loading, target_pu: np.ndarray | None) -> States:
        replayed = self.planned.solve(loading, target_pu)
        excess, voltage_pu = replayed.excess.astype(np.float32), np.abs(replayed.solved.voltage_pu).astype(np.float32)
        return States(excess, voltage_pu, replayed.flows_pu.astype(np.complex64), replayed.positions)

    def _weighted(self, excess: np.ndarray) -> np.ndarray:
        return np.asarray(np.nan_to_num(excess * self.weight, nan=np.inf).max(axis=1, initial=-np.inf))
