"""Scenarios for grid planning: time series, weather to power, EV simulation and k-means reduction."""

from scenario_gen.errors import InputError
from scenario_gen.ev import EvDemand, VehicleType, simulate_ev_demand
from scenario_gen.power import pv_output, wind_output
from scenario_gen.reading.series import read_series
from scenario_gen.reading.weather import read_weather
from scenario_gen.reduction import ScenarioSet, reduce_scenarios

__all__ = [
    "EvDemand",
    "InputError",
    "ScenarioSet",
    "VehicleType",
    "pv_output",
    "read_series",
    "read_weather",
    "reduce_scenarios",
    "simulate_ev_demand",
    "wind_output",
]
