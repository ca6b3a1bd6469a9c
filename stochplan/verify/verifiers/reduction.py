"""The verifier of a reduced grid: the folded buses that a plan's dispatch shows to matter."""

from dataclasses import replace

import numpy as np

from stochplan.assess.assessment import Assessment
from stochplan.assess.shortfalls.shortfall import NOTICEABLE_KW
from stochplan.model.components.existing import CURTAILED, UNSERVED_LOAD
from stochplan.model.core.builder import Builder
from stochplan.parallel.workers import Workers
from stochplan.verify.verdict import Check

VOLTAGE_TOLERANCE_PU, LOADING_TOLERANCE = 2e-4, 2e-3


def check_reduction(assessment: Assessment, workers: Workers) -> Check:
    """Asks for the buses to be unfolded at which the dispatch meets a limit that the model has left out."""
    adjustments, buses = assessment.model.declared.adjustments, buses_to_unfold(assessment, workers)
    return Check(assessment, refined=replace(adjustments, unfolded=adjustments.unfolded | buses) if buses else None)


def buses_to_unfold(assessment: Assessment, workers: Workers) -> frozenset[int]:
    """The worst of those beyond a voltage limit, the ends of overloaded branches, and some in `_ends_relieved`."""
    model, operation = assessment.model.declared, assessment.operation
    if model.folding is None:
        return frozenset()
    fold, table, parent, ranges = model.folding.fold, model.case.grid, model.feeders.parent, assessment.ranges(workers)
    is_needed = np.zeros(len(parent), dtype=bool)
    is_folded_branch = ~np.isin(model.feeders.branch, [-1, *fold.branch_places])
    for at in range(len(operation.values)):
        for excess_pu in (table.min_voltage_pu - ranges.lowest_pu[at], ranges.highest_pu[at] - table.max_voltage_pu):
            excess_pu[fold.kept] = -np.inf
            is_needed |= (excess_pu > VOLTAGE_TOLERANCE_PU) & _is_peak(excess_pu, parent)
        is_overloaded = is_folded_branch & (ranges.peak_loading[at] > 1 + LOADING_TOLERANCE)
        is_needed |= is_overloaded
        is_needed[parent[is_overloaded]] = True
    for asset, is_load in ((UNSERVED_LOAD, True), (CURTAILED, False)):
        is_needed |= np.isin(fold.chain_end, _ends_relieved(assessment, asset)) & _has_power(model, is_load)
    is_needed[fold.kept] = False
    return frozenset(np.flatnonzero(is_needed).tolist())


def _is_peak(values: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Marks the buses that are above their parent, and that none of their children is above."""
    rises = (parent >= 0) & (values > values[parent])
    return np.asarray(rises & ~np.isin(np.arange(len(parent)), parent[rises]))


def _has_power(model: Builder, is_load: bool) -> np.ndarray:
    """Marks the buses of chains that have load, or generation, of their own or in their laterals."""
    assert model.folding
    fold, parent = model.folding.fold, model.feeders.parent
    units = (each.power_mva.real > 0 for each in model.fixed_power if each.is_load == is_load)
    below = model.feeders.downstream_sum(sum(units, np.zeros(len(parent), dtype=int)))
    goes_on = (parent >= 0) & ((fold.chain_end >= 0) | np.isin(np.arange(len(parent)), fold.kept))
    return np.asarray(below > np.bincount(parent[goes_on], below[goes_on], len(parent)))


def _ends_relieved(assessment: Assessment, asset: str) -> list[int]:
    """The far ends of chains at only one of whose ends power is shed, or curtailed, in some hour.

    The folded model then takes only one end's share of a load, which nobody can.
    """
    assert assessment.model.declared.folding
    fold, ends = assessment.model.declared.folding.fold, []
    names, kw = assessment.operation.everywhere(f"{asset}_kw")
    is_used = dict(zip(names, (kw > NOTICEABLE_KW).transpose(2, 0, 1), strict=True))
    for chain in (fold.grid.branches[at] for at in np.flatnonzero(fold.branches < 0).tolist()):
        near, far = (is_used.get(fold.grid.buses[bus].name, np.False_) for bus in (chain.from_bus, chain.to_bus))
        ends += [int(fold.kept[chain.to_bus])] * bool((near != far).any())
    return ends
