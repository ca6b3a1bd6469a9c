"""The studies of Cui et al. on the IEEE 123-bus feeder under Sioux Falls. docs/urban.md states the assumptions.

python -m benchmarks.urban_studies --data DATA --out DIR [--only targets sweeps]
"""

import argparse
from pathlib import Path

import pandas as pd
import tomli_w

import stochplan
from benchmarks.measure import measure_run, unless_interrupted
from stochplan.case.base import EXAMPLES
from stochplan.grid.sources import read_grid
from stochplan.grid.topology import find_feeders

DEVICES = {"149-1": ("overcurrent_relay", 500), "13-18": ("recloser", 100), "54-57": ("recloser", 300)}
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
    0.15,
    0.1,
    0.1,
    0.1,
    0.1,
    0.2,
    0.4,
    0.7,
    0.8,
    0.7,
    0.7,
    0.75,
    0.8,
    0.8,
    0.8,
    0.85,
    0.95,
    1,
    0.95,
    0.8,
    0.6,
    0.45,
    0.3,
    0.2,
]


def levelised(years: int = 20, station_inflation: float = 0.05, station_discount: float = 0.05) -> dict:
    rates = dict.fromkeys(("connection_lines", "substation", "voltage_regulation"), (0.03, 0.05))
    rates |= {"stations": (station_inflation, station_discount), "chargers": (0.03, 0.15)}
    table = {name: {"inflation_rate": a, "discount_rate": b, "years": years} for name, (a, b) in rates.items()}
    return {"economics.levelised": table}


SWEEPS = {
    "base": {},
    **{f"{cars} cars an hour": {"ev.cars_per_hour": cars} for cars in (30, 60, 120)},
    **{f"at most {spots} spots": {"stations.max_chargers": spots} for spots in (5, 25)},
    **{f"voltage cost {cost:g}": {"grid.voltage_cost_per_pu2": cost} for cost in (0, 1e4, 1e6, 1e7)},
    **{f"substation cost {cost}": {"substation.cost_per_kva": cost} for cost in (400, 1600)},
    "no protection": {"protection": None},
    "Beijing prices": BEIJING,
    "Beijing prices, no protection": BEIJING | {"protection": None},
    "levelised, 20 years": levelised(),
    "levelised, 5 years": levelised(years=5),
    "levelised, stations inflate 1%": levelised(station_inflation=0.01),
    "levelised, stations discounted 15%": levelised(station_discount=0.15),
}


def write_case(data: Path, folder: Path) -> Path:
    feeder, roads = data / "grid_ieee123_balanced", data / "road_sioux_falls"
    files = {
        key: str(roads / f"SiouxFalls_{name}.tntp")
        for key, name in (("links", "net"), ("nodes", "node"), ("trips", "trips"))
    }
    case = {
        "format": 1,
        "grid": {
            "source": str(feeder / "grid_IEEE123_complete.m"),
            **{"source_voltage_pu": 1.05, "default_line_rating_a": 700, "voltage_cost_per_pu2": 5e5},
        },
        "time": {"hours": 1},
        "load": {"scale": 0.6},
        "energy": {"price_per_kwh": 0},
        "economics": {"years_per_period": 1, "discount_rate": 0},
        "ev": {
            **{"model": "urban", "cars_per_hour": 90, "unserved_cost_per_kwh": 10},
            "roads": files
            | {"km_per_unit": 0.2, "bus_coordinates": str(feeder / "bus_coords.csv"), "fit_coordinates": True},
        },
        "stations": {
            **{"sites": "all", "cost": 163000, "max_chargers": 10},
            **{"connection_km": 0.1, "connection_cost_per_kva_km": 120},
            "chargers": {"spot": {"rating_kw": 44, "cost": 31640}},
        },
        "substation": {"cost_per_kva": 788, "surplus_kva": 1000, "rule": "whole"},
        "protection": {"devices": {name: {"type": kind, "rating_a": amps} for name, (kind, amps) in DEVICES.items()}},
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "point.toml").write_text(tomli_w.dumps(case))
    del case["time"]
    case["load"]["profile"], case["ev"]["utilisation"] = str(EXAMPLES / "simbench_load.csv"), UTILISATION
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
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=["targets", "sweeps"], default=["targets", "sweeps"])
    options = parser.parse_args()
    case, rows = write_case(options.data.resolve(), options.out), []
    for name, cap_s in (("point", 120), ("year", 600)) if "targets" in options.only else ():
        arguments = ["plan", case.with_stem(name), "--ranks", 2, "--time-limit", cap_s]
        print(name, measure_run(arguments, options.out / name, cap_s), flush=True)
    grid = read_grid(stochplan.load_case(case).grid.source)
    feeders = find_feeders(grid)
    ohm = {
        bus.name: sum(grid.branches[feeders.branch[each]].impedance_pu.real for each in feeders.path(at)[:-1])
        * bus.voltage_kv**2
        for at, bus in enumerate(grid.buses)
    }
    for study, overrides in SWEEPS.items() if "sweeps" in options.only else ():
        result = unless_interrupted(stochplan.plan(case, overrides=overrides, gap=0.001, time_limit_s=60))
        rows.append(figures(study, result, ohm))
        print(rows[-1], flush=True)
        pd.DataFrame(rows).to_csv(options.out / "urban_studies.csv", index=False)


if __name__ == "__main__":
    main()
