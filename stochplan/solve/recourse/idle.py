"""Duals for what a plan switches off, so that a solve without it still gives a cut.

Any feasible ones would do, but most promise far too much from switching something on. The sharpest are those of a step
towards the interior (Magnanti and Wong). At the prices of the live rows, that step is a continuous knapsack in each
equation that is left once the columns that others define are substituted.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stochplan.model.core.program import Recourse, with_one


@dataclass(frozen=True)
class Idle:
    """Its *terms* are the columns that their bounds shut, followed by the inputs."""

    expansion: sparse.csr_array
    """From the terms to the idle columns, among all."""
    equations: sparse.csr_array
    """In the terms."""
    bounds: sparse.csr_array
    """From the inputs to the upper bounds of the shut columns."""
    interior: np.ndarray
    """For each input, its link after the step."""

    def input_gradient(self, reduced_costs: np.ndarray, input_data: np.ndarray) -> np.ndarray:
        """What it adds, for each scenario. `reduced_costs` are those of the terms, by the live rows alone."""
        inputs, shut = input_data * self.interior, self.bounds.shape[0]
        duals = _knapsack_prices(
            self.equations[:, :shut], reduced_costs, inputs @ self.bounds.T, -inputs @ self.equations[:, shut:].T
        )
        reduced_costs = reduced_costs - duals @ self.equations
        return np.asarray(reduced_costs[:, shut:] + np.minimum(reduced_costs[:, :shut], 0.0) @ self.bounds)


def idle_part(
    recourse: Recourse, is_shut: np.ndarray, definitions: list[np.ndarray], rows: np.ndarray, interior: np.ndarray
) -> Idle:
    """`is_shut` marks bounded columns. Each set of `definitions` holds rows with one column that none before has.

    `rows` are the idle equations, and `interior` the links to step to.
    """
    matrix = recourse.constraints.matrix
    width, shut = matrix.shape[1], recourse.bounded[is_shut]
    terms = np.append(shut, np.arange(width - len(recourse.input_datum), width))
    identity = sparse.eye_array(width, format="csr")
    expansion, is_known = sparse.csr_array(identity[:, terms]), np.isin(np.arange(width), terms)
    for own in definitions:
        entries = matrix[own].tocoo()
        new = np.flatnonzero(~is_known[entries.col] & (entries.data != 0))
        new = new[np.unique(entries.col[new], return_index=True)[1]]
        solving = sparse.csr_array((-1 / entries.data[new], (entries.col[new], entries.row[new])), (width, len(own)))
        expansion, is_known[entries.col[new]] = expansion + solving @ matrix[own] @ expansion, True
        rows = np.setdiff1d(rows, own[entries.row[new]])
    own_columns = sparse.diags_array((np.arange(width) < width - len(recourse.input_datum)).astype(float))
    return Idle(
        sparse.csr_array(own_columns @ expansion),
        sparse.csr_array(matrix[rows] @ expansion),
        recourse.bounds[is_shut],
        with_one(interior[None])[0, recourse.input_link],
    )


def _knapsack_prices(weights: sparse.csr_array, costs: np.ndarray, upper: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """For each scenario and row on its own: the dual of the cheapest columns from 0 to `upper` that give its sum."""
    weights.eliminate_zeros()
    prices, sizes = np.zeros(sums.shape), np.diff(weights.indptr)
    for size in np.unique(sizes[sizes > 0]).tolist():
        rows = np.flatnonzero(sizes == size)
        entries = weights.indptr[rows, None] + np.arange(size)
        columns, weight = weights.indices[entries], weights.data[entries]
        ratios, amounts = costs[:, columns] / weight, upper[:, columns] * weight
        order = np.argsort(ratios, axis=2)
        wanted = sums[:, rows] - np.minimum(amounts, 0.0).sum(axis=2)
        filled = np.take_along_axis(np.abs(amounts), order, 2).cumsum(axis=2)
        last = np.minimum((filled < wanted[..., None]).sum(axis=2, keepdims=True), size - 1)
        prices[:, rows] = np.take_along_axis(ratios, np.take_along_axis(order, last, 2), 2)[..., 0]
    return prices
