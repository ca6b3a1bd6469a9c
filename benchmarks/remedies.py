"""The targets for grid remedies and hosting capacity.

python -m benchmarks.remedies --out DIR [--only rural hosting] [--seeds 3 4 5]
"""

import argparse
import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd

import stochplan
from benchmarks.measure import STOCHPLAN, measure, measure_run
from stochplan.model.inputs import Inputs

RURAL = Path(__file__).parent / "cases" / "rural-reinforce.toml"
COMPARED_BUSES = 6


def rural(out: Path, seeds: list[int]) -> None:
    for seed in seeds:
        arguments = ["plan", RURAL, "--set", f"seed={seed}", "--gap", 0.01, "--ranks", 2, "--time-limit", 900]
        row = measure_run(arguments, out / f"seed-{seed}", 900)
        phases = json.loads((out / f"seed-{seed}" / "result.json").read_text())["seconds"]
        print("rural, seed", seed, row, phases, flush=True)


def hosting(out: Path, seeds: list[int]) -> None:
    """All of Oberrhein over a year, with its taps moving and fixed. Some buses of the second are checked."""
    fixed = ["--set", "grid.taps=none", "--set", "grid.tap_set_point_pu=none", "--set", "grid.max_voltage_pu=1.08"]
    for name, settings in (("moving", []), ("fixed", fixed)):
        command = [*STOCHPLAN, "hosting", "example:oberrhein", "--out", str(out / name), "--overwrite", *settings]
        runs = [measure(command, 600) for _ in seeds]
        print(f"hosting, {name} taps:", [round(each.seconds, 1) for each in runs], "s,", round(runs[0].peak_mb), "MB")
    table = pd.read_csv(out / "fixed" / "hosting.csv").set_index("bus")
    table = table[np.isfinite(table["load_kw"])].sample(COMPARED_BUSES, random_state=seeds[0])
    bisection = _Bisection()
    for bus, row in table.iterrows():
        for kind, sign in (("load", 1), ("generation", -1)):
            theirs = bisection.capacity_kw(str(bus), sign)
            print(f"{bus}, {kind}: {row[f'{kind}_kw']:,.0f} kW, pandapower {theirs:,.0f}", flush=True)


class _Bisection:
    """In pandapower. All loads share one profile and all PV another, so only the hull of those pairs can bind."""

    def __init__(self) -> None:
        import pandapower.networks
        from scipy.spatial import ConvexHull

        case = stochplan.load_case("example:oberrhein")
        inputs = Inputs(case)
        pairs = np.column_stack(
            [inputs.series(getattr(case, key).profile, f"{key}.profile") for key in ("load", "generation")]
        )
        self._hours, self._net = pairs[ConvexHull(pairs).vertices], pandapower.networks.mv_oberrhein()

    def capacity_kw(self, bus: str, sign: int) -> float:
        import pandapower

        net = copy.deepcopy(self._net)
        own = net.load.index
        extra = pandapower.create_load(net, int(net.bus.index[net.bus["name"] == bus][0]), 0.0)

        def holds(mw: float, load: float, sun: float) -> bool:
            net.load.loc[own, "scaling"], net.sgen["scaling"], net.load.loc[extra, "p_mw"] = 0.6 * load, sun, sign * mw
            try:
                pandapower.runpp(net, numba=False)
            except pandapower.LoadflowNotConverged:
                return False
            loading = max(net.res_line["loading_percent"].max(), net.res_trafo["loading_percent"].max())
            return bool(loading <= 100 and net.res_bus["vm_pu"].between(0.95, 1.08).all())

        high = 64.0
        for hour in self._hours:
            low = high if holds(high, *hour) else 0.0
            while high - low > 0.001 * high:
                middle = (low + high) / 2
                low, high = (middle, high) if holds(middle, *hour) else (low, middle)
        return 1000 * high


def main() -> None:
    targets = {"rural": rural, "hosting": hosting}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=list(targets), default=list(targets))
    parser.add_argument("--seeds", nargs="+", type=int, default=[3, 4, 5])
    options = parser.parse_args()
    for name in options.only:
        targets[name](options.out / name, options.seeds)


if __name__ == "__main__":
    main()
