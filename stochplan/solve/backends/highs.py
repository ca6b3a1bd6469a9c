"""HiGHS, fed with matrices."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints
from stochplan.parallel.stop import Stop

OPTIMAL = highspy.HighsModelStatus.kOptimal
INFEASIBLE, UNBOUNDED = highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnbounded
EITHER = highspy.HighsModelStatus.kUnboundedOrInfeasible
# HiGHS refuses a row with an entry of 1e15.
LARGEST_ENTRY = 1e13
PATIENCE_SECONDS = 1.5
# On a small program, plain branching beats HiGHS's sub-MIPs and restarts two to three times over.
PLAIN_BRANCHING: dict[str, bool | int] = {
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 1,
}
FEW_INTEGERS = 500
OTHER_WAYS = (
    ("dual_simplex_cost_perturbation_multiplier", 1.0),
    ("presolve", "on"),
    ("simplex_scale_strategy", 2),
    ("simplex_strategy", 4),
    ("solver", "ipm"),
    ("presolve", "off"),
)


class SolverFailure(RuntimeError):
    """A problem that always has an optimum was not solved."""


class Infeasible(SolverFailure):
    """A problem that may have no solution has none."""


def _checked(name: str) -> Callable[..., None]:
    call = getattr(highspy.Highs, name)

    def method(self: highspy.Highs, *arguments: Any) -> None:
        if call(self, *arguments) == highspy.HighsStatus.kError:
            raise SolverFailure(f"HiGHS refused {name}")

    return method


# HiGHS reports a refused change only in its status, and goes on with the model as it was.
_CHANGES = ("passModel", "addRows", "deleteRows", "changeColsBounds", "changeRowsBounds", "changeColsCost")
_Checked = type(
    "Checked", (highspy.Highs,), {name: _checked(name) for name in (*_CHANGES, "setOptionValue", "setBasis")}
)


@dataclass
class MipResult:
    bound: float = -math.inf
    cost: float = math.inf
    solutions: list[np.ndarray] = field(default_factory=list)
    """Each improving solution, the best last."""
    is_infeasible: bool = False


@contextlib.contextmanager
def own_scheduler() -> Iterator[None]:
    """HiGHS refuses another number of threads once its scheduler runs, and the caller may use HiGHS too."""
    highspy.Highs.resetGlobalScheduler(False)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(False)


def load(constraints: Constraints, cost: np.ndarray, *, integer: bool = False, **options: Any) -> highspy.Highs:
    highs: highspy.Highs = _Checked()
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    matrix = sparse.csc_array(constraints.matrix)
    highs.passModel(
        *matrix.shape[::-1],
        matrix.nnz,
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        cost,
        constraints.lower,
        constraints.upper,
        constraints.row_lower,
        constraints.row_upper,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        (constraints.integer & integer).astype(np.int32),
    )
    return highs


def add_rows(highs: highspy.Highs, matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> None:
    if np.abs(matrix.data).max(initial=0.0) > LARGEST_ENTRY:
        scale = LARGEST_ENTRY / np.maximum(abs(matrix).max(axis=1).toarray().ravel(), LARGEST_ENTRY)
        matrix, lower, upper = sparse.csr_array(sparse.diags_array(scale) @ matrix), scale * lower, scale * upper
    highs.addRows(len(lower), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)


def try_lp(highs: highspy.Highs) -> bool:
    """Solve from the basis at hand, and say whether that gave an optimum."""
    highs.run()
    return bool(highs.getModelStatus() == OPTIMAL)


def basis_marks(basis: highspy.HighsBasis) -> tuple[np.ndarray, np.ndarray]:
    """Of the columns and then the rows: those that are basic, and whether each is at its upper bound."""
    status = np.array([each.value for each in (*basis.col_status, *basis.row_status)])
    kinds = highspy.HighsBasisStatus
    return np.flatnonzero(status == kinds.kBasic.value), status == kinds.kUpper.value


def solve_lp(highs: highspy.Highs, may_be_infeasible: bool = False) -> None:
    """Where a try fails numerically, start again in other ways."""
    if try_lp(highs):
        return
    if may_be_infeasible and highs.getModelStatus() == INFEASIBLE:
        raise Infeasible
    for name, value in OTHER_WAYS:
        before = highs.getOptionValue(name)[1]
        highs.setOptionValue(name, value)
        highs.clearSolver()
        highs.run()
        highs.setOptionValue(name, before)
        if highs.getModelStatus() == OPTIMAL:
            return
    if may_be_infeasible and highs.getModelStatus() == INFEASIBLE:
        raise Infeasible
    raise SolverFailure(f"HiGHS ended a linear program as '{highs.modelStatusToString(highs.getModelStatus())}'")


def solve_mip(
    highs: highspy.Highs,
    gap: float,
    stop: Stop,
    *,
    start: np.ndarray | None = None,
    is_enough: Callable[[MipResult], bool] | None = None,
    watch: Callable[[MipResult], None] | None = None,
) -> MipResult:
    """Solve to `gap`, until `is_enough`, or until `stop`. What was found by then is returned.

    HiGHS runs in a thread of its own, since it can go for minutes without asking whether to stop.
    """
    result = MipResult()

    def improved(event: Any) -> None:
        result.solutions = [*result.solutions[-7:], np.array(event.data_out.mip_solution)]
        result.cost = event.data_out.objective_function_value

    def interrupt(event: Any) -> None:
        result.bound = max(result.bound, min(event.data_out.mip_dual_bound, result.cost))
        event.data_in.user_interrupt = stop.is_due or abandoned.is_set() or bool(is_enough and is_enough(result))

    abandoned = threading.Event()
    highs.setOptionValue("mip_rel_gap", gap)
    highs.setOptionValue("mip_abs_gap", 1e-9)
    highs.setOptionValue("time_limit", max(stop.seconds_left, 0.01))
    highs.cbMipImprovingSolution.subscribe(improved)
    highs.cbMipInterrupt.subscribe(interrupt)
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    worker = threading.Thread(target=highs.run, name="highs", daemon=True)
    worker.start()
    give_up_at = math.inf
    while worker.is_alive():
        worker.join(0.1)
        if watch:
            watch(result)
        if stop.is_due:
            give_up_at = min(give_up_at, time.monotonic() + PATIENCE_SECONDS)
        if time.monotonic() > give_up_at:
            abandoned.set()
            return MipResult(result.bound, result.cost, result.solutions)
    return _final_result(highs, result)


def _final_result(highs: highspy.Highs, result: MipResult) -> MipResult:
    info, status = highs.getInfo(), highs.getModelStatus()
    if status == EITHER:  # without costs it cannot be unbounded
        columns = highs.getNumCol()
        highs.changeColsCost(columns, np.arange(columns, dtype=np.int32), np.zeros(columns))
        highs.run()
        status = UNBOUNDED if highs.getModelStatus() == OPTIMAL else INFEASIBLE
    if status == UNBOUNDED:
        raise SolverFailure("HiGHS found a program unbounded")
    if status == INFEASIBLE:
        return MipResult(is_infeasible=True)
    if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
        result.cost = info.objective_function_value
        result.solutions.append(np.array(highs.getSolution().col_value))
    if info.mip_node_count < 0:  # there were no integers
        result.bound = result.cost if status == OPTIMAL else -math.inf
    elif math.isfinite(info.mip_dual_bound):
        result.bound = min(info.mip_dual_bound, result.cost)
    return result
