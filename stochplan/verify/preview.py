"""An early look at a long search: how far AC will lie above its model, measured on a few samples."""

from dataclasses import replace

import numpy as np

from stochplan.assess.ac.replay import PlannedGrid
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.assemble import Model
from stochplan.model.components.tariff import Tariff
from stochplan.model.core.builder import KW_PER_MW
from stochplan.parallel.workers import Workers
from stochplan.solve.driver import operate
from stochplan.verify.costing import energy_worth

SAMPLED_HOURS, LEAST_SAMPLES = 240, 3


def sampled_error(model: Model, plan: np.ndarray, workers: Workers) -> float:
    """What the energy of AC costs more than the model's, over the whole study.

    Hours in which the model books more than AC count as 0, since their repair will cost about as much.
    """
    declared, program, steps = model.declared, model.program, model.declared.operation.size
    count = min(max(SAMPLED_HOURS // (steps * len(program.slices)), LEAST_SAMPLES), len(program.data))
    samples = np.sort(np.random.default_rng(0).choice(len(program.data), count, replace=False))
    hours, tariff = (samples[:, None] * steps + np.arange(steps)).ravel(), Tariff.of(declared)
    uncapped = tuple(replace(each, cap=np.inf) for each in program.slices)
    few = replace(program, data=program.data[samples], slices=uncapped)
    outputs = operate(few, workers, plan, declared.case.solve.gap).operated.results.outputs
    quantities = np.array([quantity for quantity, _ in declared.records])

    def bill(net_kw: np.ndarray) -> np.ndarray:
        prices = np.where(net_kw > 0, tariff.import_per_kwh[hours, None], tariff.export_per_kwh[hours, None])
        return np.asarray((prices * net_kw).sum(axis=1))

    per_hour = []
    for at, values in enumerate(outputs.reshape(len(program.slices), len(hours), -1)):
        grid = PlannedGrid(declared, model.idle_operation(plan), program.slices[at].node)
        in_ac_kw = grid.replay(at, hours, values).solved.source_mva.real * KW_PER_MW
        modelled_kw = values[:, quantities == "import_kw"].astype(float) - values[:, quantities == "export_kw"]
        per_hour.append(np.nan_to_num(bill(in_ac_kw) - bill(modelled_kw)).clip(0).mean())
    return float(energy_worth(declared.horizon) @ per_hour * HOURS_PER_YEAR)
