"""All contact with mpi-sppy. Importing this module starts MPI."""

import contextlib
import io
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import pyomo.core as pyo

from stochplan.parallel.workers import world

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
    from mpisppy.scenario_tree import ScenarioNode
    from mpisppy.utils import sputils


class Subproblem(Protocol):
    def solve(self, multipliers: np.ndarray, consensus: np.ndarray | None, rho: np.ndarray) -> np.ndarray:
        """A first-stage solution. There is no proximal term while there is no consensus."""


def mark_first_stage(model: pyo.ConcreteModel, cost: Any, variables: list[Any], probability: float) -> None:
    """Tell mpi-sppy which variables all scenarios must agree on."""
    model._mpisppy_probability = probability
    sputils.attach_root_node(model, cost, variables)


class Hedging(PH):
    """mpi-sppy's PH keeps the consensus and the multipliers on its scenario tree. Our matrices solve its subproblems.

    `paths` has each subproblem's node in each stage, and `hedged` its columns there. Multipliers, consensus and rho
    are flat, stage after stage.
    """

    def __init__(
        self,
        comm: Any,
        make: Callable[[int], Subproblem],
        paths: np.ndarray,
        hedged: np.ndarray,
        probability: np.ndarray,
    ) -> None:
        self._hedged, self._own_probability = hedged, probability
        self._nodes = [
            ["_".join(["ROOT", *map(str, path[1:end])]) for end in range(1, len(path) + 1)] for path in paths.tolist()
        ]
        self._node_probability: dict[str, float] = {}
        for nodes, share in zip(self._nodes, probability.tolist(), strict=True):
            self._node_probability |= {node: self._node_probability.get(node, 0.0) + share for node in nodes}
        self._solutions: dict[int, np.ndarray] = {}
        self._has_consensus = False
        options = {"solver_name": "highs", "PHIterLimit": 0, "defaultPHrho": 1.0, "convthresh": 0.0}
        options |= {"verbose": False, "display_progress": False, "toc": False}
        names = [f"subproblem{number}" for number in in_tree_order(paths)]
        # Below each node of the last stage, mpi-sppy wants a leaf that decides nothing.
        leaves = list(dict.fromkeys(f"{nodes[-1]}_0" for nodes in self._nodes if len(nodes) > 1))
        super().__init__(options, names, self._stand_in, all_nodenames=[*self._node_probability, *leaves], mpicomm=comm)
        self.PH_Prep(attach_duals=False, attach_prox=False)
        self.subproblems = {model.number: make(model.number) for model in self.local_scenarios.values()}

    def close(self) -> None:
        """Free the communicator of each node, which mpi-sppy never does. A process has only about 2,000."""
        for comm in self.comms.values():
            if hasattr(comm, "free"):  # this leaves MPI's own alone, and mpi-sppy's stand-in has nothing to free
                comm.free()

    def set_rho(self, rho: np.ndarray) -> None:
        """The same for all subproblems, or a row for each."""
        for model in self.local_scenarios.values():
            _write(model, "rho", rho if rho.ndim == 1 else rho[model.number])

    def restore(self, multipliers: np.ndarray, consensus: np.ndarray | None) -> None:
        self._has_consensus = consensus is not None
        for model in self.local_scenarios.values():
            _write(model, "W", multipliers[model.number])
            if consensus is not None:
                _write(model, "xbars", consensus if consensus.ndim == 1 else consensus[model.number])

    def step(self) -> dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """One iteration. Returns each local subproblem's solution, its new multipliers and its new consensus."""
        self.solve_loop()
        self.Compute_Xbar()
        models = self.local_scenarios.values()
        for model in models:
            _write(model, "xbars", np.round(_read(model, "xbars"), DECIMALS))
        self.Update_W(verbose=False)
        self._has_consensus = True
        return {each.number: (self._solutions[each.number], _read(each, "W"), _read(each, "xbars")) for each in models}

    def solve_one(self, solver_options: Any, name: str, model: pyo.ConcreteModel, **_: Any) -> float:
        consensus = _read(model, "xbars") if self._has_consensus else None
        solution = self.subproblems[model.number].solve(_read(model, "W"), consensus, _read(model, "rho"))
        self._solutions[model.number] = solution
        of_nodes = np.array([[self._node_probability[node]] for node in self._nodes[model.number]])
        share = self._own_probability[model.number] / of_nodes
        hedged = np.round(share * solution[self._hedged[model.number]], DECIMALS) / share
        for variable, value in zip(model.hedged.values(), hedged.ravel().tolist(), strict=True):
            variable.set_value(value)
        return 0.0

    def _stand_in(self, name: str) -> pyo.ConcreteModel:
        model = pyo.ConcreteModel(name)
        model.number = number = int(name.removeprefix("subproblem"))
        stages, width = self._hedged[number].shape
        model.hedged = pyo.Var(range(stages), range(width), initialize=0.0)
        model.cost = pyo.Objective(expr=0.0)
        model._mpisppy_probability, model._mpisppy_node_list = float(self._own_probability[number]), []
        for stage, (parent, node) in enumerate(pairwise([None, *self._nodes[number]])):
            assert node
            chance = self._node_probability[node] / self._node_probability[parent] if parent else 1.0
            variables = [model.hedged[stage, at] for at in range(width)]
            model._mpisppy_node_list.append(
                ScenarioNode(node, chance, stage + 1, 0.0, variables, model, parent_name=parent)
            )
        return model

    def _calculate_scenario_ranks(self) -> None:
        """mpi-sppy's own split can lose the last scenario. A node's ranks count from 0 within it."""
        names, by_node = self.all_scenario_names, dict[str, dict[str, int]]()
        for at, name in enumerate(names):
            for node in self._nodes[int(name.removeprefix("subproblem"))]:
                by_node.setdefault(node, {})[name] = at % self.n_proc
        self.scenario_names_to_rank = {
            node: dict(zip(ranks, np.unique(list(ranks.values()), return_inverse=True)[1].tolist(), strict=True))
            for node, ranks in by_node.items()
        }
        self.local_scenario_names = names[self.cylinder_rank :: self.n_proc]


def in_tree_order(paths: np.ndarray) -> list[int]:
    """The order in which subproblems are dealt to the ranks. All ranks then meet at the nodes in one order."""
    return list(np.lexsort(paths.T[::-1]).tolist())


def start_hedging(
    comm: Any, make: Callable[[int], Subproblem], paths: np.ndarray, hedged: np.ndarray, probability: np.ndarray
) -> Hedging | None:
    """Call on every rank. Ranks beyond the number of subproblems get None: mpi-sppy refuses them."""
    comm = COMM_WORLD if comm is None else comm  # without MPI, mpi-sppy's stand-in for one rank
    takes_part = comm.Get_rank() < len(probability)
    own = comm.Split(int(takes_part), comm.Get_rank()) if comm.Get_size() > len(probability) else comm
    if not takes_part:
        own.Free()
        return None
    with _quietly():
        return Hedging(own, make, paths, hedged, probability)


def _read(model: pyo.ConcreteModel, name: str) -> np.ndarray:
    parameter = getattr(model._mpisppy_model, name)
    return np.array([parameter[key].value for key in model._mpisppy_data.nonant_indices])


def _write(model: pyo.ConcreteModel, name: str, values: np.ndarray) -> None:
    parameter = getattr(model._mpisppy_model, name)
    for key, value in zip(model._mpisppy_data.nonant_indices, values.tolist(), strict=True):
        parameter[key].set_value(value)
