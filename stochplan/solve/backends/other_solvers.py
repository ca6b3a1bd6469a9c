"""The extensive form as a Pyomo model, for solvers other than HiGHS."""

import contextlib
import logging
import math
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.core.expr import LinearExpression

from stochplan.errors import InputError, suggest
from stochplan.solve.backends.highs import MipResult
from stochplan.solve.backends.stop import Stop
from stochplan.solve.methods.extensive import ExtensiveForm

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
        options = {GAP_OPTION[name]: gap} if name in GAP_OPTION else {}  # type: ignore[dict-item]
        results = solver.solve(model, options=options, timelimit=seconds and math.ceil(seconds), load_solutions=False)
        bound, is_solved = results.problem.lower_bound, len(results.solution) > 0
        if is_solved:
            model.solutions.load_from(results)
    result = MipResult(-math.inf if bound is None else float(bound))
    if is_solved:
        values = [variable.value or 0.0 for variable in model.x.values()]
        result.solutions = [np.clip(values, form.constraints.lower, form.constraints.upper)]
        result.cost = float(form.cost @ result.solutions[0])
    return result
