"""A rank's share of a pass. Chains of similar scenarios are the unit of work, whatever the number of ranks."""

import logging
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from stochplan.model.core.program import Program, with_one
from stochplan.parallel.workers import Workers
from stochplan.solve.partition.scenarios import peaks, pivot_scale, similar_sets, tour
from stochplan.solve.recourse.parts import Part, live_part, usage, used_part, whole_part
from stochplan.solve.recourse.results import NOT_ASKED, Pass, part_names, read_solutions
from stochplan.solve.recourse.solver import RecourseSolver, Solved, is_large

log = logging.getLogger("stochplan")

LEAST_CHAINS = 16
# A chain has a set-up of its own, so it should hold at least so many values of solutions.
SHORTEST_CHAIN_VALUES, LONGEST_CHAIN_VALUES = 20_000, 600_000
LONGEST_CHAIN = 128
MOST_BASIS_BYTES = 300_000_000
# The model that is solved, and the one that costs its plans.
MODELS_WITH_BASES = 2
LONG_PASS = 365
FEW_SCENARIOS = 1000
# To find the usage, the most unusual scenario of so many sets is solved, in so many chains.
USAGE_SETS, USAGE_CHAINS = 256, 8
LEAST_USAGE_SET = 32
# What is used is not enough for a scenario that would cost so many times all that is paid and earned at mean data.
HOPELESS_COSTS = 100.0


@dataclass(frozen=True)
class Request:
    """The arguments of `Passes.solve`."""

    links: np.ndarray
    point: np.ndarray | None
    cap_prices: np.ndarray
    detail: bool
    presolve: bool
    with_duals: bool
    only: np.ndarray | None


@dataclass
class _Chain:
    slice: int
    rows: np.ndarray
    bases: dict[bool, dict[int, Any]] = field(default_factory=dict)
    """By scenario, for passes at interior links and for the others."""


