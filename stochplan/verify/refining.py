"""The next search, after one whose plan has not closed the gap."""

import contextlib
import logging
import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace

import numpy as np

from stochplan.assess.diagnosis import PENALTIES
from stochplan.assess.plans.solutions import plan_solution, plan_table
from stochplan.assess.shortfalls.shortfall import breaks_limits
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.model.assemble import Model, shared_model
from stochplan.model.core.declarations import Adjustments, CarRules
from stochplan.model.decisions.exclusion import can_exclude, quantities_of
from stochplan.solve.driver import new_state
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.search import Search
from stochplan.solve.settings import Settings
from stochplan.verify.exact import least_cost
from stochplan.verify.preview import sampled_error
from stochplan.verify.proof import Attempt, Proof
from stochplan.verify.solving import Solved
from stochplan.verify.targets import is_notable, is_short, pass_values, target_money
from stochplan.verify.verdict import Verdict
from stochplan.verify.verifiers.ac import MOST_FINENESS
from stochplan.verify.verifying import Verification, with_margins

log = logging.getLogger("stochplan")

PENALTY_STEP, MOST_PENALTY_FACTOR = 30.0, 900.0
# A search gets this share of what the model's error leaves of the gap, unless that is less than the least share.
SHARE_OF_REST, LEAST_SHARE = 0.8, 0.1
# Finer tangents help if they leave at most this share of the error.
HELPFUL_SHARE = 0.7
# A preview acts on an error above this share of the target gap.
PREVIEWED_SHARE, MOST_PREVIEWED_FINENESS = 0.5, 4
# Plans are excluded one by one for about so many rows and columns in their passes, and at least so often.
EXCLUDING_VALUES, LEAST_EXCLUSIONS, MOST_EXCLUSIONS = 3_000_000, 4, 200
# Counts of chargers have many neighbours of nearly the same cost, and each one that is excluded slows the search.
MOST_EXCLUSIONS_FOR_CARS, MOST_QUEUE_ROUNDS, MOST_CAR_RULES = 4, 12, 4


