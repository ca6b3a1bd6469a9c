"""A verified plan to fall back on, for a run whose time limit may leave too little to verify its last one."""

import logging
import math
from copy import deepcopy

from stochplan.assess.assessment import Assessment
from stochplan.parallel.stop import MOST_GRACE_S
from stochplan.solve.search import Search, Solution
from stochplan.verify.proof import Attempt, Proof
from stochplan.verify.solving import Solved
from stochplan.verify.targets import verifying_seconds
from stochplan.verify.verifying import Verification

log = logging.getLogger("stochplan")

# The estimate is rough, and a search may take long between two of its reports.
TIMES_IN_HAND = 6.0


def keep_in_reserve(attempt: Attempt, search: Search, verification: Verification, proof: Proof) -> None:
    """Once the time limit is near and no plan is verified, verifies the search's best. The search is not changed."""
    year, needed_s = search.best_year, TIMES_IN_HAND * verifying_seconds(attempt.model)
    if year is None or proof.has_any_verdict or not search.settings.refine or search.stop.reason:
        return
    if needed_s > MOST_GRACE_S and search.stop.has_less_than(needed_s):
        log.info("The time limit is near, so the best plan so far is verified")
        solution = Solution(year.plan, year, year, -math.inf, True, None)
        with search.workers.apart():
            verdict = verification.of_solved(Assessment(attempt.model, deepcopy(year)))
        proof.note_reserve(Solved(attempt.model, solution, int(search.state.labels.max()) + 1, False), verdict)
