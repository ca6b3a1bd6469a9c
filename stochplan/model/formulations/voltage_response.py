"""The power that goes with the squared voltage: that of ZIP loads, and of the admittances that a plan adds.

Each is a product with a variable. The optimistic model has an envelope around it, and the exact one the product.
"""

import numpy as np

from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import FixedPower, Shunt
from stochplan.model.core.shapes import product
from stochplan.model.core.stage import Expr
from stochplan.model.formulations.voltages import Voltages

# Each slope of a ZIP load's envelope takes a series for each profile and period.
MOST_SERIES = 100


def shunt_power(model: Builder, voltages: Voltages, shunt: Shunt) -> tuple[Expr, Expr]:
    """The active and reactive power that an admittance feeds in."""
    stage, (low, high), level = model.operation, voltages.ends(shunt.bus), voltages.within[shunt.bus]
    total: Expr = 0.0
    for amount, most in shunt.amounts:
        if shunt.is_planned and (model.adjustments.is_exact or model.feeders.parent[shunt.bus] < 0):
            total = total + amount * voltages.level[shunt.bus]
        elif shunt.is_slight:  # one column, and no rows
            total = total + low * amount + stage.variable(0.0, (high - low) * amount)
        else:
            total = total + product(stage, amount, most, level, low, high)
    return shunt.unit_mva.real * total, shunt.unit_mva.imag * total


def zip_response(model: Builder, voltages: Voltages) -> dict[int, tuple[Expr, Expr]]:
    """By bus: the active and reactive power that its loads draw beyond what they would at 1 p.u."""
    loads = [each for each in model.fixed_power if each.is_load]
    if not (model.case.load.impedance_share or model.case.load.current_share) or not loads:
        return {}
    envelope, response = _Envelope(model, loads), {}
    power_mva = np.array([each.power_mva for each in loads])
    for bus in np.flatnonzero(power_mva.any(axis=0)).tolist():
        change, (p, q) = _change(model, voltages, bus), (power_mva[:, bus].real, power_mva[:, bus].imag)
        more_mw, ratio = envelope.times(p, *change), float(p @ q / (p @ p or 1.0))
        response[bus] = more_mw, more_mw * ratio if np.allclose(q, ratio * p) else envelope.times(q, *change)
    return response


def _change(model: Builder, voltages: Voltages, bus: int) -> tuple[Expr, float, float]:
    """The share by which a load draws more than at 1 p.u., and its range. The root lies just above its chord."""
    table, (low, high) = model.case.load, voltages.ends(bus)
    low_pu, high_pu = low**0.5, high**0.5
    root = low_pu + (voltages.within[bus] - low) / (low_pu + high_pu)
    if bulge := (high_pu - low_pu) ** 2 / 4 / (low_pu + high_pu) * bool(table.current_share):
        root = root + model.operation.variable(0.0, bulge)
    share, least, most = (
        table.impedance_share * (level - 1) + table.current_share * (voltage_pu - 1)
        for level, voltage_pu in ((voltages.within[bus], root), (low, low_pu), (high, high_pu + bulge))
    )
    return model.operation.define(share), least, most


class _Envelope:
    """Bounds on the product of a sum of load profiles and a variable, by planes of a few fixed slopes.

    A plane is exact in an hour whose profiles have the plane's own values, and at either end of the variable's range.
    """

    def __init__(self, model: Builder, loads: list[FixedPower]) -> None:
        self._model, self._profiles = model, [each.profile for each in loads]
        gaps, kinds = 2 * model.fineness, sum(len(np.unique(each.growth)) for each in self._profiles)
        while gaps > 1 and (gaps - 1) * kinds > MOST_SERIES:
            gaps //= 2
        self._values = np.array([np.linspace(each.lowest, each.highest, gaps + 1) for each in self._profiles]).T
        """Planes by profiles, as is `_above`: how far each profile lies above that value."""
        self._above: list[list[Expr]] = []
        for number, values in enumerate(() if model.adjustments.is_exact else self._values):
            self._above.append([])
            for profile, value in zip(self._profiles, values.tolist(), strict=True):
                above = np.maximum(np.outer(profile.growth, profile.values) - value, 0.0)
                name = f"{profile.name} above {number}"
                self._above[-1].append(model.at_least(name, above) if number else profile.steps - value)

    def times(self, weights: np.ndarray, change: Expr, low: float, high: float) -> Expr:
        used, stage = np.flatnonzero(weights).tolist(), self._model.operation
        is_constant = all(self._profiles[at].lowest == self._profiles[at].highest for at in used)
        if self._model.adjustments.is_exact or is_constant:
            return sum(float(weights[at]) * self._profiles[at].steps for at in used) * change
        more = stage.variable(-np.inf)
        for number, (values, above) in enumerate(zip(self._values, self._above, strict=True)):
            surplus = sum(float(weights[at]) * (self._profiles[at].steps - float(values[at])) for at in used)
            # The terms of the surplus that are positive. The others make up the rest of it.
            rises = sum(
                abs(float(weights[at]))
                * (above[at] - float(weights[at] < 0) * (self._profiles[at].steps - float(values[at])))
                for at in used
            )
            on_plane = float(weights @ values) * change
            stage.at_most(on_plane + surplus * high - rises * (high - low), more)
            if number in (0, len(self._values) - 1):
                stage.at_most(more, on_plane + surplus * low + rises * (high - low))
        return more
