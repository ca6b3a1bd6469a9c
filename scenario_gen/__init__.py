"""Scenarios for grid planning: time series, weather to power, charging sessions, growth and k-means reduction."""

from scenario_gen.charging import ChargingSessions
from scenario_gen.errors import InputError
from scenario_gen.ev import EvDemand, VehicleType, simulate_ev_demand
from scenario_gen.flexibility import followed_share
from scenario_gen.growth import GrowthFuture, GrowthPaths, draw_growth_paths, reduce_to_tree
from scenario_gen.measured import draw_sessions
from scenario_gen.power import pv_output, wind_output
from scenario_gen.reading.series import read_series
from scenario_gen.reading.sessions import read_sessions
from scenario_gen.reading.weather import read_weather
from scenario_gen.reduction import ScenarioSet, reduce_scenarios
from scenario_gen.replay import Replay, replay_sessions
from scenario_gen.scaling import scale_sessions

__all__ = [
    "ChargingSessions",
    "EvDemand",
    "GrowthFuture",
    "GrowthPaths",
    "InputError",
    "Replay",
    "ScenarioSet",
    "VehicleType",
    "draw_growth_paths",
    "draw_sessions",
    "followed_share",
    "pv_output",
    "read_series",
    "read_sessions",
    "read_weather",
    "reduce_scenarios",
    "reduce_to_tree",
    "replay_sessions",
    "scale_sessions",
    "simulate_ev_demand",
    "wind_output",
]
