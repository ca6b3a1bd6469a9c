"""The first steps of a search that is given a good plan and fine clusters, but no cuts."""

from collections.abc import Callable

import numpy as np

from stochplan.solve.master.integer import coarse_columns, round_pattern
from stochplan.solve.partition.adapt import probe_pool
from stochplan.solve.search import Search


def start_at(search: Search, plan: np.ndarray, relax: Callable[[Search, float], None], gap: float) -> None:
    """Refining would have filled the pool, without which the integer master works on cuts that mislead.

    After a small change, the plan or one with the same coarse decisions meets the gap, and no master is needed.
    """
    search.consider(plan)
    _probe(search, plan)
    search.relaxed_plan = plan
    relax(search, gap / 2)
    _probe(search, search.relaxed_plan)
    if not search.has_reached(gap):
        round_pattern(search, coarse_columns(search, gap), plan, [search.relaxed_plan], gap)
        search.report("rounding", search.incumbent.cost if search.incumbent else np.nan)


def _probe(search: Search, plan: np.ndarray) -> None:
    if not search.is_exact and search.year.can_recall:
        probe_pool(search, plan)
        search.rank_offers()