class Superseded(Exception):
    """Ends a search in favour of another."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt


class Refiner:
    """Takes the first of its steps that applies. All but the last keep the bound true for every plan."""

    def __init__(self, verification: Verification, settings: Settings, proof: Proof) -> None:
        self._verification, self._workers, self._settings, self._proof = (
            verification,
            verification.workers,
            settings,
            proof,
        )
        self._steerings = self._queue_rounds = 0
        self._tried_rules: list[CarRules] = []
        self._error_before, self._has_previewed = math.inf, False

    def preview(self, attempt: Attempt, search: Search, plan: np.ndarray) -> None:
        """Once in a long run: supersedes a search whose model will clearly be too coarse, or its gap too wide."""
        model, has_previewed, self._has_previewed = attempt.model, self._has_previewed, True
        if has_previewed or is_short(model) or not (model.declared.is_optimistic and model.declared.case.ac.check):
            return
        cost, table = search.estimate(plan), plan_table(model, plan)
        asked = replace(self._settings, investment_gap=model.declared.case.solve.investment_gap)
        target = asked.target_gap(cost, model.program.first.investment(plan)) * max(abs(cost), 1.0)
        own, error = model.declared.adjustments, sampled_error(model, plan, self._workers)
        while error > PREVIEWED_SHARE * target and own.fineness < MOST_PREVIEWED_FINENESS:
            finer = shared_model(model.declared.inputs, replace(own, fineness=2 * own.fineness))
            smaller = sampled_error(finer, plan_solution(finer, table, search.stop), self._workers)
            if smaller > HELPFUL_SHARE * error:
                break
            own, error = finer.declared.adjustments, smaller
        share = SHARE_OF_REST * (1 - error / target)
        if LEAST_SHARE <= share < SHARE_OF_REST * (1 - PREVIEWED_SHARE):
            attempt = replace(attempt, settings=self._settings.tightened(share))
        if change := own.described_beside(model.declared.adjustments):
            raise Superseded(self._on(attempt, own, change) or attempt)
        if attempt.settings != search.settings:
            log.info(f"Searching to a narrower gap, since verifying will add about {error:,.0f} to the cost")
            raise Superseded(attempt)

    def following(self, attempt: Attempt, solved: Solved, verdict: Verdict) -> Attempt | None:
        steps: list[Callable[[Attempt, Solved, Verdict], Attempt | None]] = [self._steering]
        if self._proof.is_nearly_closed and not is_short(attempt.model):  # more would take long, and gain little
            steps = (
                [] if attempt.only_steers else [self._closer_model, self._true_queues, self._narrower_search, *steps]
            )
        elif not attempt.only_steers:
            steps[:0] = (
                self._closer_model,
                self._higher_penalty,
                self._true_queues,
                self._narrower_search,
                self._without_plan,
                self._finer,
            )
        for step in steps:
            if self._proof.is_impossible or self._proof.is_closed:
                break
            if following := step(attempt, solved, verdict):
                return following
        return None

    def _closer_model(self, attempt: Attempt, solved: Solved, verdict: Verdict) -> Attempt | None:
        """With the buses and tangents that verifying has shown to matter."""
        own = attempt.model.declared.adjustments
        if (refined := own.joined(verdict.refined)) == own or (verdict.holds and not solved.is_for_year):
            return None
        return self._on(attempt, refined, refined.described_beside(own))

    def _higher_penalty(self, attempt: Attempt, solved: Solved, verdict: Verdict) -> Attempt | None:
        """If the best plan breaks a limit in the model, either no plan keeps them, or breaking one is too cheap."""
        model, candidate = attempt.model, solved.solution.solved
        if candidate is None or not solved.is_closed or not breaks_limits(model, candidate.operated):
            return None
        own, penalty = model.declared.adjustments, sum(candidate.operated.parts.get(name, 0.0) for name in PENALTIES)
        if penalty <= model.program.first.cost_of_everything and own.penalty_factor < MOST_PENALTY_FACTOR:
            higher = replace(own, penalty_factor=own.penalty_factor * PENALTY_STEP)
            return self._on(attempt, higher, "a higher price on breaking a limit")
        self._note_none_left()
        return None

    def _true_queues(self, attempt: Attempt, solved: Solved, verdict: Verdict) -> Attempt | None:
        """With the true loss of cars near this plan's chargers, if the replay has lost notably more than the model."""
        declared, chargers = attempt.model.declared, verdict.relaxed.model.declared.adjustments.cars.chargers
        if chargers is None or self._queue_rounds >= MOST_QUEUE_ROUNDS:
            return None
        own = declared.adjustments
        queues = own.known_queues | declared.queues_near(chargers)
        if queues == own.known_queues or not (verdict.least_chargers or _have_cars_surprised(solved, verdict)):
            return None
        self._queue_rounds += 1
        return self._on(attempt, replace(own, known_queues=queues), "the losses that a replay gives near this plan")

    def _narrower_search(self, attempt: Attempt, solved: Solved, verdict: Verdict) -> Attempt | None:
        """The gap is the search's plus the model's error. If the error leaves room, the search goes on."""
        candidate = solved.solution.solved
        if candidate is None or not (verdict.holds and solved.is_closed and solved.is_for_year):
            return None
        share = SHARE_OF_REST * (1 - (verdict.cost - candidate.cost) / target_money(verdict.assessment))
        if share < LEAST_SHARE or self._settings.tightened(share).gap >= 0.99 * attempt.settings.gap:
            return None
        log.info(f"Searching on, since verifying adds {verdict.cost - candidate.cost:,.0f} to the cost")
        return replace(attempt, settings=self._settings.tightened(share))

    def _without_plan(self, attempt: Attempt, solved: Solved, verdict: Verdict) -> Attempt | None:
        """The plan gets a bound of its own from the exact model, and the search goes on among the others."""
        model, proof, own = attempt.model, self._proof, attempt.model.declared.adjustments
        affordable = EXCLUDING_VALUES // pass_values(model)
        if not (
            can_exclude(model.declared) and solved.is_for_year and solved.is_closed and model.declared.case.ac.rounds
        ):
            return None
        most = MOST_EXCLUSIONS_FOR_CARS if verdict.relaxed.model.declared.adjustments.cars.chargers else MOST_EXCLUSIONS
        if len(own.excluded) >= np.clip(affordable, LEAST_EXCLUSIONS, most) or proof.is_enough(proof.bound_of_rest):
            return None
        with self._verification.phase("ac"):
            bound = max(least_cost(verdict, self._workers), proof.bound_of_rest)
        is_settled = bound == math.inf or proof.is_enough(bound)
        if not is_settled and (affordable < MOST_EXCLUSIONS or not model.declared.is_optimistic):
            return None
        proof.bound_of_excluded = min(proof.bound_of_excluded, bound)
        excluded = (*own.excluded, quantities_of(model.declared, solved.solution.plan))
        if following := self._on(attempt, replace(own, excluded=excluded), f"{len(excluded)} plans set aside"):
            return following
        self._note_none_left()
        return None

    def _finer(self, attempt: Attempt, solved: Solved, verdict: Verdict) -> Attempt | None:
        """With twice the tangents and planes, for as long as that takes much from the model's error."""
        declared, candidate = attempt.model.declared, solved.solution.solved
        if candidate is None or not (declared.is_optimistic and solved.is_for_year and solved.is_closed):
            return None
        error, before = verdict.cost - candidate.cost, self._error_before
        if (
            not 0 < error < HELPFUL_SHARE * before
            or declared.fineness >= MOST_FINENESS
            or declared.adjustments.excluded
        ):
            return None
        self._error_before, finer = error, replace(declared.adjustments, fineness=2 * declared.fineness)
        return self._on(attempt, finer, finer.described_beside(declared.adjustments))

    def _steering(self, attempt: Attempt, solved: Solved, verdict: Verdict) -> Attempt | None:
        """With the limits that this plan misses tightened by as much, another may hold or cost less."""
        own, is_optimistic = attempt.model.declared.adjustments, attempt.model.declared.is_optimistic
        margins, known = with_margins(own, verdict), own.least_chargers
        least = known | {key: max(count, known.get(key, 0)) for key, count in verdict.least_chargers.items()}
        is_in_vain = is_optimistic and not attempt.only_steers and self._proof.is_enough(self._proof.bound_of_rest)
        if is_in_vain:
            return None
        margins = margins if self._steerings < attempt.model.declared.case.ac.rounds else dict(own.margins)
        cars = self._car_rules(solved, verdict) if least == known else replace(own.cars, chargers=None)
        if (least, margins, cars) == (known, own.margins, own.cars):
            return None
        self._steerings += least == known and margins != own.margins
        tighter = replace(own.joined(verdict.refined), margins=margins, least_chargers=least, cars=cars)
        changes = {
            f"{len(margins)} limits tightened by what AC has shown": margins != own.margins,
            "more chargers": least != known,
            "the load that the cars have shown": cars != own.cars,
        }
        return self._on(attempt, tighter, " and ".join(text for text, has_changed in changes.items() if has_changed))

    def _car_rules(self, solved: Solved, verdict: Verdict) -> CarRules:
        """The next of these that is new: the true load on this plan's chargers, and an estimate for any chargers."""
        declared, true = solved.model.declared, verdict.assessment.model.declared.adjustments.cars
        wanted = [CarRules(true.evenness, estimates_overflow=declared.has_overflow)]
        if _have_cars_surprised(solved, verdict):
            wanted.insert(0, CarRules(true.evenness, true.chargers))
        elif not self._tried_rules:
            return declared.adjustments.cars
        fresh = [each for each in wanted if each not in (*self._tried_rules, CarRules())]
        if not fresh or len(self._tried_rules) >= MOST_CAR_RULES:
            return declared.adjustments.cars
        self._tried_rules.append(fresh[0])
        return fresh[0]

    def _note_none_left(self) -> None:
        """No plan that is not excluded keeps the limits."""
        self._proof.note_bound(math.inf)
        self._proof.is_impossible = self._proof.bound_of_excluded == math.inf

    def _on(self, attempt: Attempt, adjustments: Adjustments, change: str) -> Attempt | None:
        """A search on a model that costs no less, so the cuts and the bound carry over. None if it allows no plan."""
        before, stop = attempt.model, self._workers.stop
        with self._verification.phase("prepare"):
            model = shared_model(before.declared.inputs, adjustments)
        plan = None
        with contextlib.suppress(InputError):
            if attempt.state.best_plan is not None and adjustments.excluded == before.declared.adjustments.excluded:
                plan = plan_solution(model, plan_table(before, attempt.state.best_plan), stop)
        try:
            plan = cheapest(model.program.first, stop, gap=0.5) if plan is None else plan
        except NoFeasiblePlan:
            return None
        log.info(f"Solving again, with {change}")
        following = Attempt(model, attempt.settings, attempt.state)
        state = deepcopy(attempt.state) if following.is_aside else attempt.state
        state.best_plan, state.best_cost = plan, math.inf
        if before.declared.adjustments.cars != adjustments.cars:  # the links and the series are others
            state = new_state(model.program, state.labels, attempt.settings)
            state.best_plan = plan
        elif _kept_buses(before) != _kept_buses(model):
            state.forget_bounds()
        return replace(following, state=state)


def _have_cars_surprised(solved: Solved, verdict: Verdict) -> bool:
    """Whether the plan's cost with the cars' true load differs notably from what its search expected."""
    assert solved.solution.year
    return is_notable(abs(verdict.modelled_cost - solved.solution.year.cost), verdict.assessment)


def _kept_buses(model: Model) -> list[int] | None:
    return model.declared.folding.fold.kept.tolist() if model.declared.folding else None
