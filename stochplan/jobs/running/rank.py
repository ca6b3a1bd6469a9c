"""The program of each rank that `--ranks` starts."""

import os
import pickle
import shutil
import sys
import threading
from pathlib import Path

from stochplan.findings import StopReason
from stochplan.jobs.running.launch import leave, stop_for, take_part, tune_memory
from stochplan.parallel.environment import is_first_rank
from stochplan.parallel.launcher import IDLE_FILE, JOB_FILE, JOINED_FILE, OUTCOME_FILE
from stochplan.parallel.stop import Stop
from stochplan.progress.logs import follow_launcher


def _obey_launcher(stop: Stop, folder: Path) -> None:
    while reason := os.read(0, 100):
        stop.request(StopReason(reason.decode().splitlines()[0]))
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)  # the launcher is gone, and mpiexec then ends the other ranks


def main(folder: Path) -> None:
    tune_memory()
    job = pickle.loads((folder / JOB_FILE).read_bytes())
    stop = stop_for(job)
    if is_first_rank():
        follow_launcher()
        threading.Thread(target=_obey_launcher, args=(stop, folder), daemon=True).start()
    outcome = take_part(job, stop, (folder / JOINED_FILE).touch, (folder / IDLE_FILE).touch)
    if is_first_rank():
        partial = folder / f"{OUTCOME_FILE}.{os.getpid()}"  # the launcher may end us once it sees the outcome
        partial.write_bytes(pickle.dumps(outcome))
        partial.replace(folder / OUTCOME_FILE)
    leave(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