@dataclass
class _Share:
    data: np.ndarray
    workers: Workers
    program: Program
    lasting: list[_Chain] = field(default_factory=list)
    """The chains that carry bases from pass to pass."""

    @property
    def keeps_bases(self) -> bool:
        """In a large problem, or among few scenarios, a neighbour's basis is so far off that each keeps its own."""
        fits = len(self.data) * self.program.values_per_sample <= MOST_BASIS_BYTES
        return fits and (is_large(self.program.recourse) or len(self.data) <= FEW_SCENARIOS)

    def chains_for(self, links: np.ndarray, is_in_part: bool) -> list[_Chain]:
        """An order that has to serve later passes at other links does not go by these."""
        if is_in_part:
            return self._chains(pivot_scale(self.program, links))
        if not self.lasting:
            self.lasting += self._chains(pivot_scale(self.program, links) if self.keeps_bases else peaks(self.data))
        return self.lasting

    def _chains(self, scale: np.ndarray) -> list[_Chain]:
        columns = len(self.program.recourse.constraints.lower)
        longest = int(np.clip(LONGEST_CHAIN_VALUES // columns, 1, LONGEST_CHAIN))
        least = np.clip(len(self.data) * columns // SHORTEST_CHAIN_VALUES, 2, LEAST_CHAINS) // 2 * 2
        return self._dealt(similar_sets(self.data, max(int(least), -(-len(self.data) // longest)), scale), scale)

    @cached_property
    def usage_chains(self) -> list[_Chain]:
        points = self.data / peaks(self.data)
        sets = similar_sets(self.data, min(USAGE_SETS, max(len(self.data) // LEAST_USAGE_SET, 2)))
        unusual = [rows[((points[rows] - points[rows].mean(axis=0)) ** 2).sum(axis=1).argmax()] for rows in sets]
        return self._dealt(np.array_split(np.array(unusual), min(USAGE_CHAINS, len(unusual))), peaks(self.data))

    def _dealt(self, sets: list[np.ndarray], scale: np.ndarray) -> list[_Chain]:
        chains = product(range(len(self.program.slices)), range(len(sets)))
        own = [chain for place, chain in enumerate(chains) if rank_of(place, self.workers.size) == self.workers.rank]
        tours = {number: tour(self.data, sets[number], scale) for number in {number for _, number in own}}
        return [_Chain(at, tours[number]) for at, number in own]


@dataclass
class _Warm:
    """A solver, and a basis that is optimal for mean data."""

    solver: RecourseSolver
    basis: Any

    @classmethod
    def of(cls, program: Program, at: int, links: np.ndarray, part: Part | None = None) -> "_Warm":
        solver, bases = RecourseSolver(program.recourse, program.data.shape[1], len(links), part), list[Any]([None])
        data = program.data.mean(axis=0, keepdims=True) * program.slices[at].scale
        solved = solver.solve(data, links[None], 0.0, bases)
        if solver.part.has_spares:
            prices = with_one(data) @ program.recourse.cost_matrix(data.shape[1]).T
            solver.give_up_above(HOPELESS_COSTS * (np.abs(prices * solved.solutions).sum() or np.inf))
        return cls(solver, bases[0])


@dataclass
class _Held:
    program: Program
    latest: dict[str, tuple[bytes, _Warm]] = field(default_factory=dict)

    @cached_property
    def whole(self) -> _Warm:
        first = self.program.first
        return _Warm.of(
            self.program, 0, np.where(np.isnan(first.interior), first.constraints.upper[first.links[0]] / 2, 0)
        )

    def partial(self, at: int, links: np.ndarray, request: Request, is_used: np.ndarray | None = None) -> _Warm:
        """For one slice at these links: without what they switch off, and without what is not used."""
        presolve, interior = request.presolve, self.program.first.interior if request.with_duals else None
        if not presolve and is_used is None:
            return self.whole
        kind, recourse = "live" if is_used is None else "used", self.program.recourse
        key = b"".join(
            np.asarray(each).tobytes()
            for each in (at, links, presolve, request.with_duals, False if is_used is None else is_used)
        )
        if kind not in self.latest or self.latest[kind][0] != key:
            part = live_part(recourse, links, interior) if presolve else whole_part(recourse)
            part = part if is_used is None else used_part(recourse, part, is_used)
            self.latest[kind] = key, _Warm.of(self.program, at, links, part)
        return self.latest[kind][1]


def rank_of(place: int, ranks: int) -> int:
    """The digit sum of a chain's place (Thue-Morse).

    Sets come from halving, and at each level the later half has the higher data, and so the harder problems. Dealt in
    turn, or to and fro, the hardest would all go to one rank.
    """
    return (place + rank_of(place // ranks, ranks)) % ranks if place and ranks > 1 else 0


def hold_program(workers: Workers, program: Program) -> None:
    workers.memory["program"] = _Held(program)


def hold_scenarios(workers: Workers, key: str, data: np.ndarray, unused_keys: list[str]) -> None:
    workers.forget(*unused_keys)
    held = workers.memory["program"]
    workers.memory[key] = (share := _Share(data, workers, held.program)), held
    if is_large(held.program.recourse) and len(data) == len(held.program.data):
        # The AC check rebuilds a model with other limits, and the samples' bases are still close.
        alike = (held.whole.solver.shape, len(held.program.slices), hash(data.tobytes()))
        kept = workers.memory.setdefault("chains of all samples", {})
        share.lasting = kept[alike] = kept.pop(alike, share.lasting)
        for stale in list(kept)[:-MODELS_WITH_BASES]:
            del kept[stale]


def find_usage(workers: Workers, key: str, request: Request) -> np.ndarray:
    """By slice: what `usage` marks in this rank's share of a few scenarios."""
    share, held = workers.memory[key]
    program = held.program
    rows, columns = program.recourse.constraints.matrix.shape
    is_used = np.zeros((len(program.slices), rows + 2 * columns), dtype=bool)
    for chain in (chain for chain in share.usage_chains if not np.isnan(request.cap_prices[chain.slice])):
        workers.check_stop()
        each = program.slices[chain.slice]
        links = request.links[0 * chain.rows, each.node]
        warm = held.partial(chain.slice, links[0], request)
        data, price = share.data[chain.rows] * each.scale, float(request.cap_prices[chain.slice])
        solved = warm.solver.solve(data, links, price, [warm.basis])
        is_used[chain.slice] |= usage(program.recourse, warm.solver.part, solved.solutions, solved.reduced_costs)
    return is_used


def count_sifted(workers: Workers, key: str, request: Request, is_used: np.ndarray) -> tuple[int, int]:
    """How many of this rank's first few of those scenarios are solved by what is used, and of how many."""
    share, held = workers.memory[key]
    verdicts = [np.zeros(0, dtype=bool)]
    for chain in (chain for chain in share.usage_chains if not np.isnan(request.cap_prices[chain.slice])):
        each, rows = held.program.slices[chain.slice], chain.rows[:2]
        links, price = request.links[0 * rows, each.node], float(request.cap_prices[chain.slice])
        warm = held.partial(chain.slice, links[0], request, is_used[chain.slice])
        verdicts.append(warm.solver.solve(share.data[rows] * each.scale, links, price, [warm.basis]).is_optimal)
    return int(np.concatenate(verdicts).sum()), sum(map(len, verdicts))


def solve_chains(
    workers: Workers, key: str, request: Request, is_used: np.ndarray | None
) -> list[tuple[int, np.ndarray, Pass]]:
    share, held = workers.memory[key]
    program, point, pieces = held.program, request.point, []
    is_in_part = is_used is not None or request.presolve
    chains = share.chains_for(request.links, is_in_part)
    for chain in (chain for chain in chains if not np.isnan(request.cap_prices[chain.slice])):
        workers.check_stop()
        each, price = program.slices[chain.slice], float(request.cap_prices[chain.slice])
        rows = chain.rows if point is None else chain.rows[np.argsort(point[chain.rows], kind="stable")]
        if not len(rows := rows if request.only is None else rows[request.only[rows]]):
            continue
        data, links = (
            share.data[rows] * each.scale,
            request.links[0 * rows if point is None else point[rows], each.node],
        )
        if is_in_part:
            own_use = None if is_used is None else is_used[chain.slice]
            solved = _solve_in_part(held, chain.slice, data, links, price, request, own_use)
        else:
            is_interior = bool((links[0] * (1 - links[0]))[~np.isnan(program.first.interior)].all())
            known = chain.bases.setdefault(is_interior, {})
            bases = [known.get(row) for row in rows[: len(rows) if share.keeps_bases else 1].tolist()]
            bases[0] = bases[0] or next(iter(known.values()), held.whole.basis)
            solved = held.whole.solver.solve(
                data, links, price, bases, workers.check_stop if is_large(program.recourse) else None
            )
            known.update(zip(rows.tolist(), bases, strict=False))
        pieces.append((chain.slice, rows, _read(program, request, data, solved, each.scale)))
        if workers.rank == 0 and len(share.data) >= LONG_PASS:
            log.debug("pass over the scenarios", extra={"pass_progress": (len(pieces), len(chains))})
    return pieces


def _solve_in_part(
    held: _Held,
    at: int,
    data: np.ndarray,
    links: np.ndarray,
    price: float,
    request: Request,
    is_used: np.ndarray | None,
) -> Solved:
    """The scenarios that need more than what is used are solved again with it."""
    warm = held.partial(at, links[0], request, is_used)
    solved = warm.solver.solve(data, links, price, [warm.basis])
    if len(rest := np.flatnonzero(~solved.is_optimal)):
        warm = held.partial(at, links[0], request)
        again = warm.solver.solve(data[rest], links[rest], price, [warm.basis])
        for name in (each.name for each in fields(Solved) if each.name != "reduced_costs"):
            getattr(solved, name)[rest] = getattr(again, name)
    return solved


def _read(program: Program, request: Request, data: np.ndarray, solved: Solved, scale: np.ndarray) -> Pass:
    recourse, detail = program.recourse, request.detail
    parts, capped, outputs = read_solutions(recourse, part_names(program), data, solved.solutions, detail)
    data_gradient = (solved.data_gradient * scale if detail else data[:, :0]).astype(np.float32)
    duals = NOT_ASKED
    if request.with_duals:
        inputs = solved.solutions[:, -solved.input_gradient.shape[1] :]
        duals = np.column_stack(
            [solved.input_gradient, parts.sum(axis=1) - (solved.input_gradient * inputs).sum(axis=1)]
        )
    return Pass(parts, capped, solved.link_gradient, data_gradient, outputs, duals)
