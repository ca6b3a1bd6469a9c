"""A first search on a few samples, where all are dear to solve and differ too much in their prices to be averaged."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.partition.scenarios import Scenarios, similar_sets
from stochplan.solve.recourse.cuts import Cuts
from stochplan.solve.recourse.solver import is_large
from stochplan.solve.search import Search
from stochplan.solve.state import State

SAMPLES = 32
# The sample's own error is larger than this.
LEAST_GAP = 0.005


def pays_to_scout(search: Search) -> bool:
    is_dear = is_large(search.program.recourse) and len(search.costing.scenarios) > 4 * SAMPLES
    is_priced = np.ptp(search.program.data[:, search.program.is_price], axis=0).any()
    return bool(is_dear and is_priced and search.costing is search.year and not len(search.state.cuts))


def scout(search: Search, solve: Callable[[Search, float], None]) -> None:
    """Its cuts and its bound hold only for the sample, so `search` gets only its plans and its duals."""
    program, state = search.program, search.state
    sets = similar_sets(program.data, SAMPLES)
    samples = np.array([rows[len(rows) // 2] for rows in sets])
    group = np.zeros(len(program.data), dtype=int)
    for number, rows in enumerate(sets):
        group[rows] = number
    own = _Scout(search, State(group, group, Cuts.none(program.first.links.size)))
    own.state.best_plan = cheapest(program.first, search.stop, gap=0.5)
    probability = np.bincount(group) / len(group)
    own.work_on(own.costing_of(Scenarios(program.data[samples], probability, np.arange(len(samples)), samples)))
    try:
        solve(own, 1.0)
    finally:
        search.relaxed_plan, search.core, search.has_scouted = own.relaxed_plan, own.core, len(own.tried) > 1
        state.consensus, state.rho = own.state.consensus, own.state.rho
        state.best_plan = own.state.best_plan if math.isinf(state.best_cost) else state.best_plan


class _Scout(Search):
    def __init__(self, search: Search, state: State) -> None:
        settings = replace(search.settings, refine=False, gap=max(search.settings.gap, LEAST_GAP), investment_gap=None)
        super().__init__(search.program, search.workers, settings, state, lambda: None)
        self._search, self.pool = search, search.pool

    def report(self, phase: str, estimate: float = math.nan, **hedging: float) -> None:
        self._search.report("scouting", estimate if math.isfinite(estimate) else self.state.best_cost)
        self.keep_time_in_hand()
