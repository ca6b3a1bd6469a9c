"""The speed and memory targets that the table of methods does not show.

python -m benchmarks.targets --out DIR [--only ev evaluate oberrhein ten-years]
"""

import argparse
import sys
from pathlib import Path

from benchmarks.measure import measure, measure_run


def ev(out: Path) -> dict:
    measured = measure([sys.executable, "-c", "import scenario_gen; scenario_gen.simulate_ev_demand(100_000)"], 120)
    return {"seconds": round(measured.seconds, 1), "peak_mb": round(measured.peak_mb), "exit_code": measured.exit_code}


def evaluate(out: Path) -> dict:
    """One plan over the year, on one rank and on two."""
    measure_run(["plan", "example:joint", "--scenarios", 10, "--ranks", 2], out / "plan", 120)
    arguments = ["evaluate", "example:joint", "--plan", out / "plan" / "plan.csv", "--ranks"]
    one, two = (measure_run([*arguments, ranks], out / f"ranks-{ranks}", 120) for ranks in (1, 2))
    return {key: (one[key], two[key], round(one[key] / two[key], 2)) for key in ("solve_seconds", "seconds")}


def oberrhein(out: Path) -> dict:
    return measure_run(["plan", "example:oberrhein", "--ranks", 2, "--time-limit", 600], out, 600)


def ten_years(out: Path) -> dict:
    return measure_run(["plan", "example:joint", "--set", "time.hours=87600", "--ranks", 2], out, 1800)


def main() -> None:
    targets = {"ev": ev, "evaluate": evaluate, "oberrhein": oberrhein, "ten-years": ten_years}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=list(targets), default=list(targets))
    options = parser.parse_args()
    for name in options.only:
        print(name, targets[name](options.out / name), flush=True)


if __name__ == "__main__":
    main()
