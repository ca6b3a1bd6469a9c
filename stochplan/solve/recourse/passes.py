"""One pass over a set of scenarios, shared out over the ranks."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from stochplan.model.program import Program, Recourse
from stochplan.solve.backends.workers import Workers
from stochplan.solve.partition.scenarios import Scenarios, peaks, similar_sets, tour
from stochplan.solve.recourse.solver import RecourseSolver, is_large

# Chains of similar scenarios are the unit of work. They do not depend on the number of ranks.
LEAST_CHAINS = 16
LONGEST_CHAIN_VALUES = 150_000
LONGEST_CHAIN = 128
MOST_BASIS_BYTES = 300_000_000


@dataclass
class Pass:
    """Arrays of slices by scenarios by whatever follows. Costs are per run."""

    parts: np.ndarray
    capped: np.ndarray
    link_gradient: np.ndarray
    data_gradient: np.ndarray
    """Empty unless detail was asked for, as are the outputs."""
    outputs: np.ndarray

    @property
    def cost(self) -> np.ndarray:
        return self.parts.sum(axis=-1)

    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, each.name) for each in fields(self)]


def part_names(program: Program) -> list[str]:
    return list(program.recourse.cost_parts)


def read_solutions(
    recourse: Recourse, names: list[str], data: np.ndarray, solutions: np.ndarray, detail: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cost parts, the capped quantity and the outputs of second-stage solutions."""
    parts = np.zeros((len(data), len(names)))
    for name, terms in recourse.cost_parts.items():
        parts[:, names.index(name)] = terms.values(solutions, data)
    outputs = solutions @ recourse.outputs.T if detail else solutions[:, :0]
    return parts, recourse.capped.values(solutions, data), outputs.astype(np.float32)


class Passes:
    """Rank 0's handle on a set of scenarios that all ranks hold."""

    _keys = count()

    def __init__(self, workers: Workers, program: Program, scenarios: Scenarios) -> None:
        self.workers, self.program, self.scenarios = workers, program, scenarios
        if workers.memory.get("shared program") is not program:
            workers.each(_hold_program, program)
            workers.memory["shared program"] = program
        self._key = f"scenarios {next(self._keys)}"
        workers.each(_hold_scenarios, self._key, scenarios)

    def solve(
        self,
        links: np.ndarray,
        point: np.ndarray | None = None,
        cap_prices: np.ndarray | None = None,
        detail: bool = False,
        presolve: bool = False,
    ) -> Pass:
        """Solve every scenario at `links[point[scenario]]`. A slice whose cap price is NaN is left out.

        `presolve` takes one point, and leaves out what it switches off. The gradients in the links are then void.
        """
        slices = len(self.program.slices)
        cap_prices = np.zeros(slices) if cap_prices is None else cap_prices
        answers = self.workers.each(_solve_chains, self._key, links, point, cap_prices, detail, presolve)
        pieces = [piece for answer in answers for piece in answer]
        answers.clear()
        shapes = [((slices, len(self.scenarios), *each.shape[1:]), each.dtype) for each in pieces[0][2].arrays()]
        whole = Pass(*(np.zeros(*shape) for shape in shapes))
        while pieces:
            at, rows, piece = pieces.pop()
            for target, values in zip(whole.arrays(), piece.arrays(), strict=True):
                target[at, rows] = values
        return whole


@dataclass
class _Chain:
    slice: int
    rows: np.ndarray
    bases: dict[bool, dict[int, Any]] = field(default_factory=dict)
    """By scenario, for passes at interior links and for the others."""


