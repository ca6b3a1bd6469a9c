"""Models of the power flow. Each turns the declared injections into a `Network`."""

from stochplan.model.builder import Builder
from stochplan.model.declarations import Limit
from stochplan.model.power_flow.balance import Balance
from stochplan.model.power_flow.network import Network, limit_apparent_power
from stochplan.model.power_flow.radial import add_radial_flow
from stochplan.model.power_flow.sensitivity import add_sensitivity_flow
from stochplan.model.power_flow.voltages import Voltages


def add_power_flow(model: Builder) -> Network:
    is_radial = model.case.grid.power_flow != "sensitivity"
    voltages = Voltages(model, squared=is_radial)
    balance = Balance(model, voltages)
    network = (add_radial_flow if is_radial else add_sensitivity_flow)(model, balance, voltages)
    if model.case.grid.voltage_cost_per_pu2 and not is_radial:
        voltages.price_deviation(model, None)
    for index, bus in enumerate(model.grid.buses):
        limit_apparent_power(model, Limit("node", bus.name), balance.drawn[index], balance.box(index), bus.rating_mva)
    return network
