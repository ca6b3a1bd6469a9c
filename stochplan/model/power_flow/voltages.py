"""Bus voltages, their limits and the cost of their deviation."""

import numpy as np

from stochplan.errors import InputError
from stochplan.model.builder import Builder
from stochplan.model.declarations import Limit
from stochplan.model.economics import annuity_factor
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
        self.ceiling: dict[int, float] = {}
        table, stage = model.case.grid, model.operation
        fixed = {source.bus: source.voltage_pu for source in model.grid.sources}
        for index, bus in enumerate(model.grid.buses):
            if index in fixed:
                self.level.append(np.full(stage.size, fixed[index] ** self.exponent))
            else:
                low, high = Limit("min_voltage", bus.name), Limit("max_voltage", bus.name)
                self.ceiling[index] = (table.max_voltage_pu - model.margin(high)) ** self.exponent
                floor = min((table.min_voltage_pu + model.margin(low)) ** self.exponent, self.ceiling[index])
                self.over[index] = model.slack(high, "voltage")
                self.level.append(
                    stage.variable(floor, self.ceiling[index]) + self.over[index] - model.slack(low, "voltage")
                )
            model.record("voltage_squared" if squared else "voltage_pu", bus.name, self.level[index])

    def price_deviation(self, model: Builder, lossless: list[Expr] | None) -> None:
        """Where losses could be invented to lower a voltage, its excess is priced on the `lossless` level."""
        table, money = model.case.grid, model.case.economics
        reference = table.reference_voltage_pu
        if not table.min_voltage_pu <= reference <= table.max_voltage_pu:
            raise InputError("grid.reference_voltage_pu: must lie between min_voltage_pu and max_voltage_pu.")
        price = (
            table.voltage_cost_per_pu2 / HOURS_PER_YEAR / annuity_factor(money.discount_rate, money.years_per_period)
        )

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
                squared = deviation(level)
            model.operation.cost("voltage_regulation", squared * price)
