"""The studies of Mukherjee and Sossan's two papers. docs/fleet.md states the assumptions.

python -m benchmarks.fleet_studies --data DATA --out DIR [--only ports demand pv tariff]
python -m benchmarks.fleet_studies --out DIR --targets

Points that DIR already holds are not solved again, and stopped ones resume.
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import stochplan
from benchmarks.measure import measure_run, unless_interrupted
from scenario_gen import read_series

STUDIES = ("ports", "demand", "pv", "tariff")
DRIVERS = ("forgetful", "cooperative")
COMBINATIONS = list(itertools.product(("single", "multi"), DRIVERS))
WEIGHTS = (0, 1, 10, 100, 1000)
EXTENDED = {
    "ev.leave_home_h": [3.5, 4.5],
    "ev.reach_work_h": [4.5, 5.5],
    "ev.leave_work_h": [19.5, 20.5],
    "ev.reach_home_h": [20.5, 21.5],
}
# The papers' chargers: Table II of the first, and Tables II to VI of the second.
PRINTED_PORTS = dict(zip(COMBINATIONS, (1021, 886, 462, 460), strict=True))
PRINTED_PV = {
    ("base", "forgetful", "on_off"): (678, 876, 882, 885, 967),
    ("base", "forgetful", "modulated"): (683, 801, 813, 818, 831),
    ("extended", "forgetful", "on_off"): (516, 519, 535, 555, 586),
    ("extended", "cooperative", "on_off"): (517, 519, 539, 557, 605),
    ("base", "cooperative", "on_off"): (None,) * 5,
}
PRINTED_TARIFF = {"base": 1278, "extended": 1072}


def points(study: str, data: Path) -> Iterator[tuple[str, dict, dict, int | None]]:
    """The example, the point's labels, its overrides and the printed number of chargers."""
    if study in ("ports", "demand"):
        for scale, (ports, drivers) in itertools.product(
            [1.0] if study == "ports" else [1.4, 1.0, 1.2, 1.1, 1.3], COMBINATIONS
        ):
            labels = {"ports": ports, "drivers": drivers, "trip_scale": scale}
            overrides = {f"ev.{key}": value for key, value in labels.items()}
            if study == "ports":  # with longer trips, some would be beyond the paper's 16 kWh
                overrides["ev.battery_kwh"] = 16
            yield "fleet", labels, overrides, PRINTED_PORTS[ports, drivers] if scale == 1 else None
    elif study == "pv":
        for (parking, drivers, power), printed in PRINTED_PV.items():
            for weight, chargers in zip(WEIGHTS, printed, strict=True):
                labels = {"drivers": drivers, "power": power, "pv_weight": weight}
                overrides = {f"ev.{key}": value for key, value in labels.items()}
                yield "fleet-pv", {"parking": parking} | labels, overrides | _parking(parking), chargers
    else:
        prices = read_series(next((data / "prices_entsoe_france").glob("*.csv")), "Day-ahead Price [EUR/MWh]")
        july = prices[prices.index.month == 7]
        tariff = (july.groupby(july.index.hour).mean() / 1000).tolist()
        for drivers, (parking, printed) in itertools.product(DRIVERS, PRINTED_TARIFF.items()):
            overrides = {"ev.drivers": drivers, "ev.pv_weight": 0, "ev.tariff_per_kwh": tariff}
            yield "fleet-pv", {"parking": parking, "drivers": drivers}, overrides | _parking(parking), printed


def _parking(name: str) -> dict:
    return EXTENDED if name == "extended" else {}


def residential_profile(data: Path) -> list[float]:
    """The mean of each hour, from the half-hourly points."""
    values = pd.read_csv(data / "cigre_mv_profiles" / "daily_profiles.csv")["residential"].to_numpy()
    return np.round((values[:-2:2] + 2 * values[1::2] + values[2::2]) / 4, 4).tolist()


