"""The fleet's targets for speed, each over several seeds. Times are those of the whole process.

python -m benchmarks.fleet --out DIR [--only pv ports scenarios size] [--seeds 1 2 3 4 5]
"""

import argparse
import itertools
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import pandas as pd

from benchmarks.measure import measure_run

DRIVERS = ("forgetful", "cooperative")
EXAMPLE_CARS = 800
Target = tuple[str, str, dict, float, float]
"""A name, the example, its settings, the gap and the seconds."""


def pv(_: Path) -> Iterator[Target]:
    for weight, drivers in itertools.product((0, 1, 10, 100, 1000), DRIVERS):
        settings = {"ev.pv_weight": weight, "ev.drivers": drivers}
        yield f"k={weight} {drivers}", "fleet-pv", settings, 0.01 if weight else 0.03, 30


def ports(_: Path) -> Iterator[Target]:
    for kind, drivers in itertools.product(("single", "multi"), DRIVERS):
        yield f"{kind} {drivers}", "fleet", {"ev.ports": kind, "ev.drivers": drivers}, 0.01, 15


def scenarios(_: Path) -> Iterator[Target]:
    yield "ten scenarios", "fleet", {"ev.cars": 200, "time.hours": 240, "ev.ports": "multi"}, 0.02, 60


def size(out: Path) -> Iterator[Target]:
    """The grid, the PV and the weight on it grow with the cars, so that each car meets the same problem."""
    for cars in (4000, 20_000):
        factor = cars / EXAMPLE_CARS
        settings = {"ev.cars": cars, "ev.pv_weight": factor, "ev.pv_offset_kw": factor}
        settings |= {"stations.max_chargers": cars, "stations.chargers.slow.max_per_site": cars}
        yield f"{cars} cars", "fleet-pv", settings | {"grid.source": _scaled_grid(out, factor)}, 0.01, 180


def _scaled_grid(out: Path, factor: float) -> Path:
    folder = out.resolve() / f"grid-{factor:g}"
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("buses.csv", "lines.csv"):
        table = pd.read_csv(str(files("stochplan") / "examples" / "cigre_mv" / name), comment="#")
        for column in table:
            if column.endswith(("_kw", "_kvar", "_kva", "_a")) or column.startswith(("c_", "b_")):
                table[column] *= factor
            elif "_ohm" in column:
                table[column] /= factor
        table.to_csv(folder / name, index=False)
    return folder


def main() -> None:
    groups = {each.__name__: each for each in (pv, ports, scenarios, size)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=list(groups), default=list(groups))
    parser.add_argument("--matching", default="", help="only the targets whose name has this text")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    options, rows = parser.parse_args(), []
    for group in options.only:
        for name, example, settings, gap, seconds in groups[group](options.out):
            for seed in options.seeds if options.matching in name else ():
                arguments = [f"--set={key}={value}" for key, value in (settings | {"seed": seed}).items()]
                arguments += ["--gap", gap, "--time-limit", 2 * seconds, "--ranks", 1 + (group == "scenarios")]
                row = measure_run(["plan", f"example:{example}", *arguments], options.out / "run", 2 * seconds)
                rows.append({"target": name, "seed": seed, "allowed_s": seconds} | row)
                print(name, seed, *(row.get(key) for key in ("status", "seconds", "gap", "peak_mb")), flush=True)
    table = pd.DataFrame(rows).reindex(columns=list(dict.fromkeys([*rows[0], "gap"])))
    table.to_csv(options.out / "fleet.csv", index=False)
    worst = {"median_s": ("seconds", "median"), "worst_s": ("seconds", "max"), "allowed_s": ("allowed_s", "max")}
    worst |= {"worst_gap": ("gap", "max"), "peak_mb": ("peak_mb", "max")}
    print(table.groupby("target", sort=False).agg(**worst).round(4).to_string())


if __name__ == "__main__":
    main()
