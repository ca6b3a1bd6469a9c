"""The speed and memory targets that the table of methods does not show.

python -m benchmarks.targets --out DIR [--only demo ev evaluate oberrhein start-from ten-years] [--seeds 1 2 3]
"""

import argparse
import sys
from pathlib import Path

from benchmarks.measure import measure, measure_run

NEW_PRICES = {
    "cheaper PV and wind": ["--set", "pv.cost_per_kw=800", "--set", "wind.cost_per_kw=1450"],
    "cheaper PV, other energy price": ["--set", "pv.cost_per_kw=850", "--set", "energy.price_per_kwh=0.11"],
}


def plan_example(name: str, out: Path, seed: int, *options: object, cap_s: float = 600) -> dict:
    arguments = ["plan", f"example:{name}", "--set", f"seed={seed}", "--ranks", 2, "--time-limit", cap_s]
    return measure_run([*arguments, *options], out, cap_s)


def demo(out: Path, seed: int) -> dict:
    return plan_example("joint", out, seed)


def ev(out: Path, seed: int) -> dict:
    program = f"import scenario_gen; scenario_gen.simulate_ev_demand(100_000, seed={seed})"
    measured = measure([sys.executable, "-c", program], 120)
    return {"seconds": round(measured.seconds, 1), "peak_mb": round(measured.peak_mb), "exit_code": measured.exit_code}


def evaluate(out: Path, seed: int) -> dict:
    """One plan over the year: the seconds on one rank and on two, and their ratio."""
    plan_example("joint", out / "plan", seed, "--scenarios", 10)
    arguments = ["evaluate", "example:joint", "--set", f"seed={seed}", "--plan", out / "plan" / "plan.csv"]
    one, two = (measure_run([*arguments, "--ranks", ranks], out / f"ranks-{ranks}", 120) for ranks in (1, 2))
    return {key: (one[key], two[key], round(one[key] / two[key], 2)) for key in ("solve_seconds", "seconds")}


def oberrhein(out: Path, seed: int) -> dict:
    return plan_example("oberrhein", out, seed)


def start_from(out: Path, seed: int) -> dict:
    """After each change of prices: the seconds of a fresh run, and of one that starts from the run before it."""
    plan_example("joint", out / "base", seed)
    return {
        change: [
            plan_example("joint", out / "changed", seed, *settings, *start)["seconds"]
            for start in ([], ["--start-from", out / "base"])
        ]
        for change, settings in NEW_PRICES.items()
    }


def ten_years(out: Path, seed: int) -> dict:
    return plan_example("joint", out, seed, "--set", "time.hours=87600", cap_s=1800)


def main() -> None:
    targets = {each.__name__.replace("_", "-"): each for each in (demo, ev, evaluate, oberrhein, start_from, ten_years)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=list(targets), default=list(targets))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    for name in options.only:
        for seed in options.seeds:
            print(f"{name}, seed {seed}", targets[name](options.out / f"{name}-{seed}", seed), flush=True)


if __name__ == "__main__":
    main()
