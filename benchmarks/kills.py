"""Kill a run at random moments, and check that it leaves nothing behind and resumes without loss.

python -m benchmarks.kills --out DIR [--kills 20] [--case CASE] [-- options of `stochplan plan`]
"""

import argparse
import contextlib
import json
import math
import random
import subprocess
import time
from pathlib import Path

import psutil

from benchmarks.measure import STOCHPLAN
from stochplan.solve.checkpoint import read_checkpoint

VICTIMS = ("one rank", "all ranks", "the launcher")


def kill_and_resume(arguments: list[str], out: Path, victim: str, delay_s: float, rng: random.Random) -> dict:
    """Kill `delay_s` after the first checkpoint, resume on one to three ranks, and say what was found."""
    command = [*STOCHPLAN, "plan", *arguments, "--out", str(out)]
    launcher = psutil.Popen([*command, "--ranks", "2"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while not (out / "checkpoint.npz").exists() and launcher.poll() is None:
        time.sleep(0.02)
    family = launcher.children(recursive=True)
    ranks = [each for each in family if "stochplan.jobs.running.rank" in each.cmdline() and "python" in each.name()]
    time.sleep(delay_s)
    was_running = launcher.poll() is None
    for each in {"one rank": [rng.choice(ranks)], "all ranks": ranks, "the launcher": [launcher]}[victim]:
        with contextlib.suppress(psutil.NoSuchProcess):
            each.kill()
    left = [each for each in psutil.wait_procs([launcher, *family], 15)[1] if each.status() != psutil.STATUS_ZOMBIE]
    for each in left:
        each.kill()
    saved = read_checkpoint(out / "checkpoint.npz")[0]
    resumed = subprocess.run([*command, "--resume", "--json", "--ranks", str(rng.randint(1, 3))], capture_output=True)
    result = json.loads(resumed.stdout)
    slack = 1e-7 * abs(result["cost"])
    return {
        "victim": victim,
        "was_running": was_running,
        "left_behind": len(left),
        "saved_iterations": saved.iteration,
        "reached_gap": resumed.returncode == 0 and result["gap"] <= result["target_gap"],
        "kept_bounds": result["lower_bound"] >= min(saved.lower_bound, result["cost"]) - slack
        # The saved cost is the model's, and verifying adds the model's error.
        and (math.isinf(saved.best_cost) or result["cost"] <= saved.best_cost + result["gap_money"] + slack),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--case", default="example:joint")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--within", type=float, default=20, help="kill within so many seconds of the first checkpoint")
    parser.add_argument("more", nargs="*")
    options, rng, failures = parser.parse_args(), random.Random(0), 0
    for number in range(options.kills):
        delay_s = rng.uniform(0, options.within)
        found = kill_and_resume(
            [options.case, *options.more], options.out / str(number), VICTIMS[number % 3], delay_s, rng
        )
        failures += bool(found["left_behind"]) or not (found["reached_gap"] and found["kept_bounds"])
        print(f"{delay_s:5.1f} s", found, flush=True)
    raise SystemExit(f"{failures} of {options.kills} failed" if failures else 0)


if __name__ == "__main__":
    main()
