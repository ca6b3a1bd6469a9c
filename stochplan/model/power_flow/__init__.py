"""Models of the power flow. Each turns the declared injections into a `Network`."""

from dataclasses import replace

from stochplan.model.builder import Builder
from stochplan.model.declarations import Limit
from stochplan.model.power_flow.balance import Balance
from stochplan.model.power_flow.conductors import add_conductor_shunts
from stochplan.model.power_flow.network import Current, Network, limit_current
from stochplan.model.power_flow.radial import add_radial_flow
from stochplan.model.power_flow.sensitivity import add_sensitivity_flow
from stochplan.model.power_flow.voltages import Voltages


def add_power_flow(model: Builder) -> Network:
    is_radial = model.case.grid.power_flow != "sensitivity"
    iron_losses_mw = add_conductor_shunts(model)
    voltages = Voltages(model, squared=is_radial)
    balance = Balance(model, voltages)
    network = (add_radial_flow if is_radial else add_sensitivity_flow)(model, balance, voltages)
    if model.case.grid.voltage_cost_per_pu2 and not is_radial:
        voltages.price_deviation(model, None)
    for index, bus in enumerate(model.grid.buses):
        limit_current(
            model, Current(*balance.drawn[index], balance.box(index)), Limit("node", bus.name), bus.rating_mva
        )
    return replace(network, losses_mw=network.losses_mw + iron_losses_mw) if is_radial else network
