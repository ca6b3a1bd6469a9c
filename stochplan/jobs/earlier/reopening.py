"""A finished run's model and cuts, for questions about plans other than its own. Its folder is only read."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.inputs.study import Inputs
from stochplan.jobs.running.loading import load_case
from stochplan.model.assemble import Model, build_model
from stochplan.solve.checkpoint import read_checkpoint
from stochplan.solve.driver import new_state
from stochplan.solve.partition.scenarios import means_bound_from_below
from stochplan.solve.settings import Settings
from stochplan.solve.state import State
from stochplan.store.checkpoints import Saved
from stochplan.store.folder import CHECKPOINT_FILE
from stochplan.store.result import CASE_FILE, RESULT_FILE, read_summary

PLAN_AGAIN = "Run `stochplan plan` on the case again."


@dataclass(frozen=True)
class FinishedRun:
    folder: Path
    summary: dict[str, Any]
    case: Case
    saved: Saved

    @classmethod
    def read(cls, folder: Path) -> "FinishedRun":
        summary, path = read_summary(folder), folder / CHECKPOINT_FILE
        if summary["method"] == "evaluate":
            raise InputError(f"{folder}: holds an evaluation, which has no cuts. Give a folder of `stochplan plan`.")
        if summary["status"] == "infeasible":
            raise InputError(f"{folder / RESULT_FILE}: the case has no feasible plan. Mend it, and plan again.")
        if (summary["full_year"] or {}).get("cost") is None:
            raise InputError(f"{folder / RESULT_FILE}: has no cost over all hours. Finish the run with --resume.")
        if not path.exists():
            raise InputError(f"{path}: is not there, and the proof needs its cuts. {PLAN_AGAIN}")
        try:
            saved = Saved(*read_checkpoint(path))
        except InputError as error:
            raise InputError(str(error).replace("Start again with --overwrite.", PLAN_AGAIN)) from None
        case = load_case(folder / CASE_FILE)
        if changed := saved.changed_keys(case):
            raise InputError(
                f"{folder / CASE_FILE}: it or its inputs have changed since the run, in {', '.join(changed[:8])}. "
                "Restore them, or plan again."
            )
        if case.has_true_cones:
            raise InputError(
                f"{folder / CASE_FILE}: solve.solver took the cones of 'socp' as they are, and the cuts only "
                "approximate them. Plan again without --solver."
            )
        return cls(folder, summary, case, saved)

    def reopen(self, settings: Settings) -> tuple[Model, State]:
        """A model that allows every plan of the case, and a state with those cuts that hold for it over all hours.

        The run's own model leaves out sizes that no best plan would use. A plan within a margin may well use them.
        """
        inputs, state = Inputs(self.case), self.saved.state
        own = build_model(inputs, self.saved.adjustments)
        if own.program.blocks:
            raise InputError(
                f"{self.folder / CASE_FILE}: [ev] is a fleet with integer schedules, whose cost cuts cannot pin down. "
                "Try other plans with `stochplan compare`."
            )
        model = build_model(inputs, replace(self.saved.adjustments, any_plan=True))
        program = model.program
        if len(state.labels) != len(program.data):
            return model, new_state(program, np.arange(len(program.data)), settings)
        is_same = self.saved.has_matrices_of(own) and _shape(own) == _shape(model)
        is_auto = self.case.scenarios.count == "auto"
        if is_same and (is_auto or means_bound_from_below(program.data, state.labels, program.is_price)):
            return model, State(state.labels, state.sample_group, state.cuts)
        return model, new_state(program, state.labels, settings)


def _shape(model: Model) -> tuple[tuple[int, ...], list[int] | None]:
    """Cuts carry over only between models with the same links and the same fold."""
    folding = model.declared.folding
    return model.program.first.links.shape, folding.fold.kept.tolist() if folding else None
