"""The `stochplan` command."""

import os
import sys
import traceback

from stochplan.cli import alternatives, comparing, inspecting, planning, reading, studies
from stochplan.cli.common import EXIT_CODES, app, complain
from stochplan.jobs.running.launch import leave, tune_memory
from stochplan.parallel.environment import THREAD_VARIABLES, is_first_rank
from stochplan.parallel.launcher import RanksFailed, RanksStopped
from stochplan.progress.logs import end_live_line, show_progress

__all__ = ["alternatives", "comparing", "inspecting", "main", "planning", "reading", "studies"]


def main() -> None:
    tune_memory()
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
    if is_first_rank():
        show_progress()
    else:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115, PTH123
    try:
        app(prog_name="stochplan")
    except SystemExit as done:
        leave(done.code if isinstance(done.code, int) else 0)
    except Exception as error:
        leave(_explain(error))


def _explain(error: Exception) -> int:
    from stochplan.errors import InputError, NoFeasiblePlan

    end_live_line()
    if isinstance(error, InputError):
        complain("bad_input", error.problems)
        return 2
    if isinstance(error, OSError) and error.filename:
        complain("bad_input", [f"{error.filename}: {error.strerror}. Check the path, its rights and the free space."])
        return 2
    if isinstance(error, NoFeasiblePlan):
        complain("infeasible", ["No plan is feasible.", *str(error).splitlines()])
        return EXIT_CODES["infeasible"]
    if isinstance(error, RanksStopped):
        complain("stopped", [str(error)])
        return EXIT_CODES["stopped"]
    if not isinstance(error, RanksFailed):
        traceback.print_exc()
    complain(
        "failed", [str(error) if isinstance(error, RanksFailed) else f"This is our fault, not your input's: {error!r}"]
    )
    return 1
