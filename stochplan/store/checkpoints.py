"""Checkpoints of a run: when they are written, and whether one fits a case."""

import contextlib
import logging
import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stochplan.assess.plans.solutions import plan_solution, plan_table
from stochplan.case.files import load_case
from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.inputs.given import PLAN_COLUMNS
from stochplan.model.assemble import Model
from stochplan.model.components.demand_charges import PEAK
from stochplan.model.core.declarations import Adjustments, KnownQueue, Limit
from stochplan.parallel.stop import Stop
from stochplan.solve.checkpoint import checkpoint_bytes, read_checkpoint, signature
from stochplan.solve.driver import new_state
from stochplan.solve.settings import Settings
from stochplan.solve.state import State
from stochplan.store.folder import CHECKPOINT_FILE
from stochplan.store.own_files import OwnFiles
from stochplan.store.provenance import Fingerprint, case_fingerprint, changed_keys
from stochplan.store.result import CASE_FILE
from stochplan.verify.proof import Attempt

log = logging.getLogger("stochplan")

SAVED_COLUMNS = [*PLAN_COLUMNS, "future"]
LEAST_SECONDS_APART = 1.0
MOST_SHARE_OF_TIME = 0.02


def require_same_inputs(path: Path, before: Fingerprint, case: Case) -> None:
    """Refuse to resume what `path` holds with a case other than the one that had the fingerprint `before`."""
    if changed := changed_keys(before, case_fingerprint(case)):
        raise InputError(
            f"{path}: was made from other inputs; these differ: {', '.join(changed[:8])}. "
            f"Resume with the same case, or start again with --overwrite. {own_copies_cure(path.parent)}"
        )


def own_copies_cure(folder: Path) -> str:
    return f"`stochplan plan {folder / CASE_FILE} --out {folder} --resume` continues on the run's own copies."


def _had_true_cones(folder: Path) -> bool:
    """For a checkpoint that does not say so itself: by the copy of the case beside it."""
    try:
        return load_case(folder / CASE_FILE).has_true_cones
    except InputError:
        return False


@dataclass(frozen=True)
class Saved:
    state: State
    notes: dict[str, Any]

    @classmethod
    def read(cls, path: Path, case: Case) -> "Saved":
        """The checkpoint, if it was made from this case's inputs. The method and the gap may differ."""
        saved = cls(*read_checkpoint(path))
        require_same_inputs(path, saved.notes["case"], case)
        had_true_cones = saved.notes["true_cones"] if "true_cones" in saved.notes else _had_true_cones(path.parent)
        if had_true_cones != case.has_true_cones:
            raise InputError(
                f"{path}: was made with another solver. HiGHS approximates the cones of 'socp' and other solvers take "
                "them as they are, so the saved bound and cost do not hold. Resume with the same --solver, or start "
                "again with --overwrite."
            )
        return saved

    def changed_keys(self, case: Case) -> list[str]:
        return changed_keys(self.notes["case"], case_fingerprint(case))

    def has_matrices_of(self, model: Model) -> bool:
        before, now = self.notes["signature"], signature(model.program)
        return len(before) == len(now) and bool(np.allclose(before, now, rtol=1e-9))

    @property
    def adjustments(self) -> Adjustments:
        margins = {Limit(kind, element): margin for kind, element, margin in self.notes["margins"]}
        unfolded, fineness = frozenset(self.notes.get("unfolded", ())), self.notes["fineness"]
        refined = Adjustments(unfolded=unfolded, fineness=fineness, group_factor=self.notes.get("group_factor", 1))
        queues = frozenset(
            KnownQueue(tuple(zones), growth, tuple(counts))
            for zones, growth, counts in self.notes.get("known_queues", ())
        )
        return replace(
            refined,
            margins=margins,
            known_queues=queues,
            strained_branches=frozenset(self.notes.get("strained_branches", ())),
            penalty_factor=self.notes["penalty_factor"],
        )

    @property
    def plan(self) -> pd.DataFrame:
        """Earlier formats have no `future`."""
        rows = [[*row, ""][: len(SAVED_COLUMNS)] for row in self.notes["plan"]]
        return pd.DataFrame(rows, columns=SAVED_COLUMNS)

    def state_for(self, model: Model, labels: np.ndarray, settings: Settings, stop: Stop) -> State:
        """`labels` cluster the samples, in case the saved ones are for others."""
        if self.has_matrices_of(model):
            return self.state
        log.warning("warning: another version built other matrices for this case. Its plan is kept, but not its bound.")
        state = new_state(
            model.program, self.state.labels if len(self.state.labels) == len(labels) else labels, settings
        )
        state.iteration, state.seconds, state.history = self.state.iteration, self.state.seconds, self.state.history
        state.forget_bounds()
        if self.notes["plan"] is not None:
            with contextlib.suppress(InputError):  # this version may not offer all that the plan has
                state.best_plan = plan_solution(model, self.plan[self.plan["asset"] != PEAK], stop)
        return state


class Checkpointer:
    def __init__(self, files: OwnFiles) -> None:
        self._files, self._next, self._has_warned = files, -math.inf, False
        self._notes: tuple[Model, dict[str, Any]] | None = None

    def save(self, attempt: Attempt, is_urgent: bool) -> None:
        """Unless it is urgent, only now and then. A failure is no reason to stop: the checkpoint before stays whole."""
        model, started, plan = attempt.model, time.monotonic(), attempt.state.best_plan
        if attempt.is_aside or not (is_urgent or started >= self._next):
            return
        if self._notes is None or self._notes[0] is not model:
            self._notes = model, _notes_of(model)
        rows = None if plan is None else plan_table(model, plan)[SAVED_COLUMNS].to_numpy().tolist()
        try:
            self._files.write(CHECKPOINT_FILE, checkpoint_bytes(attempt.state, self._notes[1] | {"plan": rows}))
        except OSError as error:
            if not self._has_warned:
                path = self._files.folder / CHECKPOINT_FILE
                log.warning(f"warning: cannot write {path} ({error.strerror}). The search goes on.")
            self._has_warned = True
        self._next = started + max(LEAST_SECONDS_APART, (time.monotonic() - started) / MOST_SHARE_OF_TIME)


def _notes_of(model: Model) -> dict[str, Any]:
    adjustments = model.declared.adjustments
    return {
        "case": case_fingerprint(model.declared.case),
        "true_cones": model.declared.case.has_true_cones,
        "signature": signature(model.program),
        "margins": [(*limit, margin) for limit, margin in adjustments.margins.items()],
        "penalty_factor": adjustments.penalty_factor,
        "unfolded": sorted(adjustments.unfolded),
        "fineness": adjustments.fineness,
        "known_queues": sorted(adjustments.known_queues),
        "strained_branches": sorted(adjustments.strained_branches),
        "group_factor": adjustments.group_factor,
    }
