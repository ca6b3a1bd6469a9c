"""Models of EV demand. Each adds the stations, and the charging that they must serve."""

from stochplan.model.assets.stations import Station
from stochplan.model.builder import Builder
from stochplan.model.demand.pooled import add_pooled_demand


def add_demand(model: Builder) -> list[Station]:
    table = model.case.ev
    if table is None:
        return []
    return add_pooled_demand(model, table)
