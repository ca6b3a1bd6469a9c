"""The studies of Cui et al. on the IEEE 123-bus feeder under Sioux Falls. docs/study-data.md states the assumptions.

python -m benchmarks.urban_studies [--data DATA] --out DIR [--only targets sweeps]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import stochplan
from benchmarks import stand_ins
from benchmarks.measure import measure_run, unless_interrupted
from benchmarks.study_data import parse_with_data
from scenario_gen.roads import read_roads
from stochplan.case.base import EXAMPLES
from stochplan.grid.sources import read_grid
from stochplan.grid.topology import find_feeders

# The paper's: the voltage of section IV-A, Table III, and the cap on a station's spots of Table VI.
VOLTAGE_KV = 12.5
ROAD_NODE_BUSES = {1: 110, 2: 76, 4: 101, 5: 67, 10: 60, 11: 66, 13: 25, 14: 47, 15: 35, 19: 54, 20: 13, 21: 1, 24: 18}
MOST_SPOTS = 10
# Assumed. The flow is about what a 1,000 A trunk carries.
KM_PER_UNIT, CARS_PER_HOUR = 0.2, 500
DEVICES = {"114-1": ("overcurrent_relay", 500), "13-18": ("recloser", 100), "54-57": ("recloser", 300)}
DEVICES |= {
    "18-21": ("fuse", 50),
    "35-40": ("fuse", 100),
    "60-62": ("fuse", 50),
    "67-72": ("fuse", 100),
    "67-97": ("fuse", 80),
}
DEVICES |= {"1-3": ("fuse", 20), "8-9": ("fuse", 20), "13-34": ("fuse", 20), "76-86": ("fuse", 50)}
BEIJING = {
    "stations.cost": 50640,
    "stations.chargers.spot.cost": 7122,
    "stations.connection_cost_per_kva_km": 43,
    "substation.cost_per_kva": 102,
}
UTILISATION = [
    percent / 100
    for percent in (15, 10, 10, 10, 10, 20, 40, 70, 80, 70, 70, 75, 80, 80, 80, 85, 95, 100, 95, 80, 60, 45, 30, 20)
]


def levelised(years: int = 20, station_inflation: float = 0.05, station_discount: float = 0.05) -> dict:
    rates = dict.fromkeys(("connection_lines", "substation", "voltage_regulation"), (0.03, 0.05))
    rates |= {"stations": (station_inflation, station_discount), "chargers": (0.03, 0.15)}
    table = {name: {"inflation_rate": a, "discount_rate": b, "years": years} for name, (a, b) in rates.items()}
    return {"economics.levelised": table}


SWEEPS = {
    "base": {},
    **{f"{share:.0%} of the flow": {"ev.scale_by_period": share} for share in (0.25, 0.5, 0.75)},
    **{f"at most {spots} spots": {"stations.max_chargers": spots} for spots in (5, 25)},
    **{f"voltage cost {cost:g}": {"grid.voltage_cost_per_pu2": cost} for cost in (0, 5e5, 1e7)},
    **{f"substation cost {cost}": {"substation.cost_per_kva": cost} for cost in (400, 1600)},
    "no protection": {"protection": None},
    "Beijing prices": BEIJING,
    "Beijing prices, no protection": BEIJING | {"protection": None},
    "levelised, 20 years": levelised(),
    "levelised, 5 years": levelised(years=5),
    "levelised, stations inflate 1%": levelised(station_inflation=0.01),
    "levelised, stations discounted 15%": levelised(station_discount=0.15),
}


def write_feeder(data: Path, folder: Path) -> pd.DataFrame:
    """The feeder at the paper's voltage, with the ohms and loads of its file. Returns the buses' coordinates."""
    grid = read_grid(data / "grid_ieee123_balanced" / "grid_IEEE123_complete.m")
    xy = pd.read_csv(data / "grid_ieee123_balanced" / "bus_coords.csv", index_col="bus", dtype={"bus": str})[["x", "y"]]
    names, base_ohm = [bus.name for bus in grid.buses], grid.buses[0].voltage_kv ** 2
    load_kva = np.zeros(len(names), dtype=complex)
    np.add.at(load_kva, [load.bus for load in grid.loads], [1000 * load.power_mva for load in grid.loads])
    buses = xy.loc[names].assign(voltage_kv=VOLTAGE_KV, load_kw=load_kva.real, load_kvar=load_kva.imag)
    buses.loc[names[grid.sources[0].bus], "source_voltage_pu"] = 1.0
    buses.round(6).to_csv(folder / "buses.csv")
    lines = [
        (names[line.from_bus], names[line.to_bus], (ohm := line.impedance_pu * base_ohm).real, ohm.imag)
        for line in grid.branches
    ]
    pd.DataFrame(lines, columns=["from_bus", "to_bus", "r_ohm", "x_ohm"]).to_csv(folder / "lines.csv", index=False)
    return xy


def place_road_nodes(links: Path, bus_xy: pd.DataFrame) -> pd.DataFrame:
    """The nodes of Table III lie on their buses, and each other one at the mean of its neighbours."""
    roads = read_roads(links, None, KM_PER_UNIT)
    count = len(roads.nodes)
    equations, known = np.zeros((count, count)), np.zeros((count, 2))
    for start, end in roads.links_km:
        equations[start, [start, end]] += 1, -1
    for node, bus in ROAD_NODE_BUSES.items():
        at = roads.nodes.index(str(node))
        equations[at], known[at] = np.eye(count)[at], bus_xy.loc[str(bus)]
    return pd.DataFrame(np.linalg.solve(equations, known).round(6), pd.Index(roads.nodes, name="node"), ["x", "y"])


def write_town(data: Path, folder: Path) -> dict:
    links, trips = (data / "road_sioux_falls" / f"SiouxFalls_{name}.tntp" for name in ("net", "trips"))
    place_road_nodes(links, write_feeder(data, folder)).to_csv(folder / "nodes.csv")
    roads = {"links": str(links), "trips": str(trips), "nodes": "nodes.csv", "km_per_unit": KM_PER_UNIT}
    return {"source": "buses.csv", "cars_per_hour": CARS_PER_HOUR, "roads": roads, "devices": DEVICES}


def write_case(data: Path | None, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    town = write_town(data, folder) if data else stand_ins.urban_town()
    devices = {name: {"type": kind, "rating_a": amps} for name, (kind, amps) in town["devices"].items()}
    case = {
        "format": 1,
        "grid": {
            "source": town["source"],
            **{"source_voltage_pu": 1.05, "default_line_rating_a": 1000, "voltage_cost_per_pu2": 5e4},
        },
        "time": {"hours": 1},
        "energy": {"price_per_kwh": 0},
        "economics": {"years_per_period": 1, "discount_rate": 0},
        "ev": {
            "model": "urban",
            "cars_per_hour": town["cars_per_hour"],
            "unserved_cost_per_kwh": 10,
            "roads": town["roads"],
        },
        "stations": {
            **{"sites": "all", "cost": 163000, "max_chargers": MOST_SPOTS},
            **{"connection_km": 0.1, "connection_cost_per_kva_km": 120},
            "chargers": {"spot": {"rating_kw": 44, "cost": 31640}},
        },
        "substation": {"cost_per_kva": 788, "surplus_kva": 1000, "rule": "whole"},
        "protection": {"devices": devices, "rule": "load_only"},
    }
    (folder / "point.toml").write_text(tomli_w.dumps(case))
    del case["time"]
    case["load"], case["ev"]["utilisation"] = {"profile": str(EXAMPLES / "simbench_load.csv")}, UTILISATION
    (folder / "year.toml").write_text(tomli_w.dumps(case | {"solve": {"gap": 0.01}}))
    return folder / "point.toml"


def figures(study: str, result: stochplan.Result, ohm_from_source: dict[str, float]) -> dict:
    spots, costs = result.plan.query("asset == 'charger'"), result.costs
    return {
        "study": study,
        "status": result.status,
        "cost": round(result.cost),
        "gap": round(result.gap, 4),
        "stations": len(spots),
        "spots": int(spots["quantity"].sum()),
        "mean_ohm": round(spots["location"].map(ohm_from_source) @ spots["quantity"] / spots["quantity"].sum(), 3),
        "voltage_cost": round(costs.get("voltage_regulation", 0)),
        "protection_cost": round(costs.filter(like="protection").sum()),
        "grid_cost": round(costs["substation"] + costs["connection_lines"]),
        "unserved_kwh": round(result.summary["full_year"]["unserved_kwh"], 1),
        "ac_error_pu": round(result.summary["ac"]["max_voltage_error_pu"], 5),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=["targets", "sweeps"], default=["targets", "sweeps"])
    parser.add_argument("--sweeps", nargs="+", choices=SWEEPS, default=SWEEPS, metavar="NAME", help="only these points")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3], help="for the targets")
    options = parse_with_data(parser, "urban")
    case, rows = write_case(options.data, options.out), []
    for name, cap_s in (("point", 120), ("year", 600)) if "targets" in options.only else ():
        arguments = ["plan", case.with_stem(name), "--ranks", 2, "--time-limit", cap_s]
        for seed in options.seeds:
            row = measure_run([*arguments, "--set", f"seed={seed}"], options.out / name, cap_s)
            print(f"{name}, seed {seed}", row, flush=True)
    grid = read_grid(stochplan.load_case(case).grid.source)
    feeders = find_feeders(grid)
    ohm = {
        bus.name: sum(grid.branches[feeders.branch[each]].impedance_pu.real for each in feeders.path(at)[:-1])
        * bus.voltage_kv**2
        for at, bus in enumerate(grid.buses)
    }
    for study in options.sweeps if "sweeps" in options.only else ():
        result = unless_interrupted(stochplan.plan(case, overrides=SWEEPS[study], gap=0.001, time_limit_s=60))
        rows.append(figures(study, result, ohm))
        print(rows[-1], flush=True)
        pd.DataFrame(rows).to_csv(options.out / "urban_studies.csv", index=False)


if __name__ == "__main__":
    main()