def in_convoys(case: stochplan.Case, size: int) -> stochplan.Case:
    """A smaller problem on the same grid: each car and each charger stands for `size` equal ones."""
    ev = case.ev
    overrides = {"ev.cars": ev.cars // size, "ev.battery_kwh": [size * each for each in ev.battery_kwh]}
    overrides |= {f"ev.{key}": size * getattr(ev, key) for key in ("daily_kwh", "daily_kwh_deviation")}
    for (name, charger), key in itertools.product(case.stations.chargers.items(), ("rating_kw", "cost")):
        overrides[f"stations.chargers.{name}.{key}"] = size * getattr(charger, key)
    return stochplan.load_case(case, overrides)


def solve_point(case: stochplan.Case, folder: Path, options: argparse.Namespace) -> dict:
    settings = {"gap": options.gap, "time_limit_s": options.cap, "resume": True}
    result = unless_interrupted(stochplan.plan(in_convoys(case, options.convoy), folder, **settings))
    if result.cost is None:
        return {"status": result.status}
    chargers, plugs = (result.plan[result.plan.asset == asset] for asset in ("charger", "plug"))
    figures = result.summary["figures"]
    return {
        "status": result.status,
        "gap": result.gap,
        "chargers": chargers.quantity.sum() * options.convoy,
        "fast": chargers[chargers.option == "fast"].quantity.sum() * options.convoy,
        "plugs": plugs.quantity.sum() * options.convoy,
        "at_home": chargers[chargers.location.isin(list(case.ev.homes))].quantity.sum() / chargers.quantity.sum(),
        "capital": result.costs.get("chargers") + result.costs.get("plugs", 0.0),
        "cost": result.cost,
        "unserved": figures["cars_unserved"] * options.convoy,
        **{key: figures[key] for key in ("pv_mismatch", "pv_consumed_locally_share") if key in figures},
    }


def run_study(study: str, options: argparse.Namespace) -> pd.DataFrame:
    rows, profile = [], {"load.profile": residential_profile(options.data)}
    for example, labels, overrides, printed in points(study, options.data):
        name = "-".join(map(str, (study, *labels.values())))
        if all(word in name for word in options.matching):
            case = stochplan.load_case(f"example:{example}", profile | overrides)
            folder = options.out / f"{name}-convoy{options.convoy}"
            rows.append(labels | {"printed": printed} | solve_point(case, folder, options))
            print(name, *(f"{key}={value}" for key, value in rows[-1].items() if key not in labels), flush=True)
    return pd.DataFrame(rows)


def run_targets(out: Path) -> pd.DataFrame:
    """Each in a process of its own, with the seconds that it may take."""
    targets = {
        f"fleet-{ports}-{drivers}": (["example:fleet", f"--set=ev.ports={ports}", f"--set=ev.drivers={drivers}"], 120)
        for ports, drivers in COMBINATIONS
    }
    targets["fleet-pv"] = (["example:fleet-pv"], 600)
    hedged = ["--set=ev.cars=200", "--set=time.hours=240", "--set=ev.ports=multi", "--ranks=2", "--gap=0.05"]
    targets["ten-scenarios"] = (["example:fleet", *hedged], 600)
    rows = []
    for name, (arguments, cap_s) in targets.items():
        row = measure_run(["plan", *arguments, "--time-limit", cap_s], out / name, cap_s)
        rows.append({"target": name} | {key: row.get(key) for key in ("status", "seconds", "gap", "peak_mb", "cost")})
        print(rows[-1], flush=True)
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of public data")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--targets", action="store_true", help="time the examples, and run no study")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--matching", nargs="+", default=[], help="only the points whose name has all these words")
    parser.add_argument("--cap", type=float, default=600, help="seconds for each point")
    parser.add_argument("--gap", type=float, default=0.02)
    parser.add_argument("--convoy", type=int, default=1, help="let each car and charger stand for this many")
    options = parser.parse_args()
    if not (options.targets or options.data):
        parser.error("the studies need --data")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in ["targets"] if options.targets else options.only:
        table = run_targets(options.out) if options.targets else run_study(name, options)
        table.to_csv(options.out / f"{name}.csv", index=False)
        print(table.round(4).to_string(index=False))


if __name__ == "__main__":
    main()
