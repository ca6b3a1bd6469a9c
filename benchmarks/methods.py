"""Time, memory and true full-year cost for each method, scenario count, rank count and case.

    python -m benchmarks.methods --out DIR [--case my.toml] [--methods ph benders ef mpi-sppy] [--seeds 1 2 3] ...

`ef` and `mpi-sppy` are the baselines. Rows that DIR/methods.csv already has are kept, so that a grid can
be filled in parts. Run nothing else meanwhile.
"""

import argparse
import itertools
import re
import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.measure import measure, measure_run

KEYS = ["case", "method", "scenarios", "ranks"]
MOST_BASELINE_SCENARIOS = {"ef": 200, "mpi-sppy": 40}
# The hub, one spoke for the lower bound and one for plans; rho is each decision's cost.
# With subproblems solved to 0.1%, the first iteration alone outlasts the cap.
CYLINDERS = "--solver-name appsi_highs --max-solver-threads 1 --linearize-proximal-terms --default-rho 1 "
CYLINDERS += "--lagrangian --xhatshuffle --max-iterations 1000 --solver-options mip_rel_gap=0.02"


def run_cylinders(case: str, settings: list[str], count: str, gap: float, cap_s: float, out: Path) -> dict:
    """mpi-sppy's PH as shipped. Its last line of bounds counts, also when it has to be killed at the cap."""
    out.mkdir(parents=True, exist_ok=True)
    case = case if case.startswith("example:") else str(Path(case).resolve())
    command = [str(Path(sys.executable).with_name("mpiexec")), "-n", "3", sys.executable, "-u", "-m", "mpi4py", "-m"]
    command += [
        "mpisppy.generic_cylinders",
        "--module-name",
        "stochplan.cylinders",
        "--case",
        case,
        "--num-scens",
        count,
        "--case-settings",
        ";".join(settings),
    ]
    measured = measure([*command, *CYLINDERS.split(), "--rel-gap", str(gap)], cap_s, cwd=out)
    (out / "log.txt").write_text(measured.output)
    bounds = re.findall(r"\]\s+\d+\s+[A-Z* ]*?\s(-?[\d.]+|-inf)\s+(-?[\d.]+|inf)\s+(?:[\d.]+|inf)%", measured.output)
    lower, cost = map(float, bounds[-1]) if bounds else (float("-inf"), float("inf"))
    reached = (cost - lower) / abs(cost)
    row = {
        "seconds": round(measured.seconds, 1),
        "peak_mb": round(measured.peak_mb),
        "cost": cost,
        "lower_bound": lower,
    }
    return row | {"gap": reached, "status": "solved" if reached <= gap else "stopped"}


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Medians over the seeds. The times count stopped runs too."""
    table = table.reindex(columns=[*KEYS, "scenarios_solved", "seconds", "peak_mb", "cost", "full_year_cost"]).assign(
        is_stopped=table["status"] == "stopped"
    )
    return table.groupby(KEYS, sort=False, as_index=False).agg(
        runs=("seconds", "size"),
        stopped=("is_stopped", "sum"),
        seconds=("seconds", "median"),
        best_s=("seconds", "min"),
        worst_s=("seconds", "max"),
        peak_mb=("peak_mb", "max"),
        scenarios_solved=("scenarios_solved", "median"),
        cost=("cost", "median"),
        full_year_cost=("full_year_cost", "median"),
    )


def plot(table: pd.DataFrame, out: Path) -> None:
    figure = Figure(figsize=(13, 3.8 * table["case"].nunique()), layout="constrained")
    grid = figure.subplots(table["case"].nunique(), 3, squeeze=False)
    panels = {
        "seconds": "seconds (x: stopped)",
        "peak_mb": "MB in the largest rank",
        "full_year_cost": "true full-year cost",
    }
    for row, (case, runs) in zip(grid, table.groupby("case"), strict=True):
        runs = runs.assign(count=pd.to_numeric(runs["scenarios"], errors="coerce").fillna(runs["scenarios_solved"]))
        for axes, (column, title) in zip(row, panels.items(), strict=True):
            for (method, ranks), line in runs.sort_values("count").groupby(["method", "ranks"]):
                fixed, auto = line[line["scenarios"] != "auto"], line[line["scenarios"] == "auto"]
                (drawn,) = axes.plot(fixed["count"], fixed[column], "o-", label=f"{method} on {ranks}", markersize=4)
                axes.plot(auto["count"], auto[column], "*", color=drawn.get_color(), markersize=12)
                stopped = line[line["stopped"] > 0]
                axes.plot(stopped["count"], stopped[column], "kx", markersize=9)
            axes.set(xscale="log", xlabel="scenarios (star: auto)", title=f"{case}: {title}")
        row[0].set(yscale="log")
        row[0].legend(fontsize=8)
    figure.savefig(out / "methods.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--case", nargs="+", default=["example:joint"])
    parser.add_argument("--methods", nargs="+", default=["ph", "benders", "ef", "mpi-sppy"])
    parser.add_argument("--scenarios", nargs="+", default=["10", "40", "200", "1000", "all", "auto"])
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a change to every case")
    parser.add_argument("--gap", type=float, default=0.005)
    parser.add_argument("--cap", type=float, default=600, help="seconds for each run")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / "methods.csv"
    rows = pd.read_csv(path, dtype={"scenarios": str}).to_dict("records") if path.exists() else []
    rows = [{"seed": 1} | row for row in rows]
    for case, seed, method, count, ranks in itertools.product(
        options.case, options.seeds, options.methods, options.scenarios, options.ranks
    ):
        key = dict(zip(KEYS, (case, method, count, {"ef": 1, "mpi-sppy": 3}.get(method, ranks)), strict=True))
        key, settings = key | {"seed": seed}, [*options.set, f"seed={seed}"]
        is_too_large = method in MOST_BASELINE_SCENARIOS and not (
            count.isdigit() and int(count) <= MOST_BASELINE_SCENARIOS[method]
        )
        if is_too_large or any(key.items() <= row.items() for row in rows):
            continue
        folder = options.out / re.sub(r"\W+", "-", " ".join(map(str, key.values())))
        if method == "mpi-sppy":
            ours = [
                row["seconds"] for row in rows if (row["case"], row["method"], row["scenarios"]) == (case, "ph", count)
            ]
            cap_s = 10 * min(ours) if ours else options.cap
            figures = run_cylinders(case, settings, count, options.gap, cap_s, folder)
        else:
            arguments = ["plan", case, "--method", method, "--scenarios", count, "--ranks", key["ranks"]]
            arguments += [word for setting in settings for word in ("--set", setting)]
            figures = measure_run([*arguments, "--gap", options.gap, "--time-limit", options.cap], folder, options.cap)
        rows.append(key | figures)
        print(rows[-1], flush=True)
        pd.DataFrame(rows).to_csv(path, index=False)
    medians = summary(pd.DataFrame(rows))
    print(medians.round(1).to_string(index=False))
    plot(medians, options.out)


if __name__ == "__main__":
    main()
