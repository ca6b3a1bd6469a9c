"""A first search on a few samples, where all are dear to solve and differ too much in their prices to be averaged."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stochplan.model.core.program import Program
from stochplan.solve.master.integer import integer_rounds
from stochplan.solve.partition.scenarios import Scenarios, peaks, similar_sets
from stochplan.solve.recourse.cuts import Cuts
from stochplan.solve.recourse.solver import is_large
from stochplan.solve.search import Search
from stochplan.solve.state import State

# The first steps are long, and dear in any sample. So they are taken on very few.
SAMPLES = (4, 32)
# So many of the last are the samples with the highest peaks, for which the plan is sized.
EXTREMES = 8
# The samples' own error is larger than this.
LEAST_GAPS = (0.02, 0.005)


def pays_to_scout(search: Search) -> bool:
    is_dear = is_large(search.program.recourse) and len(search.costing.scenarios) > 4 * SAMPLES[-1]
    is_priced = np.ptp(search.program.data[:, search.program.is_price], axis=0).any()
    return bool(is_dear and is_priced and search.costing is search.year and not len(search.state.cuts))


def scout(search: Search, relax: Callable[[Search, float], None]) -> None:
    """Its cuts and its bound hold only for the sample, so `search` gets only its plans and its duals."""
    state = search.state
    assert state.best_plan is not None
    if any(row["phase"] != "scouting" for row in state.history):  # an earlier round's plan is a better start
        search.relaxed_plan = state.best_plan
        return
    rough = _Scout(search, *_sample(search.program, SAMPLES[0], 0), LEAST_GAPS[0])
    rough.survey(state.best_plan)
    relax(rough, LEAST_GAPS[0])
    own = _Scout(search, *_sample(search.program, SAMPLES[1], EXTREMES), LEAST_GAPS[1])
    own.go_on_from(rough)
    try:
        relax(own, own.gap / 2)
        integer_rounds(own, 1.0)
    finally:
        search.go_on_from(own)
        search.has_scouted = own.incumbent is not None
        state.best_plan = own.state.best_plan if math.isinf(state.best_cost) else state.best_plan


def _sample(program: Program, count: int, extremes: int) -> tuple[np.ndarray, np.ndarray]:
    """Some samples, and for each of all the one that stands for it. An extreme one stands only for itself."""
    amounts = program.data[:, ~program.is_price]
    height = np.sort((amounts - amounts.mean(axis=0)) / peaks(amounts), axis=1)[:, -3:].sum(axis=1)
    highest, rest = np.split(np.argsort(-height, kind="stable"), [extremes])
    sets = [rest[rows] for rows in similar_sets(program.data[rest], count - extremes)] + list(highest[:, None])
    group = np.zeros(len(program.data), dtype=int)
    for number, rows in enumerate(sets):
        group[rows] = number
    return np.array([rows[len(rows) // 2] for rows in sets]), group


class _Scout(Search):
    def __init__(self, search: Search, samples: np.ndarray, group: np.ndarray, least_gap: float) -> None:
        program, state = search.program, State(group, group, Cuts.none(search.first.links.size))
        settings = replace(search.settings, refine=False, gap=max(search.settings.gap, least_gap), investment_gap=None)
        super().__init__(program, search.workers, settings, state, lambda: None)
        self._search, self.pool, state.best_plan = search, search.pool, search.state.best_plan
        probability = np.bincount(group) / len(group)
        self.work_on(self.costing_of(Scenarios(program.data[samples], probability, np.arange(len(samples)), samples)))

    def report(self, phase: str, estimate: float = math.nan, **hedging: float) -> None:
        self._search.report("scouting", estimate if math.isfinite(estimate) else self.state.best_cost)
        self._search.watch_time(self)
