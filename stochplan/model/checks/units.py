"""Values that look as if they were given in another unit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from stochplan.case.base import Series
from stochplan.grid.network import Grid
from stochplan.inputs.study import Inputs

# Prices are judged only in currencies whose unit is worth about a dollar.
KNOWN_CURRENCIES = ("USD", "EUR", "GBP", "CHF", "CAD", "AUD", "$", "€", "£")


class Usual(NamedTuple):
    """The range of a value that is not 0, and the units that it is likely to be in below and above that."""

    low: float
    high: float
    below: str
    above: str
    is_money: bool = False


_ENERGY_PRICE = Usual(0.0, 5.0, "", "per MWh, or in cents", True)
USUAL = {
    "price_per_kwh": _ENERGY_PRICE,
    "export_price_per_kwh": _ENERGY_PRICE,
    "tariff_per_kwh": _ENERGY_PRICE,
    "upkeep_cost_per_kwh": Usual(0.0, 1.0, "", "per MWh", True),
    "wear_cost_per_kwh": Usual(0.0, 2.0, "", "per MWh", True),
    "cost_per_kw": Usual(5.0, 50_000.0, "per W", "per MW", True),
    "cost_per_kwh": Usual(0.0, 20_000.0, "", "per MWh", True),
    "cost_per_kva": Usual(0.0, 10_000.0, "", "per MVA", True),
    "cost_per_kvar": Usual(0.0, 3_000.0, "", "per Mvar", True),
    "cost_per_km": Usual(1_000.0, np.inf, "per m", "", True),
    "co2_cost_per_t": Usual(0.5, np.inf, "per kg", "", True),
    "co2_kg_per_kwh": Usual(0.0, 2.0, "", "in grams"),
    "rating_kw": Usual(1.0, 3_500.0, "in MW", "in W"),
    "charger_kw": Usual(1.0, 3_500.0, "in MW", "in W"),
    "consumption_kwh_per_km": Usual(0.0, 5.0, "", "per 100 km"),
    "rating_a": Usual(2.0, np.inf, "in kA", ""),
    "default_line_rating_a": Usual(2.0, np.inf, "in kA", ""),
    "daily_kwh": Usual(0.0, 2_000.0, "", "in Wh"),
    "discount_rate": Usual(0.0, 0.4, "", "in per cent"),
}
DEMAND_CHARGE = Usual(0.0, 1_000.0, "", "per MW", True)
# No grid has more kV than the first, and only a national one as many as a street has volts.
MOST_KV, LOW_VOLTAGE_V, LEAST_NATIONAL_LOAD_KW = 1200.0, 380.0, 2000.0
MOST_KM_PER_KV = 10.0
# Above low voltage.
LEAST_LOAD_KW = 30.0


def warn_of_wrong_units(inputs: Inputs) -> None:
    for place, size, unit in _doubts_of_grid(inputs.grid):
        inputs.warn(f"grid.source, {place}: {size:g} looks like the wrong unit. It may be in {unit}. Correct it if so.")
    knows_money = inputs.case.currency.upper() in KNOWN_CURRENCIES
    for key, name, value in _values(inputs.case, ""):
        usual, cure = DEMAND_CHARGE if key.startswith("energy.demand_charges") else USUAL[name], "Correct it if so."
        if isinstance(value, Series):
            value, cure = float(np.abs(inputs.series(value, key)).mean()), "If so, correct it or add a scale."
        is_judged = isinstance(value, int | float) and value and (knows_money or not usual.is_money)
        if is_judged and isinstance(value, int | float) and not usual.low <= value <= usual.high:
            unit = usual.below if value < usual.low else usual.above
            inputs.warn(f"{key}: {value:g} looks like the wrong unit. It may be {unit}. {cure}")
    price = float(inputs.series(inputs.case.energy.price_per_kwh, "energy.price_per_kwh").mean())
    for key, table in (("ev", inputs.case.ev), ("load", None if inputs.case.load.must_serve else inputs.case.load)):
        if table and table.unserved_cost_per_kwh < price:
            inputs.warn(
                f"{key}.unserved_cost_per_kwh: is below the mean price of energy, {price:.3g}, so serving does not "
                "pay. It stands for the whole loss, not for the margin. Raise it."
            )


def _doubts_of_grid(grid: Grid) -> Iterator[tuple[str, float, str]]:
    """The worst of each kind: its place, its value and its likely unit."""
    highest = max(grid.buses, key=lambda bus: bus.voltage_kv)
    load_kw = 1000 * sum(abs(load.rated_mva.real) for load in grid.loads)
    if highest.voltage_kv > MOST_KV or (highest.voltage_kv >= LOW_VOLTAGE_V and 0 < load_kw < LEAST_NATIONAL_LOAD_KW):
        yield f"the kV of bus '{highest.name}'", highest.voltage_kv, "V"
        return
    lines = [(at, each) for at, each in enumerate(grid.branches) if not each.is_transformer]
    rating_a, name = min(((each.rating_pu * grid.amperes_per_pu(at), each.name) for at, each in lines), default=(0, ""))
    if 0 < rating_a < USUAL["rating_a"].low:
        yield f"the rating in A of line '{name}'", rating_a, "kA"
    lengths = [(each.length_km, each.name, grid.buses[each.to_bus].voltage_kv) for _, each in lines if each.length_km]
    if too_long := [(km, name) for km, name, kv in lengths if km > MOST_KM_PER_KV * (kv + 1)]:
        yield f"the km of line '{max(too_long)[1]}'", max(too_long)[0], "m"
    if 0 < load_kw < LEAST_LOAD_KW and min(bus.voltage_kv for bus in grid.buses) > 1:
        yield "the kW of all loads together", load_kw, "MW"


def _values(table: BaseModel | dict, place: str) -> Iterator[tuple[str, str, object]]:
    for name, value in table.items() if isinstance(table, dict) else table:
        if name in USUAL and not isinstance(table, dict):
            yield f"{place}{name}", name, value
        elif isinstance(value, BaseModel | dict):
            yield from _values(value, f"{place}{name}.")
