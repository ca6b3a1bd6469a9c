"""The power flow that the case asks for, on the whole grid or on its fold."""

from dataclasses import replace

from stochplan.grid.ac.taps import tap_controls
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Limit
from stochplan.model.core.stage import Expr
from stochplan.model.formulations.balance import Balance
from stochplan.model.formulations.network import Current, Network, limit_current
from stochplan.model.formulations.radial import add_radial_flow
from stochplan.model.formulations.sensitivity import add_sensitivity_flow
from stochplan.model.formulations.voltages import Voltages
from stochplan.model.reduction import folded_view


def add_power_flow(model: Builder, iron_losses_mw: Expr) -> Network:
    """`iron_losses_mw` is what the choice of transformers adds to the losses."""
    if model.folding is None:
        return _add_flow(model, iron_losses_mw)
    view, origins = folded_view(model), model.folding.fold.branches.tolist()
    network = _add_flow(view, iron_losses_mw)
    laws = {origins[law.control.branch]: law for law in view.tap_models}
    controls = tap_controls(model.grid, model.feeders, list(model.changers))
    model.tap_models = [replace(laws[control.branch], control=control) for control in controls]
    return replace(network, currents={origins[at]: each for at, each in network.currents.items() if origins[at] >= 0})


def _add_flow(model: Builder, iron_losses_mw: Expr) -> Network:
    is_radial = model.case.grid.power_flow != "sensitivity"
    voltages = Voltages(model, squared=is_radial)
    balance = Balance(model)
    network = (add_radial_flow if is_radial else add_sensitivity_flow)(model, balance, voltages)
    if model.case.grid.voltage_cost_per_pu2:
        voltages.price_deviation(model)
    for index, bus in enumerate(model.grid.buses):
        limit_current(
            model, Current(*balance.drawn[index], balance.box(index)), Limit("node", bus.name), bus.rating_mva
        )
    return replace(network, losses_mw=network.losses_mw + iron_losses_mw) if is_radial else network
