"""What it is worth to plan for uncertainty, and what it would be worth to have none."""

from dataclasses import replace

import numpy as np

from stochplan.model.core.program import Program, Slice
from stochplan.parallel.stop import Stop, Stopped
from stochplan.parallel.workers import Workers
from stochplan.solve.backends import highs
from stochplan.solve.futures.paths import Path
from stochplan.solve.master.first_stage import cleaned, money_unit
from stochplan.solve.partition.scenarios import Scenarios, every_sample
from stochplan.solve.recourse.extensive_form import extensive_form


def mean_value_plan(program: Program, gap: float, stop: Stop) -> np.ndarray:
    """The best plan for the mean hour, or day, of the mean future."""
    slices = []
    for node in range(len(program.first.links)):
        futures = [each for each in program.slices if each.node == node]
        probability = sum(each.probability for each in futures)
        scale = sum(each.probability * each.scale for each in futures) / probability
        slices.append(replace(futures[0], probability=probability, scale=np.asarray(scale)))
    result = _solve_alone(program, tuple(slices), program.data.mean(axis=0), gap, stop)
    return cleaned(program.first, result.solutions[-1])


def perfect_information(workers: Workers, program: Program, scenarios: Scenarios, gap: float) -> tuple[float, float]:
    """Bounds on the expected cost if each scenario in each future could have a plan of its own."""
    lower, upper = np.sum(workers.each(_own_plans, program, scenarios, gap), axis=0)
    return float(lower), float(upper)


def _own_plans(workers: Workers, program: Program, scenarios: Scenarios, gap: float) -> np.ndarray:
    futures = {each.future: each.probability for each in program.slices}
    bounds = np.zeros(2)
    for future, at in [(future, at) for future in futures for at in range(len(scenarios))][
        workers.rank :: workers.size
    ]:
        workers.check_stop()
        own = Path.of(program, future).program
        result = _solve_alone(own, own.slices, scenarios.data[at], gap, workers.stop)
        bounds += (
            futures[future] * scenarios.probability[at] * np.array([result.bound, result.cost]) * money_unit(own.first)
        )
    return bounds


def _solve_alone(
    program: Program, slices: tuple[Slice, ...], data: np.ndarray, gap: float, stop: Stop
) -> highs.MipResult:
    alone = replace(program, slices=slices, data=data[None])
    form = extensive_form(alone, every_sample(alone))
    result = highs.solve_mip(
        highs.load(form.constraints, form.cost / money_unit(program.first), integer=True), gap, stop
    )
    if not result.solutions:
        raise Stopped
    return result
