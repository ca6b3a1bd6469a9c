"""The studies of Mukherjee and Sossan's two papers. docs/fleet.md states the assumptions.

python -m benchmarks.fleet_studies [--data DATA] --out DIR [--only ports demand pv tariff]

Each core solves one point at a time. Points that DIR already holds are not solved again.
"""

import argparse
import itertools
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import stochplan
from benchmarks import stand_ins
from benchmarks.measure import unless_interrupted
from benchmarks.study_data import parse_with_data
from scenario_gen import read_series
from stochplan.parallel.cores import usable_cores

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
}
# The shares of those at the homes, in per cent.
PRINTED_AT_HOME = dict(
    zip(PRINTED_PV, ((64, 36, 36, 36, 40), (64, 30, 30, 30, 32), (6, 4, 4, 4, 4), (5, 4, 4, 4, 3)), strict=True)
)
PRINTED_TARIFF = {"base": (1278, 55), "extended": (1072, 45)}
# Each point is solved until its gap is worth about 1% of its capital, or for this long.
CAP_S = {"ports": 30, "demand": 30, "pv": 25, "tariff": 60}
# Modulated power takes an LP over all cars for each plan.
MODULATED_CAP_S = 45
DOUBTFUL_SHARE, LONGER_CAPS = 0.05, 3
GAP = {"ports": 0.01, "demand": 0.01, "tariff": 5e-5}
PV_GAPS = dict(zip(WEIGHTS, (0.01, 0.0015, 2e-4, 2e-5, 2e-6), strict=True))


def points(study: str, data: Path | None) -> Iterator[tuple[str, dict, dict, tuple]]:
    """The example, the point's labels, its overrides and the printed chargers and their share at home."""
    if study in ("ports", "demand"):
        for scale, (ports, drivers) in itertools.product(
            [1.0] if study == "ports" else [1.0, 1.1, 1.2, 1.3, 1.4], COMBINATIONS
        ):
            labels = {"ports": ports, "drivers": drivers, "trip_scale": scale}
            overrides = {f"ev.{key}": value for key, value in labels.items()}
            if study == "ports":  # with longer trips, some would be beyond the paper's 16 kWh
                overrides["ev.battery_kwh"] = 16
            yield "fleet", labels, overrides, (PRINTED_PORTS[ports, drivers] if study == "ports" else None, None)
    elif study == "pv":
        for (parking, drivers, power), printed in PRINTED_PV.items():
            for weight, *chargers in zip(WEIGHTS, printed, PRINTED_AT_HOME[parking, drivers, power], strict=True):
                labels = {"drivers": drivers, "power": power, "pv_weight": weight}
                overrides = {f"ev.{key}": value for key, value in labels.items()}
                yield "fleet-pv", {"parking": parking} | labels, overrides | _parking(parking), tuple(chargers)
    else:
        tariff = july_tariff(data) if data else stand_ins.TARIFF_PER_KWH
        for drivers, (parking, printed) in itertools.product(DRIVERS, PRINTED_TARIFF.items()):
            overrides = {"ev.drivers": drivers, "ev.pv_weight": 0, "ev.tariff_per_kwh": tariff}
            yield "fleet-pv", {"parking": parking, "drivers": drivers}, overrides | _parking(parking), printed


def _parking(name: str) -> dict:
    return EXTENDED if name == "extended" else {}


def july_tariff(data: Path) -> list[float]:
    """The mean price of a kWh in each hour of the day."""
    path = data / "prices_entsoe_france" / "Day-ahead Prices_201901010000-202001010000.csv"
    prices = read_series(path, "Day-ahead Price [EUR/MWh]")
    july = prices[prices.index.month == 7]
    return (july.groupby(july.index.hour).mean() / 1000).tolist()


def residential_profile(data: Path) -> list[float]:
    """The mean of each hour, from the half-hourly points."""
    values = pd.read_csv(data / "cigre_mv_profiles" / "daily_profiles.csv")["residential"].to_numpy()
    return np.round((values[:-2:2] + 2 * values[1::2] + values[2::2]) / 4, 4).tolist()


@dataclass(frozen=True)
class Point:
    study: str
    labels: dict
    example: str
    overrides: dict
    folder: Path
    gap: float
    cap_s: float


def solve_point(point: Point) -> dict:
    """A point whose cap leaves its count of chargers in doubt is solved again, with more time."""
    found = solve_once(point)
    if found["status"] == "stopped" and found.get("gap_in_chargers", 0) > DOUBTFUL_SHARE * found.get("chargers", 0):
        folder = point.folder.with_name(f"{point.folder.name}-longer")
        again = solve_once(replace(point, folder=folder, cap_s=LONGER_CAPS * point.cap_s))
        return min(found, again, key=lambda each: each.get("gap", np.inf))
    return found


