"""Hours of a dispatch in the AC power flow, on the grid as planned and with its taps at whole steps."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from stochplan.assess.ac.modelled import ModelledGrid
from stochplan.assess.ac.power import planned_grid
from stochplan.grid.ac.power_flow import AcResult, Loading
from stochplan.grid.ac.taps import solve_with_taps, tap_controls
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Limit, Operation
from stochplan.model.formulations.taps import TAP_STEP

# What single-precision records can add to an excess.
ROUNDING = 1e-7
# An hour without a power flow is priced as a squared voltage that is out by this much.
COLLAPSE_PU = 0.5


@dataclass(frozen=True)
class Replayed:
    """Arrays have a row for each hour."""

    solved: AcResult
    positions: np.ndarray
    """By control: an index into its changer's `turns`."""
    flows_pu: np.ndarray
    """By limit on a rating: the complex flow, whose magnitude is about what the rating limits."""
    excess: np.ndarray
    """By limit: how far it is broken, or kept if negative. In p.u. for a voltage, and as a share of a rating."""


class PlannedGrid:
    """A plan's grid in one period, with its moving taps and its limits. It can go to other ranks."""

    def __init__(self, model: Builder, operation: Operation, node: int) -> None:
        self._table, self._tap_models, self._records = model.case.grid, model.tap_models, list(model.records)
        grid = planned_grid(model, operation, node)
        moving = {
            index: changer
            for index, changer in model.changers.items()
            if changer.in_service is None or operation.planned(changer.by_node)[node] > 0.5
        }
        self.grid = grid.with_branches(
            {index: replace(grid.branches[index], tap=each.branch.tap) for index, each in moving.items()}
        )
        self.controls = tap_controls(self.grid, model.inputs.feeders, list(moving))
        self.target_pu = np.array([moving[each.branch].target_pu for each in self.controls])
        self.modelled = ModelledGrid(model, grid)
        self._starts = np.array([branch.from_bus for branch in grid.branches], dtype=int)
        self._fed = np.flatnonzero(model.inputs.feeders.parent >= 0)
        self._ratings = {
            "current": _finite((each.name, each.rating_pu) for each in grid.branches),
            "protection": _finite((each.name, each.protection_pu) for each in grid.branches),
            "node": _finite((each.name, each.rating_mva) for each in grid.buses),
            "substation": _finite((grid.buses[each.bus].name, each.rating_mva) for each in grid.sources),
        }
        self.limits = [
            Limit(kind, grid.buses[bus].name) for kind in ("min_voltage", "max_voltage") for bus in self._fed
        ]
        self.limits += [Limit(kind, name) for kind, rated in self._ratings.items() for name, _ in rated.values()]
        self.column = {limit: at for at, limit in enumerate(self.limits)}
        self.is_voltage = np.arange(len(self.limits)) < 2 * len(self._fed)
        self.ratings_mva = np.array(
            [np.nan] * 2 * len(self._fed) + [rating for rated in self._ratings.values() for _, rating in rated.values()]
        )
        self.tolerance = np.array([model.tolerance(limit) for limit in self.limits]) + ROUNDING
        per_level, per_mva = model.violation_price("voltage"), model.violation_price("power")
        self._prices = np.where(self.is_voltage, self.modelled.exponent * per_level, per_mva * self.ratings_mva)
        self._collapse_price = COLLAPSE_PU * per_level

    def penalties(self, excess: np.ndarray) -> np.ndarray:
        """By hour: the price of the limits that are broken beyond their tolerance, or of having no power flow."""
        priced = np.where(excess > self.tolerance, excess, 0.0) @ self._prices
        return np.where(np.isnan(excess).any(axis=1), self._collapse_price, priced)

    def solve(self, loading: Loading, target_pu: np.ndarray | None = None, steps: np.ndarray | None = None) -> Replayed:
        """Taps go to `steps` or `target_pu` (hours by controls), or else to their own targets.

        Dispatched ones keep the limits first.
        """
        table = self._table
        band_pu = (table.min_voltage_pu, table.max_voltage_pu) if table.taps == "dispatched" else None
        target_pu = self.target_pu if target_pu is None else target_pu
        solved, positions = solve_with_taps(self.grid, loading, self.controls, target_pu, band_pu, steps)
        voltage_pu = np.abs(solved.voltage_pu)
        net_load_mva = loading.net_load_mva(voltage_pu)
        with np.errstate(invalid="ignore"):  # an hour without a solution is NaN
            current_pu = solved.power_mva / voltage_pu[:, self._starts]
        phasors = {
            "current": current_pu,
            "protection": current_pu,
            "node": net_load_mva,
            "substation": solved.source_mva,
        }
        flows = {
            "current": solved.current_pu,
            "protection": solved.current_pu,
            "node": np.abs(net_load_mva),
            "substation": np.abs(solved.source_mva),
        }
        loaded, flows_pu = (
            np.hstack([each[kind][:, list(rated)] for kind, rated in self._ratings.items()])
            for each in (flows, phasors)
        )
        fed_pu = voltage_pu[:, self._fed]
        excess = [
            table.min_voltage_pu - fed_pu,
            fed_pu - table.max_voltage_pu,
            loaded / self.ratings_mva[~self.is_voltage] - 1,
        ]
        return Replayed(solved, positions, flows_pu, np.hstack(excess))

    def replay(self, at: int, hours: np.ndarray, values: np.ndarray, steps: np.ndarray | None = None) -> Replayed:
        """A dispatch in these hours of a slice. `values` are its records, by hour. `steps` hold the taps."""
        target_pu = None
        if self.controls and self._table.taps == "dispatched":
            levels = self.modelled.recorded_levels(values, [each.bus for each in self.controls])
            target_pu = np.where(levels > 0, np.abs(levels) ** (1 / self.modelled.exponent), self.target_pu)
            columns = [self._records.index((TAP_STEP, self.grid.branches[each.branch].name)) for each in self.controls]
            steps = values[:, columns].round().astype(int) - 1 if steps is None else steps
        return self.solve(self.modelled.power.loading(at, hours, values), target_pu, steps)

    def model_voltages_pu(self, at: int, hours: np.ndarray, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The model's voltages, as hours by buses, with each relaxed tap moved to a whole step."""
        levels = self.modelled.state(at, hours, values)[0]
        column = {record: index for index, record in enumerate(self._records)}
        moving = {control.branch: number for number, control in enumerate(self.controls)}
        changes: list[np.ndarray] = []
        for law in self._tap_models:
            control, name = law.control, self.grid.branches[law.control.branch].name
            gain = law.gains[positions[:, moving[control.branch]]] if control.branch in moving else 1.0
            above = 0.0 if control.upstream is None else law.transfer * changes[control.upstream]
            base, boost = (values[:, column[quantity, name]] for quantity in ("tap_base", "tap_boost"))
            changes.append(gain * (base + above) - base - boost)
            levels[:, control.zone] += changes[-1][:, None]
        return np.asarray(np.maximum(levels, 0.0) ** (1 / self.modelled.exponent))


def _finite(ratings: Iterable[tuple[str, float]]) -> dict[int, tuple[str, float]]:
    return {index: each for index, each in enumerate(ratings) if np.isfinite(each[1])}
