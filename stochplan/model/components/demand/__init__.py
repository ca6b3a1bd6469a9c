"""Models of EV demand. Each adds the stations, and the charging that they must serve."""

from stochplan.case.fleet import Fleet
from stochplan.case.highway import Highway
from stochplan.case.urban import Urban
from stochplan.model.components.assets.stations import Station
from stochplan.model.components.demand.fleet import add_fleet_demand
from stochplan.model.components.demand.highway import add_highway_demand
from stochplan.model.components.demand.pooled import add_pooled_demand
from stochplan.model.components.demand.urban import add_urban_demand
from stochplan.model.core.builder import Builder


def add_demand(model: Builder) -> list[Station]:
    table = model.case.ev
    if table is None:
        return []
    if isinstance(table, Fleet):
        return add_fleet_demand(model, table)
    if isinstance(table, Highway):
        return add_highway_demand(model, table)
    if isinstance(table, Urban):
        return add_urban_demand(model, table)
    return add_pooled_demand(model, table)
