"""The voltages and loadings that the model itself gives a dispatch, also in the parts that it folds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochplan.assess.ac.power import BusPower, planned_grid
from stochplan.grid.network import Grid
from stochplan.inputs.time_axis import BATCH_VALUES, hour_batches
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Operation
from stochplan.model.reduction.flows import WholeGrid
from stochplan.parallel.workers import Workers


class ModelledGrid:
    """A plan's grid in one period. A level is the power flow's own measure of voltage, which may be its square."""

    def __init__(self, model: Builder, grid: Grid) -> None:
        self.power, self.exponent = BusPower(model), 1 if model.case.grid.power_flow == "sensitivity" else 2
        quantity = "voltage_squared" if self.exponent == 2 else "voltage_pu"
        self._columns = np.array([at for at, (name, _) in enumerate(model.records) if name == quantity])
        self._kept = model.folding.fold.kept if model.folding else np.arange(len(grid.buses))
        self.whole = WholeGrid(model, grid, model.folding.typical_level) if model.folding else None

    def recorded_levels(self, values: np.ndarray, buses: list[int]) -> np.ndarray:
        """Hours by these buses, none of which is folded. `values` are a dispatch's records, by hour."""
        return values[:, self._columns[np.searchsorted(self._kept, buses)]]

    def state(self, at: int, hours: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels, and the loading of each bus's branch, as hours by buses. Without a fold the loadings are 0."""
        recorded = values[:, self._columns].astype(float)
        if self.whole is None:
            return recorded, 0 * recorded
        net_load_mva = self.whole.net_load_mva(at, hours) - self.power.dispatched_mva(at, hours, values).T
        if (capacitors_mvar := self.power.capacitors_mvar(values, in_whole_units=False)) is not None:
            net_load_mva -= 1j * capacitors_mvar.T
        middle_mva = self.whole.flows(net_load_mva)[0]
        levels = self.whole.radial.levels(middle_mva, self._kept, recorded.T)
        return levels.T, self.whole.loading(middle_mva, levels).T


@dataclass(frozen=True)
class ModelledRanges:
    lowest_pu: np.ndarray
    """Slices by buses, as are the next two."""
    highest_pu: np.ndarray
    peak_loading: np.ndarray
    """Of the branch that feeds the bus, where the grid is folded."""
    hourly_lowest_pu: np.ndarray
    """Slices by hours, as are the next two."""
    hourly_highest_pu: np.ndarray
    hourly_peak_loading: np.ndarray


def modelled_ranges(model: Builder, operation: Operation, workers: Workers) -> ModelledRanges:
    slices, count, operated = len(operation.values), len(model.grid.buses), np.arange(len(operation.hours))
    by_bus, by_hour = np.zeros((3, slices, count)), np.zeros((3, slices, len(operation.hours)))
    batches = hour_batches(operated, count, BATCH_VALUES) if model.folding else [operated]
    for at, node in enumerate(operation.horizon.node.tolist()):
        grid = ModelledGrid(model, planned_grid(model, operation, node))
        buses, hours = zip(*workers.share_out(_highest, batches, grid, at, operation.values[at]), strict=True)
        by_bus[:, at], by_hour[:, at, operated] = np.max(buses, axis=0), np.hstack(hours)
    for each in (by_bus, by_hour):
        each[0] *= -1
        each[:2] = np.maximum(each[:2], 0.0) ** (1 / grid.exponent)
    return ModelledRanges(*by_bus, *by_hour)


def _highest(
    workers: Workers, batches: Sequence[np.ndarray], grid: ModelledGrid, at: int, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the negated levels, the levels and the loadings: by bus, and by hour."""
    by_bus, by_hour = np.array(-np.inf), []
    for hours in batches:
        workers.check_stop()
        levels, loading = grid.state(at, hours, values[hours])
        by_bus = np.maximum(by_bus, [-levels.min(axis=0), levels.max(axis=0), loading.max(axis=0)])
        by_hour.append([-levels.min(axis=1), levels.max(axis=1), loading.max(axis=1)])
    return by_bus, np.hstack(by_hour)
