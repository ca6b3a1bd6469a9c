"""The four cases of Zhang et al., "Joint PEV Charging Station and Distributed PV Generation Planning".

python -m benchmarks.highway_studies [--data DATA] --out DIR [--cases 1 3] [--ranks 2] [--seed 2] [--targets]

The prices, cars and limits are the paper's. Its grid and hourly data are not published, so those here are
assumed; docs/highway.md states them.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

import stochplan
from benchmarks import stand_ins
from benchmarks.measure import unless_interrupted
from benchmarks.study_data import parse_with_data
from scenario_gen.roads import read_roads

KM_PER_UNIT = 10
SOURCE_NODE = "13"
LOAD_BUSES = 13
BUS_PEAK_KW, BUS_PEAK_KVAR = 5000, 1500
LINE_PER_KM = {"r_ohm": 0.12, "x_ohm": 0.39, "c_nf": 9.5}
LINE_RATING_A = 400
# Trips a day, and the price of PV. The last two are not the paper's: they show what cheaper PV would change.
CASES = {
    1: (20_000, 1770),
    2: (40_000, 1770),
    3: (20_000, None),
    4: (40_000, None),
    5: (20_000, 1000),
    6: (40_000, 1000),
}
COLUMNS = [
    "stations",
    "spots",
    "pv_sites",
    "pv_mva",
    "stations_m",
    "grid_m",
    "pv_m",
    "energy_m",
    "total_m",
    "unserved_percent",
]
PRINTED = {
    1: (25, 1158, 5, 77.28, 5.05, 4.62, 15.98, 22.24, 47.89, 0),
    2: (30, 2238, 5, 90.00, 9.32, 11.41, 18.61, 30.31, 69.66, 0),
    3: (25, 1162, 0, 0, 5.05, 4.64, 0, 39.56, 49.26, 0),
    4: (45, 2341, 0, 0, 9.98, 15.22, 0, 50.98, 76.18, 2.24),
}


def read_tables(data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The links, in km, and the nodes."""
    links = pd.read_csv(data / "road_25node/ARCS.txt", sep=r"\s+", names=["id", "length", "from_node", "to_node"])
    nodes = pd.read_csv(data / "road_25node/NODES.txt", sep=r"\s+", names=["node", "weight", "x", "y"], dtype=str)
    return links.drop(columns="id").assign(length=links["length"] * KM_PER_UNIT), nodes


def write_networks(data: Path | None, folder: Path) -> None:
    """The roads with headers, and a grid along them.

    The heaviest nodes get a bus. Each is fed from the nearest bus among those that are nearer to the source.
    """
    links, nodes = read_tables(data) if data else stand_ins.highway_roads()
    links.to_csv(folder / "links.csv", index=False)
    nodes.to_csv(folder / "nodes.csv", index=False)
    roads = read_roads(folder / "links.csv", folder / "nodes.csv", 1.0)
    source, km = roads.nodes.index(SOURCE_NODE if data else stand_ins.HIGHWAY_SOURCE_NODE), roads.distance_km
    heaviest = sorted(set(range(len(nodes))) - {source}, key=lambda node: -roads.weight[node])[:LOAD_BUSES]
    order = [source, *sorted(heaviest, key=lambda node: km[source, node])]
    lines = []
    for at, node in enumerate(order[1:], 1):
        parent = min(range(at), key=lambda other: km[order[other], node])
        length_km = km[order[parent], node]
        line = {"from_bus": f"B{parent + 1}", "to_bus": f"B{at + 1}", "length_km": length_km, "rating_a": LINE_RATING_A}
        lines.append(line | {key: round(value * length_km, 3) for key, value in LINE_PER_KM.items()})
    buses = nodes.loc[order, ["node", "x", "y"]].assign(bus=[f"B{at + 1}" for at in range(len(order))], voltage_kv=110)
    buses = buses.assign(load_kw=BUS_PEAK_KW, load_kvar=BUS_PEAK_KVAR)
    buses.loc[source, ["load_kw", "load_kvar", "source_voltage_pu"]] = 0, 0, 1.05
    buses[["node", "bus"]].to_csv(folder / "node_buses.csv", index=False)
    buses.drop(columns="node").to_csv(folder / "buses.csv", index=False)
    pd.DataFrame(lines).to_csv(folder / "lines.csv", index=False)


