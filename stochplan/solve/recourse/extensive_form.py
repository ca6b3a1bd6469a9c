"""The extensive form: every scenario in one mixed-integer program."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import NONE, Program, Recourse, with_one
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.partition.scenarios import Scenarios
from stochplan.solve.recourse.costing import Operated, expected_parts, outcome_probabilities, outcomes
from stochplan.solve.recourse.results import Pass, part_names, read_solutions


@dataclass(frozen=True)
class ExtensiveForm:
    """The first stage's columns come first."""

    constraints: Constraints
    cost: np.ndarray
    cones: np.ndarray
    starts: np.ndarray
    """The first column of each slice and scenario."""
    schedules: sparse.csr_array | None = None
    """Maps a solution to the slots of one block after another, where the second stage has blocks."""


def extensive_form(program: Program, scenarios: Scenarios) -> ExtensiveForm:
    first, template = program.first.constraints, _Template(program.recourse, program.data.shape[1])
    size = len(template.constraints.lower)
    starts = len(first.lower) + size * np.arange(len(program.slices) * len(scenarios))
    width = len(first.lower) + size * len(starts)
    blocks, costs, capped, cones = [replace(first, matrix=_widened(first.matrix, width))], [], [], []
    for at, start in enumerate(starts.tolist()):
        each, scenario = program.slices[at // len(scenarios)], at % len(scenarios)
        data = with_one(scenarios.data[[scenario]] * each.scale)[0]
        placing = template.placing(data, program.first.links[each.node], start, width)
        blocks.append(replace(template.constraints, matrix=template.constraints.matrix @ placing))
        costs.append(sparse.csr_array((template.costs @ data)[None]) @ placing)
        capped.append(sparse.csr_array((template.capped @ data)[None]) @ placing)
        cones.append(start + program.recourse.cones)
    whole = Constraints(
        sparse.vstack([block.matrix for block in blocks], format="csr"),
        *(
            np.concatenate([getattr(block, key) for block in blocks])
            for key in ("row_lower", "row_upper", "lower", "upper", "integer")
        ),
    )
    weighted = sparse.diags_array(np.outer(program.weights, scenarios.probability).ravel()) @ sparse.vstack(
        costs, format="csr"
    )
    cost = (1 - program.risk.weight) * weighted.sum(axis=0)
    cost[: len(first.lower)] += program.first.cost
    form = ExtensiveForm(whole, cost, np.vstack(cones), starts.reshape(len(program.slices), -1))
    form = _with_caps(form, program, scenarios, sparse.vstack(capped, format="csr"))
    return _with_blocks(_constants_to_bounds(_with_risk(form, program, scenarios, weighted)), program, scenarios)


class _Template:
    """A recourse with its varying bounds as rows, and only its own columns' bounds."""

    def __init__(self, recourse: Recourse, data_size: int) -> None:
        self._recourse, limits = recourse, recourse.constraints
        columns, count = len(limits.lower), len(recourse.bounded)
        self._own = own = columns - len(recourse.input_datum)
        picks = sparse.csr_array((np.ones(count), (np.arange(count), recourse.bounded)), (count, own))
        self.constraints = Constraints(
            sparse.vstack([limits.matrix, sparse.hstack([picks, -recourse.bounds])], format="csr"),
            np.append(limits.row_lower, np.full(count, -np.inf)),
            np.append(limits.row_upper, np.zeros(count)),
            limits.lower[:own],
            limits.upper[:own],
            limits.integer[:own],
        )
        self.costs, self.capped = recourse.cost_matrix(data_size), recourse.capped.matrix(columns, data_size)

    def placing(self, data: np.ndarray, links: np.ndarray, start: int, width: int) -> sparse.csr_array:
        """Maps own columns to their place, and each input to its datum times its link or the constant column."""
        link = self._recourse.input_link
        target = np.concatenate([start + np.arange(self._own), np.where(link == NONE, 0, np.append(links, 0)[link])])
        factor = np.concatenate([np.ones(self._own), self._recourse.input_data(data[None, :-1])[0]])
        return sparse.csr_array((factor, target, np.arange(len(target) + 1)), (len(target), width))


def _widened(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def _with_excesses(
    form: ExtensiveForm, rows: sparse.csr_array, limits: np.ndarray, prices: np.ndarray
) -> ExtensiveForm:
    """Add `rows <= limits`, each of which may be exceeded at its price."""
    old, count = form.constraints, len(limits)
    constraints = Constraints(
        sparse.block_array([[old.matrix, None], [rows, -sparse.eye_array(count)]], format="csr"),
        np.append(old.row_lower, np.full(count, -np.inf)),
        np.append(old.row_upper, limits),
        np.append(old.lower, np.zeros(count)),
        np.append(old.upper, np.full(count, np.inf)),
        np.append(old.integer, np.zeros(count, dtype=bool)),
    )
    return replace(form, constraints=constraints, cost=np.append(form.cost, prices))


def _with_caps(form: ExtensiveForm, program: Program, scenarios: Scenarios, capped: sparse.csr_array) -> ExtensiveForm:
    caps = np.array([each.cap for each in program.slices])
    if np.isinf(caps).all():
        return form
    means = sparse.kron(sparse.eye_array(len(caps)), scenarios.probability[None], format="csr") @ capped
    return _with_excesses(form, means, caps, program.weights * program.excess_price)


def _with_risk(
    form: ExtensiveForm, program: Program, scenarios: Scenarios, weighted: sparse.csr_array
) -> ExtensiveForm:
    """Rockafellar and Uryasev: the CVaR is the least of a threshold plus the scaled mean excess over it."""
    risk, unit, old = program.risk, money_unit(program.first), form.constraints
    if not risk.weight:
        return form
    outcome, probability = (outcomes(program, scenarios, risk).ravel(), outcome_probabilities(program, scenarios))
    costs = sparse.csr_array((1 / probability[outcome] / unit, (outcome, np.arange(len(outcome))))) @ weighted
    with_threshold = replace(
        old,
        matrix=_widened(old.matrix, len(old.lower) + 1),
        lower=np.append(old.lower, -np.inf),
        upper=np.append(old.upper, np.inf),
        integer=np.append(old.integer, False),
    )
    form = replace(form, constraints=with_threshold, cost=np.append(form.cost, risk.weight * unit))
    rows = sparse.hstack([costs, -np.ones((len(probability), 1))], format="csr")
    return _with_excesses(form, rows, 0 * probability, risk.weight * unit * probability / (1 - risk.level))


def _with_blocks(form: ExtensiveForm, program: Program, scenarios: Scenarios) -> ExtensiveForm:
    """Add the blocks' own rows, and one for each resource, which equals its column or is within its link."""
    if program.blocks is None:
        return form
    blocks, resources, old = program.blocks, program.blocks.resources, form.constraints
    numbers = (np.arange(len(program.slices))[:, None] * len(program.data) + scenarios.sample).ravel()
    members = np.flatnonzero(np.isin(blocks.subproblem, numbers))
    sets, to_slots = zip(*(blocks.rows(block) for block in members.tolist()), strict=True)
    schedules, count = sparse.block_diag(to_slots, format="csr"), len(resources.link)
    row = (blocks.slots(members) + count * np.searchsorted(numbers, blocks.subproblem[members])[:, None]).ravel()
    used = (
        sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))), (count * len(numbers), len(row))) @ schedules
    )
    periods = np.repeat([each.node for each in program.slices], len(scenarios))
    is_equal = np.tile(resources.column != NONE, len(numbers))
    own, links = form.starts.reshape(-1, 1) + resources.column, program.first.links[periods][:, resources.link]
    column = np.where(is_equal, own.ravel(), links.ravel())
    rows = np.flatnonzero(is_equal | (np.tile(resources.link != NONE, len(numbers)) & (np.diff(used.indptr) > 0)))
    limit = sparse.csr_array((-np.ones(len(rows)), (np.arange(len(rows)), column[rows])), (len(rows), len(old.lower)))
    upper = old.upper.copy()
    upper[column[is_equal]] = np.minimum(upper[column[is_equal]], resources.most[numbers].ravel()[is_equal])

    def joined(key: str, first: np.ndarray) -> np.ndarray:
        return np.concatenate([first, *(getattr(each, key) for each in sets)])

    inner = sparse.block_diag([each.matrix for each in sets], format="csr")
    whole = Constraints(
        sparse.block_array([[old.matrix, None], [limit, used[rows]], [None, inner]], format="csr"),
        joined("row_lower", np.append(old.row_lower, np.where(is_equal[rows], 0.0, -np.inf))),
        joined("row_upper", np.append(old.row_upper, np.zeros(len(rows)))),
        joined("lower", old.lower),
        joined("upper", upper),
        joined("integer", old.integer),
    )
    schedules = sparse.hstack([sparse.csr_array((len(row), len(old.lower))), schedules], format="csr")
    return replace(form, constraints=whole, cost=np.append(form.cost, np.zeros(inner.shape[1])), schedules=schedules)


