"""Mending the dispatch of the samples that fail in AC. What is tried is only a guess: AC judges every try."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from stochplan.model.assemble import Model
from stochplan.model.components.existing import UNSERVED_LOAD
from stochplan.model.core.builder import VIOLATION
from stochplan.model.core.declarations import Operation
from stochplan.model.core.program import Recourse
from stochplan.parallel.workers import Workers
from stochplan.solve.recourse.results import Pass, part_names, read_solutions
from stochplan.verify.repair.judge import Judge
from stochplan.verify.repair.samples import Row, SampleProblem

MOST_TRIES = 8
# Ranks share the samples in chains, each of which starts cold. They do not depend on the number of ranks.
CHAIN_STEPS = 480


@dataclass
class Dispatches:
    """Of some samples of one slice. Each array has a row for each."""

    samples: np.ndarray
    data: np.ndarray
    parts: np.ndarray
    capped: np.ndarray
    values: np.ndarray
    """Samples by steps by records."""

    def __getitem__(self, rows: np.ndarray | slice) -> "Dispatches":
        return Dispatches(*(getattr(self, each.name)[rows].copy() for each in fields(self)))

    def __setitem__(self, rows: np.ndarray, other: "Dispatches") -> None:
        for each in fields(self):
            getattr(self, each.name)[rows] = getattr(other, each.name)


@dataclass(frozen=True)
class _Slice:
    """What the ranks need to mend samples of one slice."""

    judge: Judge
    recourse: Recourse
    names: list[str]
    links: np.ndarray
    is_exact: bool
    shed: list[int]
    """The records of load that must be served, and is not."""
    shed_price_per_kwh: float


def repair(
    model: Model, operation: Operation, results: Pass, is_wanted: np.ndarray, workers: Workers, plan: np.ndarray
) -> None:
    """Put into `results` the best dispatch that is found for each sample that `is_wanted` marks, slices by samples.

    `model` may be the exact twin of the operation's own, with the same `plan` in its terms. It then starts afresh.
    """
    program, declared = model.program, model.declared
    shed = [at for at, (name, _) in enumerate(declared.records) if name == f"{UNSERVED_LOAD}_kw"]
    for at in np.flatnonzero(is_wanted.any(axis=1)).tolist():
        each, samples, steps = program.slices[at], np.flatnonzero(is_wanted[at]), declared.operation.size
        own = _Slice(
            Judge(declared, replace(operation, plan=plan), at),
            program.recourse,
            part_names(program),
            plan[program.first.links[each.node]],
            declared.adjustments.is_exact,
            shed * declared.case.load.must_serve,
            declared.violation_price("demand") / 1000,
        )
        values = results.outputs[at, samples].reshape(len(samples), steps, -1)
        given = Dispatches(
            samples, program.data[samples] * each.scale, results.parts[at, samples], results.capped[at, samples], values
        )
        length = max(CHAIN_STEPS // steps, 4)
        chains = [given[start : start + length] for start in range(0, len(samples), length)]
        for mended in (chain for some in workers.share_out(_mend_chains, chains, own) for chain in some):
            results.parts[at, mended.samples], results.capped[at, mended.samples] = mended.parts, mended.capped
            results.outputs[at, mended.samples] = mended.values.reshape(len(mended.samples), -1)


def _mend_chains(workers: Workers, chains: Sequence[Dispatches], own: _Slice) -> list[Dispatches]:
    return [_mend(workers, chain, own) for chain in chains]


def _mend(workers: Workers, best: Dispatches, own: _Slice) -> Dispatches:
    problem = SampleProblem(own.recourse, best.data.shape[1], own.judge.soft_price)
    trial, rows = best[:], [list[Row]() for _ in best.samples]
    least, is_open = _scores(own, best)[0], np.ones(len(best.samples), dtype=bool)
    for number in range(MOST_TRIES):
        if not len(some := np.flatnonzero(is_open)):
            break
        if number or not own.is_exact:
            for at, more in zip(some.tolist(), own.judge.rows(trial.samples[some], trial.values[some]), strict=True):
                rows[at] += more
        for at in some.tolist():
            workers.check_stop()
            answer = problem.solve(trial.data[at], own.links, rows[at], fits_cones=own.is_exact)
            is_open[at] = answer.solution is not None and answer.excess < 1e-6
            if answer.solution is not None:
                read = read_solutions(own.recourse, own.names, trial.data[[at]], answer.solution[None], detail=True)
                trial.parts[at], trial.capped[at], trial.values[at].flat = (each[0] for each in read)
        scores, fails = _scores(own, trial[some])
        is_better = (scores[:, 0] < least[some, 0]) | (
            (scores[:, 0] == least[some, 0]) & (scores[:, 1] < least[some, 1])
        )
        best[some[is_better]], least[some[is_better]] = trial[some[is_better]], scores[is_better]
        is_open[some] &= fails
    return best


def _scores(own: _Slice, dispatches: Dispatches) -> tuple[np.ndarray, np.ndarray]:
    """For each: how badly it fails and then its cost, and whether it fails. Wasted energy is worse than a limit."""
    judged, is_paid = own.judge.judge(dispatches.samples, dispatches.values), np.array(own.names) != VIOLATION
    shed_kwh = dispatches.values[:, :, own.shed].sum(axis=(1, 2), dtype=float)
    costs = dispatches.parts[:, is_paid].sum(axis=1) + judged.penalty + shed_kwh * own.shed_price_per_kwh
    return np.column_stack([(judged.penalty > 0) + 2 * judged.wastes_energy, costs]), judged.fails
