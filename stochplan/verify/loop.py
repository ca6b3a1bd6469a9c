"""Solve, verify, refine.

The optimistic model gives a bound for every plan. Verifying the plan that it chooses gives a true cost. Until the two
meet, the model is refined by what verifying has shown.
"""

import contextlib
from collections.abc import Callable
from functools import partial

from stochplan.assess.assessment import Assessment
from stochplan.model.assemble import Model
from stochplan.parallel.stop import Stopped
from stochplan.solve.search import Search
from stochplan.solve.settings import Settings
from stochplan.solve.state import State
from stochplan.verify.proof import Attempt, Outcome, Proof
from stochplan.verify.refining import Refiner, Superseded
from stochplan.verify.reserve import keep_in_reserve
from stochplan.verify.solving import Solved, solve_model
from stochplan.verify.verifying import Verification

# The first search leaves the rest of the gap to the error of an optimistic model.
FIRST_SHARE_OF_GAP = 0.75


def prove(
    model: Model,
    settings: Settings,
    state: State,
    verification: Verification,
    checkpoint: Callable[[Attempt, bool], None] = lambda attempt, is_urgent: None,
    report: Callable[[Outcome], object] = lambda outcome: None,
) -> Outcome:
    """`checkpoint` is called whenever a search's state is consistent, and `report` before each verification."""
    stop, proof = verification.workers.stop, Proof(settings, verification.workers.stop)
    refiner = Refiner(verification, settings, proof)
    share = FIRST_SHARE_OF_GAP if model.declared.is_optimistic and model.declared.case.ac.check else 1.0
    attempt: Attempt | None = Attempt(model, settings.tightened(share), state)
    with contextlib.suppress(Stopped):
        while attempt:
            checkpoint(attempt, True)
            try:
                solved = _searched(attempt, verification, refiner, proof, checkpoint)
            except Superseded as better:
                attempt = better.attempt
                continue
            checkpoint(attempt, True)
            proof.note_search(attempt, solved)
            if solved.solution.year is None:
                break
            report(proof.outcome())
            stop.grace()  # a plan is of little use until it is verified
            verdict = proof.verdict_on(solved) or verification.of_solved(
                Assessment(attempt.model, solved.solution.year)
            )
            stop.grace(0.0)
            proof.note_plan(solved, verdict)
            attempt = None if stop.is_due else refiner.following(attempt, solved, verdict)
    stop.grace(0.0)
    proof.fall_back()
    return proof.outcome()


def _searched(
    attempt: Attempt,
    verification: Verification,
    refiner: Refiner,
    proof: Proof,
    checkpoint: Callable[[Attempt, bool], None],
) -> Solved:
    def between_iterations() -> None:
        checkpoint(attempt, False)
        keep_in_reserve(attempt, search, verification, proof)

    search = Search(attempt.model.program, verification.workers, attempt.settings, attempt.state, between_iterations)
    search.preview = partial(refiner.preview, attempt, search)
    with verification.phase("solve"):
        return solve_model(attempt.model, search)