@dataclass
class _Held:
    program: Program
    presolvers: dict[int, tuple[np.ndarray, RecourseSolver, Any]] = field(default_factory=dict)

    @cached_property
    def solver(self) -> tuple[RecourseSolver, Any]:
        """The solver, and a basis that is optimal for mean data."""
        program, bases = self.program, list[Any]([None])
        links = program.first.constraints.upper[program.first.links[:1]]
        solver = RecourseSolver(program.recourse, program.data.shape[1], links.shape[1])
        data = program.data.mean(axis=0, keepdims=True) * program.slices[0].scale
        solver.solve(data, np.where(np.isnan(program.first.interior), links / 2, 0.0), 0.0, bases)
        return solver, bases[0]

    def presolved(self, links: np.ndarray, at: int) -> tuple[RecourseSolver, Any]:
        """The same for one slice at these links."""
        if at not in self.presolvers or not np.array_equal(self.presolvers[at][0], links):
            program, bases = self.program, list[Any]([None])
            solver = RecourseSolver(program.recourse, program.data.shape[1], len(links), only_at=links)
            solver.solve(program.data.mean(axis=0, keepdims=True) * program.slices[at].scale, links[None], 0.0, bases)
            self.presolvers = {at: (links, solver, bases[0])}
        return self.presolvers[at][1:]


def _hold_program(workers: Workers, program: Program) -> None:
    workers.memory["program"] = _Held(program)


def _hold_scenarios(workers: Workers, key: str, scenarios: Scenarios) -> None:
    program = workers.memory["program"].program
    columns = len(program.recourse.constraints.lower)
    longest = int(np.clip(LONGEST_CHAIN_VALUES // columns, 1, LONGEST_CHAIN))
    sets = similar_sets(scenarios.data, max(LEAST_CHAINS, -(-len(scenarios) // longest)))
    scale = peaks(scenarios.data)
    # Slices alternate which rank starts, so that each rank gets its share of every slice.
    work = [(at, rows) for at in range(len(program.slices)) for rows in sets][workers.rank :: workers.size]
    workers.memory[key] = scenarios, [_Chain(at, tour(scenarios.data, rows, scale)) for at, rows in work]


def _solve_chains(
    workers: Workers,
    key: str,
    links: np.ndarray,
    point: np.ndarray | None,
    cap_prices: np.ndarray,
    detail: bool,
    presolve: bool,
) -> list[tuple[int, np.ndarray, Pass]]:
    held: _Held = workers.memory["program"]
    scenarios, chains = workers.memory[key]
    names, pieces = part_names(held.program), []
    # In a large problem a neighbour's basis is so far off that each scenario keeps its own between passes.
    recourse, problems = held.program.recourse, len(scenarios) * len(held.program.slices)
    keeps_bases = is_large(recourse) and problems * sum(recourse.constraints.matrix.shape) <= MOST_BASIS_BYTES
    for chain in chains:
        if np.isnan(cap_prices[chain.slice]):
            continue
        workers.check_stop()
        each, rows = held.program.slices[chain.slice], chain.rows
        if point is not None:
            rows = rows[np.argsort(point[rows], kind="stable")]
        data = scenarios.data[rows] * each.scale
        at_links = links[0 * rows if point is None else point[rows], each.period]
        if presolve:
            (solver, reference), known = held.presolved(at_links[0], chain.slice), {}
        else:
            is_interior = bool((at_links[0] * (1 - at_links[0]))[~np.isnan(held.program.first.interior)].all())
            (solver, reference), known = held.solver, chain.bases.setdefault(is_interior, {})
        bases = [known.get(row) for row in rows[: len(rows) if keeps_bases and not presolve else 1].tolist()]
        bases[0] = bases[0] or next(iter(known.values()), reference)
        solved = solver.solve(data, at_links, float(cap_prices[chain.slice]), bases)
        known.update(zip(rows.tolist(), bases, strict=False))
        parts, capped, outputs = read_solutions(solver.recourse, names, data, solved.solutions, detail)
        data_gradient = (solved.data_gradient * each.scale if detail else data[:, :0]).astype(np.float32)
        pieces.append((chain.slice, rows, Pass(parts, capped, solved.link_gradient, data_gradient, outputs)))
    return pieces
