"""Bus voltages, their limits and the cost of their deviation."""

import numpy as np

from stochplan.errors import InputError
from stochplan.inputs.horizon import horizon_years
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Limit
from stochplan.model.core.shapes import tangents
from stochplan.model.core.stage import Expr

VOLTAGE_COST = "voltage_regulation"
# Tangents this far apart understate a squared deviation by at most a quarter of its square: 6.25e-6.
DEVIATION_STEP_PU = 0.005


class Voltages:
    """`level[bus]` is the voltage magnitude, or its square where the formulation is linear in that.

    `within[bus]` is the level as far as it keeps its limits. It always lies from `low[bus]` to `high[bus]`, so
    envelopes are written in it, and then hold for a plan that breaks a limit too.
    """

    def __init__(self, model: Builder, squared: bool) -> None:
        self.exponent = 2 if squared else 1
        self.level: list[Expr] = []
        self.within: list[Expr] = []
        self.low, self.high = np.zeros((2, len(model.grid.buses)))
        table, stage = model.case.grid, model.operation
        fixed = {source.bus: model.source_pu[:, at] for at, source in enumerate(model.grid.sources)}
        for index, bus in enumerate(model.grid.buses):
            if index in fixed:
                levels = fixed[index] ** self.exponent
                self.low[index], self.high[index] = levels.min(), levels.max()
                self.within.append(
                    model.profile("source_voltage_squared" if squared else "source_voltage_pu", levels).steps
                )
                self.level.append(self.within[-1])
            else:
                low, high = Limit("min_voltage", bus.name), Limit("max_voltage", bus.name)
                self.high[index] = (table.max_voltage_pu - model.margin(high)) ** self.exponent
                self.low[index] = min((table.min_voltage_pu + model.margin(low)) ** self.exponent, self.high[index])
                self.within.append(stage.variable(self.low[index], self.high[index]))
                self.level.append(self.within[-1] + model.slack(high, "voltage") - model.slack(low, "voltage"))
            model.record("voltage_squared" if squared else "voltage_pu", bus.name, self.level[index])

    def ends(self, bus: int) -> tuple[float, float]:
        return float(self.low[bus]), float(self.high[bus])

    def narrow(self, bus: int, low: float, high: float) -> None:
        """Take note of a range that the bus's level keeps in every plan that keeps the limits."""
        self.low[bus], self.high[bus] = np.clip([low, high], *self.ends(bus))

    def price_deviation(self, model: Builder) -> None:
        table = model.case.grid
        reference, exponent, step = table.reference_voltage_pu, self.exponent, DEVIATION_STEP_PU / model.fineness
        if not table.min_voltage_pu <= reference <= table.max_voltage_pu:
            raise InputError("grid.reference_voltage_pu: must lie between min_voltage_pu and max_voltage_pu.")

        def deviation(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            voltage_pu = level ** (1 / exponent)
            return (voltage_pu - reference) ** 2, 2 * (voltage_pu - reference) * voltage_pu / (exponent * level)

        def points(end_pu: float, sign: int) -> np.ndarray:
            count = model.fineness * max(1, int(np.ceil(abs(end_pu - reference) / DEVIATION_STEP_PU - 1e-9)))
            return np.asarray((reference + sign * step * np.arange(1, count + 1)) ** exponent)

        up, down = points(table.max_voltage_pu, 1), points(table.min_voltage_pu, -1)
        sources = [source.bus for source in model.grid.sources]
        for index, level in enumerate(self.level):
            if index in sources:
                source_pu = model.source_pu[:, sources.index(index)]
                squared = model.profile("source_deviation_pu2", (source_pu - reference) ** 2).steps
            else:
                argument, squared = tangents(model.operation, deviation, reference**exponent, up, down)
                model.operation.equal(argument, level)
            model.operation.cost(VOLTAGE_COST, squared * deviation_price(model))


def deviation_price(model: Builder) -> float:
    """The cost of one squared p.u. of deviation at one bus for an hour."""
    return model.case.grid.voltage_cost_per_pu2 / HOURS_PER_YEAR / horizon_years(model.case.economics)
