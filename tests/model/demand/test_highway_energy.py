import numpy as np
import pytest

from stochplan.case.base import EXAMPLES
from stochplan.case.highway import Highway
from stochplan.model.components.demand.highway.trips import Choice, Trip, overstated_energy_share


def test_whole_ranges_overstate_the_energy_as_a_hand_calculation_says():
    roads = {"links": EXAMPLES / "highway_links.csv", "nodes": EXAMPLES / "highway_nodes.csv"}
    vehicles = {
        "small": {"range_km": 200, "consumption_kwh_per_km": 0.1},
        "van": {"range_km": 300, "consumption_kwh_per_km": 0.2},
    }
    table = Highway.model_validate({"model": "highway", "roads": roads, "trips_per_day": 1, "vehicles": vehicles})
    there, back = ([0, 1, 2, 3], np.array([0, 80, 150, 240])), ([3, 2, 1, 0], np.array([0, 90, 160, 240]))
    choices = [
        Choice("small", [], [Trip(*there, "small", 10), Trip(*back, "small", 30)]),
        Choice("van", [], [Trip(*there, "van", 5)]),
    ]
    # Each car enters with 100 km used.
    used_kwh = 10 * 0.1 * (180 + 70) + 30 * 0.1 * (190 + 70) + 5 * 0.2 * 250
    booked_kwh = 40 * 0.1 * 2 * 200 + 5 * 0.2 * 300
    assert overstated_energy_share(table, choices, [{1, 2}, {2}]) == pytest.approx(booked_kwh / used_kwh - 1)
