"""The program of each rank that `--ranks` starts."""

import os
import pickle
import shutil
import sys
import threading
from pathlib import Path

from stochplan.run.launch import is_first_rank, leave, stop_for, take_part
from stochplan.run.logs import follow_launcher
from stochplan.solve.stop import Stop


def _obey_launcher(stop: Stop, folder: Path) -> None:
    while reason := os.read(0, 100):
        stop.request(reason.decode().strip())
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)  # the launcher is gone, and mpiexec then ends the other ranks


def main(message: Path) -> None:
    job = pickle.loads(message.read_bytes())
    stop = stop_for(job)
    if is_first_rank():
        follow_launcher()
        threading.Thread(target=_obey_launcher, args=(stop, message.parent), daemon=True).start()
    outcome = take_part(job, stop)
    if is_first_rank():
        message.with_name("outcome").write_bytes(pickle.dumps(outcome))
    leave(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
