"""Synthetic or bundled inputs that take the place of the public files in the papers' studies."""

import pandas as pd

from stochplan.case.base import EXAMPLES

# Synthetic, by hour of the day.
EVENING_ARRIVALS = [3, 2, 1, 1, 1, 1, 1, 2, 3, 3, 4, 5, 6, 7, 8, 11, 17, 28, 34, 26, 19, 16, 12, 7]
TARIFF_PER_KWH = [
    eur_per_mwh / 1000
    for eur_per_mwh in (34, 31, 29, 27, 26, 28, 33, 40, 44, 45, 43, 42, 41, 39, 37, 36, 37, 40, 45, 48, 46, 43, 42, 38)
]
HIGHWAY_SOURCE_NODE = "Dunes"


def joint_network() -> tuple[pd.DataFrame, pd.DataFrame, list[int]]:
    """Nodes, branches and substations of a synthetic system: four feeders of five loads, with the paper's numbers."""
    nodes = pd.DataFrame({"node": range(1, 25), "peak_mva": [0.8 + 0.3 * (node % 5) for node in range(20)] + [0] * 4})
    feeding = [21 + (node - 1) // 5 if node % 5 == 1 else node - 1 for node in range(1, 21)]
    return nodes, pd.DataFrame({"from": feeding, "to": range(1, 21), "length_km": 1.5}), [21, 22, 23, 24]


def highway_roads() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The links, in km, and the nodes of `example:highway`."""
    return pd.read_csv(EXAMPLES / "highway_links.csv"), pd.read_csv(EXAMPLES / "highway_nodes.csv")


def urban_town() -> dict:
    """The 33-bus feeder under the town of `example:urban`, with that example's protective devices."""
    roads = {key: str(EXAMPLES / "town" / f"{key}.csv") for key in ("links", "nodes", "bus_coordinates")}
    devices = {"0-1": ("overcurrent_relay", 300), "5-6": ("recloser", 100)}
    devices |= {"1-18": ("fuse", 20), "2-22": ("fuse", 50), "5-25": ("fuse", 80)}
    return {"source": "pandapower:case33bw", "cars_per_hour": 90, "roads": roads, "devices": devices}