def paper_case(trips_per_day: int, pv_per_kw: float | None) -> dict[str, Any]:
    pv = {"cost_per_kw": pv_per_kw, "max_kw": 90_000, "max_total_kw": 90_000, "max_sites": 5, "reactive": "inverter"}
    return {
        "format": 1,
        "grid": {
            "source": "buses.csv",
            "power_flow": "socp",
            "cone_tolerance": 0.0005,
            "min_voltage_pu": 0.9,
            "max_voltage_pu": 1.1,
        },
        "load": {"profile": "example:simbench_load.csv", "must_serve": True},
        "weather": {"file": "pvlib:723170TYA.CSV"},
        "energy": {"price_per_kwh": 0.094, "export_price_share": 0.7},
        "economics": {"years_per_period": 15, "discount_rate": 0.08, "annualised": True},
        "ev": {
            "model": "highway",
            "roads": {"links": "links.csv", "nodes": "nodes.csv", "node_buses": "node_buses.csv"},
            "trips_per_day": trips_per_day,
            "stop_energy": "whole_range",
            "site_spacing_km": 20,
            "connection_share": 0.1,
            "unserved_cost_per_kwh": 1000,
        },
        "stations": {
            "cost": 163_000,
            "max_chargers": 200,
            "connection_cost_per_kva_km": 120,
            "chargers": {"spot": {"rating_kw": 44, "cost": 31_640}},
        },
        "substation": {"cost_per_kva": 788, "per": "station", "surplus_kva": 1000},
        "scenarios": {"count": "typical_days"},
        "solve": {"gap": 0.01},
    } | ({"pv": pv} if pv_per_kw else {})


def measured(case: str | Path, out: Path, ranks: int, seed: int | None = None) -> dict[str, Any]:
    """Plan one case. The memory is that of the largest process, so give each case a process of its own."""
    start, overrides = time.monotonic(), {} if seed is None else {"seed": seed}
    result = unless_interrupted(
        stochplan.plan(case, out, overrides=overrides, gap=0.01, ranks=ranks, time_limit_s=600, overwrite=True)
    )
    seconds = time.monotonic() - start
    peak_kb = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    built, costs, year = result.plan.groupby("asset")["quantity"], result.costs / 1e6, result.summary["full_year"]
    served_kwh = result.tables["site_operation"].query("asset == 'ev'")["energy_kwh_per_year"].sum()

    def total(*parts: str) -> float:
        return float(costs.reindex(parts).sum())

    ours = (
        *(built.sum().get(asset, 0) for asset in ("station", "charger")),
        built.size().get("pv", 0),
        built.sum().get("pv", 0) / 1000,
        total("stations", "chargers"),
        total("connection_lines", "substation"),
        total("pv"),
        total("energy_import", "energy_export"),
        costs.sum(),
        100 * year["unserved_kwh"] / (served_kwh + year["unserved_kwh"]),
    )
    return dict(zip(COLUMNS, ours, strict=True)) | {
        "full_year_m": year["cost"] / 1e6,
        "peak_loading": result.tables["branch_loading"]["peak_loading"].max(),
        "ac_hours_in_violation": result.summary["ac"]["hours_in_violation"],
        "status": result.status,
        "gap_percent": 100 * result.gap,
        "seconds": seconds,
        "peak_gb": peak_kb / 1e6,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, nargs="*", choices=CASES, default=list(PRINTED))
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--seed", type=int, help="in place of each case's own")
    parser.add_argument("--targets", action="store_true", help="also plan example:highway on two ranks")
    arguments = parse_with_data(parser, "highway")
    folder = arguments.out / "inputs"
    folder.mkdir(parents=True, exist_ok=True)
    write_networks(arguments.data, folder)
    jobs = {"example": ("example:highway", arguments.out / "example", 2)} if arguments.targets else {}
    for number in arguments.cases:
        path = folder / f"case{number}.toml"
        path.write_text(tomli_w.dumps(paper_case(*CASES[number])))
        jobs[f"case {number}"] = (path, arguments.out / f"case{number}", arguments.ranks)
    rows = {}
    for name, job in jobs.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows[name] = row = pool.submit(measured, *job, arguments.seed).result()
        line = "{status}, gap {gap_percent:.2f}%, {seconds:.0f} s, {peak_gb:.2f} GB".format(**row)
        print(f"{name}: {line}", flush=True)
    for number in PRINTED.keys() & arguments.cases:
        rows[f"case {number}, printed"] = dict(zip(COLUMNS, PRINTED[number], strict=True))
    table = pd.DataFrame.from_dict(rows, orient="index").sort_index().round(2)
    table.to_csv(arguments.out / "highway_studies.csv", index_label="case")
    print(table.to_string(na_rep=""))


if __name__ == "__main__":
    main()
