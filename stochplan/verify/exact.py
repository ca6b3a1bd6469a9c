"""One plan in the exact model, which has whole steps and true products. Its samples are solved one by one."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stochplan.assess.assessment import Assessment
from stochplan.assess.plans.solutions import plan_solution, plan_table
from stochplan.assess.shortfalls.probes import slack_columns
from stochplan.model.assemble import Model, shared_model
from stochplan.model.components.supply import TIE_BREAK
from stochplan.model.core.program import Recourse
from stochplan.parallel.workers import Workers
from stochplan.solve.partition.scenarios import every_sample
from stochplan.solve.recourse.costing import CAP_EXCESS, expected_parts
from stochplan.verify.repair.samples import SampleProblem
from stochplan.verify.verdict import Verdict

# The rows and columns of all the samples that one plan may have solved exactly, and of a single one.
MOST_VALUES, MOST_VALUES_OF_ONE = 200_000, 6000
CHAIN = 16
ROUNDING = 1e-9


def exact_twin(assessment: Assessment, workers: Workers, is_for_dispatch: bool) -> tuple[Model, np.ndarray]:
    """The exact form of a plan's model, and the plan in its terms."""
    own = assessment.model.declared
    adjustments = replace(own.adjustments, margins={}, excluded=(), least_chargers={}, any_plan=True)
    adjustments = replace(adjustments, is_exact=True, is_for_dispatch=is_for_dispatch)
    model = shared_model(own.inputs, adjustments)
    return model, plan_solution(model, plan_table(assessment.model, assessment.year.plan), workers.stop)


def most_regretted(model: Model, regret: np.ndarray) -> np.ndarray:
    """Marks the samples with the highest `regret` above 0, slices by samples, as far as they can be afforded."""
    size = sum(model.program.recourse.constraints.matrix.shape)
    count = MOST_VALUES // size if size <= MOST_VALUES_OF_ONE and not model.program.blocks else 0
    is_chosen = np.zeros(regret.size, dtype=bool)
    is_chosen[np.argsort(-regret, axis=None, kind="stable")[:count]] = True
    return is_chosen.reshape(regret.shape) & (regret > 0)


def least_cost(verdict: Verdict, workers: Workers) -> float:
    """A bound on what this plan costs under any dispatch that keeps its limits exactly. Infinite if there is none."""
    if verdict.least_chargers:
        return math.inf
    relaxed, program = verdict.relaxed, verdict.relaxed.model.program
    results, uncapped = relaxed.year.operated.results, relaxed.year.operated.uncapped
    names, costs = list(program.recourse.cost_parts), results.cost
    costs = costs - (results.parts[:, :, names.index(TIE_BREAK)] if TIE_BREAK in names else 0.0)
    is_chosen = most_regretted(relaxed.model, verdict.assessment.year.operated.results.cost - costs - ROUNDING)
    is_capped = uncapped is not None and (uncapped > [each.cap for each in program.slices]).any()
    if is_chosen.any() and not is_capped:  # a cap ties the samples together
        model, plan = exact_twin(relaxed, workers, is_for_dispatch=False)
        recourse = model.program.recourse
        recourse = replace(
            recourse, cost_parts={name: each for name, each in recourse.cost_parts.items() if name != TIE_BREAK}
        )
        problems = [
            (
                model.program.data[sample] * model.program.slices[at].scale,
                plan[model.program.first.links[program.slices[at].node]],
            )
            for at, sample in np.argwhere(is_chosen).tolist()
        ]
        chains = [problems[start : start + CHAIN] for start in range(0, len(problems), CHAIN)]
        bounds = np.concatenate(workers.share_out(_bounds, chains, recourse, slack_columns(model)[0].ravel()))
        costs[is_chosen] = np.maximum(costs[is_chosen], bounds)
    if np.isinf(costs).any():
        return math.inf
    parts = np.zeros(results.parts.shape)
    parts[:, :, 0] = costs
    expected = expected_parts(program, every_sample(program), replace(results, parts=parts))
    return float(program.first.cost @ relaxed.year.plan) + sum(
        each for name, each in expected.items() if name != CAP_EXCESS
    )


def _bounds(
    workers: Workers, chains: Sequence[list[tuple[np.ndarray, np.ndarray]]], recourse: Recourse, slacks: np.ndarray
) -> np.ndarray:
    bounds = []
    for chain in chains:
        problem = SampleProblem(recourse, len(chain[0][0]), shut=slacks)
        for data, links in chain:
            workers.check_stop()
            bounds.append(math.inf if math.inf in bounds else problem.solve(data, links, [], fits_cones=True).bound)
    return np.array(bounds)
