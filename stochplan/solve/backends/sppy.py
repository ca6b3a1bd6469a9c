"""All contact with mpi-sppy. Importing this module starts MPI."""

import contextlib
import io
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
import pyomo.core as pyo

from stochplan.solve.backends.workers import world

# A sum over ranks rounds differently for each number of them. With its terms and itself rounded to this, it cannot.
DECIMALS = 8


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """mpi-sppy prints a banner and timings, and stdout belongs to our results."""
    with contextlib.redirect_stdout(io.StringIO()):
        yield


world()  # first, since mpi-sppy would fail at a missing library
with _quietly():
    from mpisppy.MPI import COMM_WORLD
    from mpisppy.opt.ph import PH
    from mpisppy.utils import sputils


class Subproblem(Protocol):
    def solve(self, multipliers: np.ndarray, consensus: np.ndarray | None, rho: np.ndarray) -> np.ndarray:
        """A first-stage solution. There is no proximal term while there is no consensus."""


def mark_first_stage(model: pyo.ConcreteModel, cost: Any, variables: list[Any], probability: float) -> None:
    """Tell mpi-sppy which variables all scenarios must agree on."""
    model._mpisppy_probability = probability
    sputils.attach_root_node(model, cost, variables)


class Hedging(PH):
    """mpi-sppy's PH keeps the consensus and the multipliers, and our matrices solve its subproblems."""

    def __init__(
        self, comm: Any, make: Callable[[int], Subproblem], hedged: np.ndarray, probability: np.ndarray, rho: np.ndarray
    ) -> None:
        self._hedged, self._bundle_probability = hedged, probability
        self._solutions: dict[int, np.ndarray] = {}
        self._has_consensus = False
        options = {"solver_name": "highs", "PHIterLimit": 0, "defaultPHrho": 1.0, "convthresh": 0.0}
        options |= {"verbose": False, "display_progress": False, "toc": False}
        super().__init__(options, [f"bundle{at}" for at in range(len(probability))], self._stand_in, mpicomm=comm)
        self.PH_Prep(attach_duals=False, attach_prox=False)
        self.subproblems = {model.bundle: make(model.bundle) for model in self.local_scenarios.values()}
        self.set_rho(rho)

    def set_rho(self, rho: np.ndarray) -> None:
        self._rho = rho
        for model in self.local_scenarios.values():
            _write(model._mpisppy_model.rho, rho)

    def restore(self, multipliers: np.ndarray, consensus: np.ndarray | None) -> None:
        self._has_consensus = consensus is not None
        for model in self.local_scenarios.values():
            _write(model._mpisppy_model.W, multipliers[model.bundle])
            if consensus is not None:
                _write(model._mpisppy_model.xbars, consensus)

    def step(self) -> tuple[dict[int, tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """One iteration. Returns each local bundle's solution and new multipliers, and the new consensus."""
        self.solve_loop()
        self.Compute_Xbar()
        for model in self.local_scenarios.values():
            consensus = np.round(_read(model._mpisppy_model.xbars), DECIMALS)
            _write(model._mpisppy_model.xbars, consensus)
        self.Update_W(verbose=False)
        self._has_consensus = True
        models = self.local_scenarios.values()
        return {each.bundle: (self._solutions[each.bundle], _read(each._mpisppy_model.W)) for each in models}, consensus

    def solve_one(self, solver_options: Any, name: str, model: pyo.ConcreteModel, **_: Any) -> float:
        state = model._mpisppy_model
        solution = self.subproblems[model.bundle].solve(
            _read(state.W), _read(state.xbars) if self._has_consensus else None, self._rho
        )
        self._solutions[model.bundle] = solution
        probability = self._bundle_probability[model.bundle]
        hedged = np.round(probability * solution[self._hedged], DECIMALS) / probability
        for variable, value in zip(model.hedged.values(), hedged, strict=True):
            variable.set_value(float(value))
        return 0.0

    def _stand_in(self, name: str) -> pyo.ConcreteModel:
        model = pyo.ConcreteModel(name)
        model.bundle = int(name.removeprefix("bundle"))
        model.hedged = pyo.Var(range(len(self._hedged)), initialize=0.0)
        model.cost = pyo.Objective(expr=0.0)
        mark_first_stage(model, 0.0, [model.hedged], float(self._bundle_probability[model.bundle]))
        return model

    def _calculate_scenario_ranks(self) -> None:
        """mpi-sppy's own split can lose the last scenario."""
        names = self.all_scenario_names
        self.scenario_names_to_rank = {"ROOT": {name: at % self.n_proc for at, name in enumerate(names)}}
        self.local_scenario_names = names[self.cylinder_rank :: self.n_proc]


def start_hedging(
    comm: Any,
    make: Callable[[int], Subproblem],
    hedged: np.ndarray,
    probability: np.ndarray,
    rho: np.ndarray,
    multipliers: np.ndarray,
    consensus: np.ndarray | None,
) -> Hedging | None:
    """Call on every rank. Ranks beyond the number of bundles get None: mpi-sppy refuses them."""
    comm = COMM_WORLD if comm is None else comm  # without MPI, mpi-sppy's stand-in for one rank
    takes_part = comm.Get_rank() < len(probability)
    own = comm.Split(int(takes_part), comm.Get_rank()) if comm.Get_size() > len(probability) else comm
    if not takes_part:
        return None
    with _quietly():
        hedging = Hedging(own, make, hedged, probability, rho)
    hedging.restore(multipliers, consensus)
    return hedging


def _read(parameter: pyo.Param) -> np.ndarray:
    return np.array([parameter["ROOT", at].value for at in range(len(parameter))])


def _write(parameter: pyo.Param, values: np.ndarray) -> None:
    for at, value in enumerate(values.tolist()):
        parameter["ROOT", at].set_value(value)
