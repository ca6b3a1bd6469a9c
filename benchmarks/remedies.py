"""The targets for grid remedies and hosting capacity.

python -m benchmarks.remedies --out DIR [--only rural hosting] [--seeds 3 4 5]
"""

import argparse
import copy
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stochplan
from benchmarks.measure import STOCHPLAN, measure, measure_run
from stochplan.inputs.study import Inputs

RURAL = Path(__file__).parent / "cases" / "rural-reinforce.toml"
COMPARED_BUSES = 6
SET_POINT_PU = 1.02
# Halfway between two steps, a tap can hunt.
MOST_TAP_MOVES = 8
STRAINED_HOURS = 100


def rural(out: Path, seeds: list[int]) -> None:
    for seed in seeds:
        arguments = ["plan", RURAL, "--set", f"seed={seed}", "--gap", 0.01, "--ranks", 2, "--time-limit", 900]
        row = measure_run(arguments, out / f"seed-{seed}", 900)
        phases = json.loads((out / f"seed-{seed}" / "result.json").read_text())["seconds"]
        print("rural, seed", seed, row, phases, flush=True)


def hosting(out: Path, seeds: list[int]) -> None:
    """All of Oberrhein over a year, with its taps moving and fixed. Some buses of each are checked."""
    fixed = ["--set", "grid.taps=none", "--set", "grid.tap_set_point_pu=none", "--set", "grid.max_voltage_pu=1.08"]
    for name, settings in (("moving", []), ("fixed", fixed)):
        command = [*STOCHPLAN, "hosting", "example:oberrhein", "--out", str(out / name), "--overwrite", *settings]
        runs = [measure(command, 600) for _ in seeds]
        print(f"hosting, {name} taps:", [round(each.seconds, 1) for each in runs], "s,", round(runs[0].peak_mb), "MB")
    compare_hosting(out, seeds[0])


def compare_hosting(out: Path, seed: int) -> None:
    for name in ("moving", "fixed"):
        table = pd.read_csv(out / name / "hosting.csv").set_index("bus")
        table = table[np.isfinite(table["load_kw"])].sample(COMPARED_BUSES, random_state=seed)
        bisection = _Bisection(name == "moving")
        for bus, row in table.iterrows():
            for kind, sign in (("load", 1), ("generation", -1)):
                named_hour = pd.Timestamp(row[f"{kind}_time"])
                theirs = bisection.capacity_kw(str(bus), sign, named_hour)
                print(f"{name} taps, {bus}, {kind}: {row[f'{kind}_kw']:,.0f} kW, pandapower {theirs:,.0f}", flush=True)


class _Bisection:
    """In pandapower. All loads share one profile and all PV another, so only the hull of those pairs can bind.

    With moving taps any hour can, by where its step falls, and one that holds can fail with less power. So the
    most strained hours and the one that `hosting` names are tried too, until all hold at once.
    """

    def __init__(self, taps_move: bool) -> None:
        import pandapower.networks
        from scipy.spatial import ConvexHull

        case = stochplan.load_case("example:oberrhein")
        inputs = Inputs(case)
        pairs = np.column_stack(
            [inputs.series(getattr(case, key).profile, f"{key}.profile") for key in ("load", "generation")]
        )
        self._hull, self._net = pairs[ConvexHull(pairs).vertices], pandapower.networks.mv_oberrhein()
        self._pairs, self._taps_move = pd.DataFrame(pairs, inputs.hours), taps_move

    def capacity_kw(self, bus: str, sign: int, named_hour: pd.Timestamp) -> float:
        import pandapower

        net = copy.deepcopy(self._net)
        own = net.load.index
        extra = pandapower.create_load(net, int(net.bus.index[net.bus["name"] == bus][0]), 0.0)

        def holds(mw: float, load: float, sun: float) -> bool:
            net.load.loc[own, "scaling"], net.sgen["scaling"], net.load.loc[extra, "p_mw"] = 0.6 * load, sun, sign * mw
            try:
                pandapower.runpp(net, numba=False)
                for _ in range(MOST_TAP_MOVES * self._taps_move):
                    if not _move_taps(net):
                        break
                    pandapower.runpp(net, numba=False)
            except pandapower.LoadflowNotConverged:
                return False
            loading = max(net.res_line["loading_percent"].max(), net.res_trafo["loading_percent"].max())
            return bool(loading <= 100 and net.res_bus["vm_pu"].between(0.95, 1.05 if self._taps_move else 1.08).all())

        strain = (sign * (self._pairs[0] - self._pairs[1])).nlargest(STRAINED_HOURS * self._taps_move)
        hours = [self._pairs.loc[named_hour].to_numpy(), *self._hull, *self._pairs.loc[strain.index].to_numpy()]
        capacity = 64.0
        while capacity and (failing := next((hour for hour in hours if not holds(capacity, *hour)), None)) is not None:
            low, high = 0.0, capacity
            while high - low > 0.001 * high + 1e-6:
                middle = (low + high) / 2
                low, high = (middle, high) if holds(middle, *failing) else (low, middle)
            capacity = low
        return 1000 * capacity


def _move_taps(net: Any) -> bool:
    """One step towards the set point, wherever that comes nearer to it. Says whether any moved."""
    voltage_pu, taps = net.res_bus.loc[net.trafo["lv_bus"], "vm_pu"].to_numpy(), net.trafo
    step = np.sign(voltage_pu - SET_POINT_PU)
    turns = [1 + (taps["tap_pos"] + move) * taps["tap_step_percent"] / 100 for move in (0, step)]
    is_nearer = abs(voltage_pu * turns[0] / turns[1] - SET_POINT_PU) < abs(voltage_pu - SET_POINT_PU) - 2e-4
    moves = is_nearer & (taps["tap_pos"] + step).between(taps["tap_min"], taps["tap_max"])
    taps["tap_pos"] += step * moves
    return bool(moves.any())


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