def solve_once(point: Point) -> dict:
    case, folder, gap, cap_s = stochplan.load_case(point.example, point.overrides), point.folder, point.gap, point.cap_s
    is_done = (folder / "result.json").exists()
    result = stochplan.load_result(folder) if is_done else stochplan.plan(case, folder, gap=gap, time_limit_s=cap_s)
    unless_interrupted(result)
    if result.cost is None:
        return {"status": result.status}
    chargers, plugs = (result.plan[result.plan.asset == asset] for asset in ("charger", "plug"))
    figures = result.summary["figures"]
    return {
        "status": result.status,
        "gap": result.gap,
        "gap_in_chargers": (result.cost - result.lower_bound) / case.stations.chargers["slow"].cost,
        "chargers": chargers.quantity.sum(),
        "fast": chargers[chargers.option == "fast"].quantity.sum(),
        "plugs": plugs.quantity.sum(),
        "at_home": chargers[chargers.location.isin(list(case.ev.homes))].quantity.sum() / chargers.quantity.sum(),
        "capital": result.costs.get("chargers") + result.costs.get("plugs", 0.0),
        "cost": result.cost,
        "lower_bound": result.lower_bound,
        "unserved": figures["cars_unserved"],
        **{key: figures[key] for key in ("pv_mismatch", "pv_consumed_locally_share") if key in figures},
    }


def chosen_points(study: str, options: argparse.Namespace) -> Iterator[Point]:
    # The examples' own synthetic day is the stand-in.
    profile = {"load.profile": residential_profile(options.data)} if options.data else {}
    chosen = {"seed": options.seed} | ({"ev.cars": options.cars} if options.cars else {})
    for example, labels, overrides, printed in points(study, options.data):
        name, is_modulated = "-".join(map(str, (study, *labels.values()))), labels.get("power") == "modulated"
        if all(word in name for word in options.matching):
            yield Point(
                study,
                labels | {"printed": printed[0], "printed_at_home": printed[1]},
                f"example:{example}",
                profile | {"ev.whole_hours": not is_modulated} | overrides | chosen,
                options.out / name,
                GAP.get(study) or PV_GAPS[labels["pv_weight"]],
                options.cap or (MODULATED_CAP_S if is_modulated else CAP_S[study]),
            )


def solve_all(wanted: list[Point], jobs: int) -> Iterator[dict]:
    if min(jobs, len(wanted)) <= 1:
        yield from map(solve_point, wanted)
        return
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        yield from pool.map(solve_point, wanted)


def with_best_plans(table: pd.DataFrame) -> pd.DataFrame:
    """A plan and its schedules hold at every k, so each k takes the best of its group, against its own bound."""
    of_plan = ["chargers", "at_home", "capital", "unserved", "pv_mismatch", "pv_consumed_locally_share"]
    best = table.copy()
    for _, group in table.groupby(["parking", "drivers", "power"]):
        for row, weight in group["pv_weight"].items():
            costs = group["cost"] + (weight - group["pv_weight"]) * group["pv_mismatch"]
            best.loc[row, of_plan] = group.loc[costs.idxmin(), of_plan]
            best.loc[row, ["cost", "plan_of_k"]] = costs.min(), group.loc[costs.idxmin(), "pv_weight"]
    best["gap"] = 1 - best["lower_bound"] / best["cost"]
    best["gap_in_chargers"] = (best["cost"] - best["lower_bound"]) * best["chargers"] / best["capital"]
    return best.drop(columns="status")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cars", type=int, help="a smaller fleet than the papers'; give it its own --out")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--matching", nargs="+", default=[], help="only the points whose name has all these words")
    parser.add_argument("--seed", type=int, default=1, help="of the cars; give each seed its own --out")
    parser.add_argument("--cap", type=float, help="seconds for each point")
    parser.add_argument("--jobs", type=int, default=usable_cores(), help="points at a time; by default one a core")
    options = parse_with_data(parser, "fleet")
    options.out.mkdir(parents=True, exist_ok=True)
    wanted, rows = [point for study in options.only for point in chosen_points(study, options)], defaultdict(list)
    for point, found in zip(wanted, solve_all(wanted, options.jobs), strict=True):
        rows[point.study].append(point.labels | found)
        print(point.folder.name, *(f"{key}={value}" for key, value in found.items()), flush=True)
    for name, own in rows.items():
        table = with_best_plans(pd.DataFrame(own)) if name == "pv" else pd.DataFrame(own)
        table.to_csv(options.out / f"{name}.csv", index=False)
        print(table.round(4).to_string(index=False))


if __name__ == "__main__":
    main()