def _constants_to_bounds(form: ExtensiveForm) -> ExtensiveForm:
    old = form.constraints
    constants = old.matrix[:, [0]].toarray().ravel()
    matrix = old.matrix @ sparse.diags_array((np.arange(len(old.lower)) > 0).astype(float))
    matrix.eliminate_zeros()
    moved = replace(
        old, matrix=matrix.tocsr(), row_lower=old.row_lower - constants, row_upper=old.row_upper - constants
    )
    return replace(form, constraints=moved)


def operated_by(program: Program, scenarios: Scenarios, form: ExtensiveForm, solution: np.ndarray) -> Operated:
    """The second stage as a solution of the extensive form has it."""
    limits = form.constraints
    solution = np.clip(np.where(limits.integer, np.round(solution), solution), limits.lower, limits.upper)
    names, recourse, read = part_names(program), program.recourse, []
    for (at, scenario), start in np.ndenumerate(form.starts):
        each = program.slices[at]
        data = scenarios.data[[scenario]] * each.scale
        inputs = recourse.inputs(data, solution[program.first.links[[each.node]]])[0]
        own = solution[start : start + len(recourse.constraints.lower) - len(inputs)]
        read.append(read_solutions(recourse, names, data, np.append(own, inputs)[None], detail=True))
    parts, capped, outputs = (
        np.concatenate(arrays).reshape(*form.starts.shape, *arrays[0].shape[1:]) for arrays in zip(*read, strict=True)
    )
    results = Pass(parts, capped, parts[:, :, :0], parts[:, :, :0], outputs)
    schedules = None
    if program.blocks and form.schedules is not None:
        blocks = np.arange(len(program.blocks.subproblem))
        schedules = program.blocks.cleaned(blocks, (form.schedules @ solution).reshape(len(blocks), -1))
    return Operated(expected_parts(program, scenarios, results), results, schedules=schedules)
