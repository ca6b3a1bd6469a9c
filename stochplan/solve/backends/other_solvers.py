"""The extensive form as a Pyomo model, for solvers other than HiGHS."""

import contextlib
import logging
import math
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.core.expr import LinearExpression

from stochplan.errors import InputError, suggest
from stochplan.parallel.stop import Stop
from stochplan.solve.backends.highs import MipResult
from stochplan.solve.recourse.extensive_form import ExtensiveForm

HOW_TO_GET = {
    "scip": "Install it with: pip install pyscipopt",
    "gurobi": "Install it with: pip install gurobipy (it needs a licence)",
    "xpress": "Install it with: pip install xpress (it needs a licence)",
    "cplex": "Put CPLEX's `cplex` program on the PATH",
    "cbc": "Install it with: apt install coinor-cbc",
    "glpk": "Install it with: apt install glpk-utils",
}
# What solvers on Pyomo's older interface call the relative gap.
GAP_OPTION = {"cbc": "ratioGap", "glpk": "mipgap", "cplex": "mipgap", "mosek": "dparam.mio_tol_rel_gap"}
# These would run whichever program they are told to. Names with an underscore in front are Pyomo's own, such as
# the one that sends the model to a server.
GO_BETWEENS = ("asl", "py")
INTEGER_TOLERANCE = 1e-4
# Solvers write a huge number where they know no bound.
NO_BOUND = 1e19
WITHOUT_SOLUTION = (pyo.TerminationCondition.intermediateNonInteger, pyo.TerminationCondition.infeasible)
# Pyomo reads GLPK's bound only from a search that has ended. Its log has it in each step.
GLPK_BOUND = re.compile(r"(?m)^\+ *\d+: .* >= +(-?\d\S*)")


@contextlib.contextmanager
def _in_empty_folder() -> Iterator[None]:
    """Pyomo looks for a solver's program in the working directory first, which may be a stranger's run."""
    with tempfile.TemporaryDirectory(prefix="stochplan-") as folder, contextlib.chdir(folder):
        yield


@_in_empty_folder()
def find_solver(name: str) -> Any:
    """A Pyomo solver that is installed. Raises InputError, which says how to get it."""
    modern = next((each for each in (f"{name}_direct", name) if each in ModernFactory), None)
    if name.startswith("_") or name in GO_BETWEENS or (modern is None and name not in pyo.SolverFactory):
        raise InputError(f"--solver: Pyomo has no solver '{name}'. {suggest(name, ['highs', *HOW_TO_GET])}")
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    solver = ModernFactory(modern) if modern else pyo.SolverFactory(name)
    if not (solver.available() if modern else solver.available(exception_flag=False)):
        cure = HOW_TO_GET.get(name.partition("_")[0], "Install it as Pyomo's manual describes")
        raise InputError(f"--solver: '{name}' is not installed. {cure}, or leave --solver out to use HiGHS.")
    return solver


def pyomo_model(form: ExtensiveForm, cones: bool = True) -> pyo.ConcreteModel:
    limits, model = form.constraints, pyo.ConcreteModel()

    def bound(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    model.x = pyo.Var(
        range(len(form.cost)),
        domain=lambda _, at: pyo.Integers if limits.integer[at] else pyo.Reals,
        bounds=lambda _, at: (bound(limits.lower[at]), bound(limits.upper[at])),
    )
    x = list(model.x.values())

    def linear(columns: np.ndarray, weights: np.ndarray) -> LinearExpression:
        return LinearExpression(constant=0.0, linear_coefs=weights.tolist(), linear_vars=[x[at] for at in columns])

    model.rows = pyo.ConstraintList()
    matrix = limits.matrix
    for row in np.flatnonzero(np.diff(matrix.indptr)):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        body = linear(matrix.indices[entries], matrix.data[entries])
        low, high = bound(limits.row_lower[row]), bound(limits.row_upper[row])
        model.rows.add(body == high if low == high else (low, body, high))
    for a, b, c, d in form.cones if cones else ():
        model.rows.add(x[c] ** 2 + x[d] ** 2 <= x[a] * x[b])
    used = np.union1d(np.flatnonzero(form.cost), [0])
    model.cost = pyo.Objective(expr=linear(used, form.cost[used]))
    return model


@_in_empty_folder()
def solve_with(name: str, form: ExtensiveForm, gap: float, stop: Stop) -> MipResult:
    solver, model = find_solver(name), pyomo_model(form)
    stop.check()
    seconds = stop.seconds_left if math.isfinite(stop.seconds_left) else None
    if hasattr(solver, "config") and "rel_gap" in solver.config:
        options = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
        results = solver.solve(model, rel_gap=gap, time_limit=seconds, **options)
        bound, is_solved = results.objective_bound, results.incumbent_objective is not None
        if is_solved:
            results.solution_loader.load_vars()
    else:
        bound, is_solved = _solve_by_program(name, solver, model, gap, seconds)
    result = MipResult(-math.inf if bound is None or not abs(bound) < NO_BOUND else float(bound))
    values = np.array([variable.value or 0.0 for variable in model.x.values()])
    # A solver that runs out of time may hand back the relaxation's solution.
    if is_solved and (np.abs(values - values.round())[form.constraints.integer] <= INTEGER_TOLERANCE).all():
        result.solutions = [np.clip(values, form.constraints.lower, form.constraints.upper)]
        result.cost = float(form.cost @ result.solutions[0])
    return result


def _solve_by_program(
    name: str, solver: Any, model: pyo.ConcreteModel, gap: float, seconds: float | None
) -> tuple[float | None, bool]:
    """With a solver of Pyomo's older interface. Returns its bound, and whether it has put a solution into `model`."""
    options = {GAP_OPTION[name]: gap} if name in GAP_OPTION else {}
    log_file, limit_s = Path("solver.log").resolve(), seconds and math.ceil(seconds)
    try:
        results = solver.solve(model, options=options, timelimit=limit_s, load_solutions=False, logfile=str(log_file))
    except subprocess.TimeoutExpired:  # Pyomo ends a program that overruns its limit by a second
        return None, False
    ending = results.solver.termination_condition
    is_solved = len(results.solution) > 0 and ending not in WITHOUT_SOLUTION
    if is_solved:
        results.solver.status = pyo.SolverStatus.ok  # Pyomo would refuse the solution of a solver that was stopped
        model.solutions.load_from(results)
    bound = results.problem.lower_bound
    if name == "glpk" and (steps := GLPK_BOUND.findall(log_file.read_text(errors="replace"))):
        bound = bound if ending == pyo.TerminationCondition.optimal else float(steps[-1])
    return bound, is_solved
