"""Bus voltages, their limits and the cost of their deviation."""

from functools import partial

import numpy as np

from stochplan.errors import InputError
from stochplan.model.builder import Builder
from stochplan.model.declarations import Limit
from stochplan.model.economics import horizon_years
from stochplan.model.program import HOURS_PER_YEAR
from stochplan.model.shapes import secants
from stochplan.model.stage import Expr

# Secants this far apart overstate a squared deviation by at most a quarter of its square: 6.25e-6.
DEVIATION_STEP_PU = 0.005


class Voltages:
    """`level[bus]` is the voltage magnitude, or its square where the formulation is linear in that."""

    def __init__(self, model: Builder, squared: bool) -> None:
        self.exponent = 2 if squared else 1
        self.level: list[Expr] = []
        self.over: dict[int, np.ndarray] = {}
        self.under: dict[int, np.ndarray] = {}
        self.ceiling: dict[int, float] = {}
        self.floor: dict[int, float] = {}
        self.swell: dict[int, Expr] = {}
        """Behind a changer that moves: how far a bus's real voltage may lie above its `level`."""
        self._model, table, stage = model, model.case.grid, model.operation
        fixed = {source.bus: model.source_pu[:, at] for at, source in enumerate(model.grid.sources)}
        for index, bus in enumerate(model.grid.buses):
            if index in fixed:
                name = "source_voltage_squared" if squared else "source_voltage_pu"
                self.level.append(model.profile(name, fixed[index] ** self.exponent).steps)
            else:
                low, high = Limit("min_voltage", bus.name), Limit("max_voltage", bus.name)
                self.ceiling[index] = ceiling = (table.max_voltage_pu - model.margin(high)) ** self.exponent
                self.floor[index] = min((table.min_voltage_pu + model.margin(low)) ** self.exponent, ceiling)
                self.over[index] = model.slack(high, "voltage")
                within = stage.variable(self.floor[index], ceiling)
                self.under[index] = model.slack(low, "voltage")
                self.level.append(within + self.over[index] - self.under[index])
                self._gauge("min_voltage", index, self.level[index])
                self._gauge("max_voltage", index, self.level[index])
            model.record("voltage_squared" if squared else "voltage_pu", bus.name, self.level[index])

    def keep_below_ceiling(self, bus: int, level: Expr) -> None:
        """The upper limit, for a level that is never below the bus's own."""
        level = level + self.swell.get(bus, 0.0)
        self._model.operation.at_most(level, self.ceiling[bus] + self.over[bus])
        self._gauge("max_voltage", bus, level)

    def keep_in_hand(self, bus: int, sag: Expr, swell: Expr) -> None:
        """Both limits, for a real voltage that may lie `sag` below the bus's level and `swell` above it."""
        self.swell[bus] = swell
        self.keep_below_ceiling(bus, self.level[bus])
        self._model.operation.at_most(self.floor[bus] - self.under[bus], self.level[bus] - sag)
        self._gauge("min_voltage", bus, self.level[bus] - sag)

    def _gauge(self, kind: str, bus: int, level: Expr) -> None:
        self._model.gauge(Limit(kind, self._model.grid.buses[bus].name), partial(_magnitude_pu, self.exponent), level)

    def price_deviation(self, model: Builder, lossless: list[Expr] | None) -> None:
        """Where losses could be invented to lower a voltage, its excess is priced on the `lossless` level."""
        table, money = model.case.grid, model.case.economics
        reference = table.reference_voltage_pu
        if not table.min_voltage_pu <= reference <= table.max_voltage_pu:
            raise InputError("grid.reference_voltage_pu: must lie between min_voltage_pu and max_voltage_pu.")
        price = table.voltage_cost_per_pu2 / HOURS_PER_YEAR / horizon_years(money)

        def deviation(level: np.ndarray) -> np.ndarray:
            return (level ** (1 / self.exponent) - reference) ** 2

        def points(end_pu: float, sign: int) -> np.ndarray:
            count = max(1, int(np.ceil(abs(end_pu - reference) / DEVIATION_STEP_PU - 1e-9)))
            return (reference + sign * DEVIATION_STEP_PU * np.arange(1, count + 1)) ** self.exponent

        up, down, centre = points(table.max_voltage_pu, 1), points(table.min_voltage_pu, -1), reference**self.exponent
        for index, level in enumerate(self.level):
            if index in self.ceiling and lossless:
                above, over = secants(model.operation, deviation, centre, up, up[:0])
                below, under = secants(model.operation, deviation, centre, down[:0], down)
                model.operation.at_most(lossless[index], above)
                model.operation.at_most(below, level)
                squared = over + under
            elif index in self.ceiling:
                argument, squared = secants(model.operation, deviation, centre, up, down)
                model.operation.equal(argument, level)
            else:
                source_pu = model.source_pu[:, [source.bus for source in model.grid.sources].index(index)]
                squared = model.profile("source_deviation_pu2", (source_pu - reference) ** 2).steps
            model.operation.cost("voltage_regulation", squared * price)


def _magnitude_pu(exponent: int, level: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(level, 0.0) ** (1 / exponent))
