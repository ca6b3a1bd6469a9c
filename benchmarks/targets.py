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
    """One plan over the year, on one rank and on two: the best of four turns each, since short runs are noisy."""
    measure_run(["plan", "example:joint", "--scenarios", 10, "--ranks", 2], out / "plan", 120)
    arguments = ["evaluate", "example:joint", "--plan", out / "plan" / "plan.csv", "--ranks"]
    turns = [[measure_run([*arguments, ranks], out / f"ranks-{ranks}", 120) for ranks in (1, 2)] for _ in range(4)]
    best = {key: [min(turn[at][key] for turn in turns) for at in (0, 1)] for key in ("solve_seconds", "seconds")}
    return {key: (one, two, round(one / two, 2)) for key, (one, two) in best.items()}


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
