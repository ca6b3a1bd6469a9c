"""Random mixes of features through every method and `evaluate`, looking for a false bound, a wrong cost or a crash.

python -m benchmarks.mixes [--first 0] [--count 500] [--jobs 2]
"""

import argparse
import contextlib
import logging
import sys
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import stochplan
from stochplan.parallel.cores import usable_cores

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from mixes import changed_plans, random_mix

GAP = 1e-3
# An LP may shed a tenth of a watt unnoticed, which at the price of shedding is some millionths of these costs.
SAME_COST = 1e-5
# The bound is for plans that keep their limits without a tolerance.
EXACT_LIMITS = {"ac.voltage_tolerance_pu": 1e-6, "ac.rating_tolerance": 1e-5}
# More is a stall. The extensive form is the slow reference.
CAP_S = {"ph": 60, "benders": 60, "ef": 600}


def faults(folder: Path, seed: int) -> tuple[list[str], float]:
    """Also returns the widest gap that the model's error has kept open. Such a run is checked like a solved one."""
    case, found, open_gap = random_mix(folder, seed), [], 0.0
    for with_ac, methods in ((False, ("ef", "ph", "benders")), (True, (("ph", "benders", "ef")[seed % 3],))):
        own = stochplan.load_case(case, {"ac.check": with_ac, "solve.gap": GAP})
        results = {each: stochplan.plan(own, method=each, time_limit_s=CAP_S[each]) for each in methods}
        solved = {
            key: each
            for key, each in results.items()
            if each.status == "solved" or each.summary.get("open_gap") == "model_error"
        }
        if len(solved) < len(results) and {each.status for each in results.values()} != {"infeasible"}:
            found.append(
                f"AC {with_ac}: {[(each.status, each.summary.get('open_gap'), each.gap) for each in results.values()]}"
            )
        open_gap = max([open_gap, *(each.gap for each in solved.values() if each.status != "solved")])
        if not solved:
            continue
        costs = [stochplan.evaluate(own, each.plan).cost for each in solved.values()]
        for cost, (method, each) in zip(costs, solved.items(), strict=True):
            if abs(cost - each.cost) > SAME_COST * abs(cost):
                found.append(f"AC {with_ac}, {method}: prints {each.cost}, and evaluate gives {cost}")
            if with_ac and each.summary["ac"]["hours_in_violation"]:
                found.append(f"{method}: breaks a limit in AC")
        for plan in changed_plans(own, each.plan, seed, 4):
            with contextlib.suppress(stochplan.InputError):
                other = stochplan.evaluate(own, plan, overrides=EXACT_LIMITS if with_ac else {})
                costs += [other.cost] * other.summary["holds"]
        bound = max(each.lower_bound for each in solved.values())
        if min(costs) < bound - SAME_COST * abs(bound):
            found.append(f"AC {with_ac}: a plan costs {min(costs)}, below the bound of {bound}")
    return found, open_gap


def try_mix(seed: int) -> tuple[float, list[str], float]:
    """The seconds that it took, its faults and its open gap."""
    # Random cases draw many warnings, which would bury the faults.
    logging.getLogger("stochplan").setLevel(logging.ERROR)
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        try:
            found, open_gap = faults(Path(folder), seed)
        except Exception:
            found, open_gap = [traceback.format_exc(limit=-3)], 0.0
    return time.monotonic() - started, found, open_gap


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=usable_cores(), help="mixes at a time; by default one a core")
    options, failed, left_open = parser.parse_args(), 0, 0
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for seed, (seconds, found, open_gap) in zip(seeds, pool.map(try_mix, seeds), strict=True):
            failed, left_open = failed + bool(found), left_open + bool(open_gap)
            print(
                f"seed {seed}, {seconds:.0f} s:",
                "; ".join(found) or "sound",
                f"(a gap of {open_gap:.2%} stays open)" * bool(open_gap),
                flush=True,
            )
    print(f"{left_open} of {options.count} mixes end with a true gap above {GAP:.1%}")
    raise SystemExit(f"{failed} of {options.count} mixes failed" if failed else 0)


if __name__ == "__main__":
    main()
