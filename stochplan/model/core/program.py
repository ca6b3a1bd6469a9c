"""A two-stage program as matrices. Nothing here is about electricity.

The first stage reaches the second only through its *links*: a few values at each *node* of a scenario tree. A scenario
is a vector of *data*. Data and links enter the second stage's rows and bounds through fixed *input* columns,
each a datum, a link or the product of one of each. A *mix*, a linear function of the data, counts as a datum.
Data marked as *prices* enter its costs only.
So the recourse cost is convex in the links, convex in the data that are no prices, and concave in prices.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from stochplan.model.core.blocks import Blocks
from stochplan.model.core.constraints import Constraints

NONE = -1
RISK_PREMIUM = "risk_premium"
# For the investment gap, a plan counts as buying for at least this share of its cost.
LEAST_INVESTMENT_SHARE = 0.05


@dataclass(frozen=True)
class FirstStage:
    constraints: Constraints
    cost_parts: dict[str, np.ndarray]
    """Each a coefficient per column. Column 0 is fixed at 1 and carries the constants."""
    links: np.ndarray
    """The column of each link, nodes by links."""
    interior: np.ndarray
    """For each link that switches a part of the second stage, a value at which that part is partly on; else NaN."""
    rules: dict[int, str]
    """What to tell the user when a row cannot hold; `{amount}` stands for the excess."""
    purchases: tuple[str, ...] = ()
    """The cost parts that pay for what is built."""
    implied: tuple[int, ...] = ()
    """Links that rows only hold up, and whose rise never lowers a cost."""
    nodes: tuple[int, ...] = ()
    """The node of each column. A row holds only columns of one path through the tree."""

    def with_exact_links(self, plan: np.ndarray) -> np.ndarray:
        """Rounding a decision leaves its links a solver's tolerance off. Each is the last column of its equation."""
        rows, target, columns, weights = self._link_equations
        plan, error = plan.copy(), (rows @ plan - target) / weights
        plan[columns] -= error * (np.abs(error) > 1e-12)
        return plan

    @cached_property
    def _link_equations(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        limits = self.constraints
        equations = np.flatnonzero((limits.row_lower == limits.row_upper) & (np.diff(limits.matrix.indptr) > 0))
        rows = limits.matrix[equations].sorted_indices()
        last = rows.indptr[1:] - 1
        own = np.flatnonzero(np.isin(rows.indices[last], self.links) & ~limits.integer[rows.indices[last]])
        return rows[own], limits.row_upper[equations[own]], rows.indices[last[own]], rows.data[last[own]]

    def with_least_implied(self, plan: np.ndarray) -> np.ndarray:
        if not self.implied:
            return plan
        limits, plan, columns = self.constraints, plan.copy(), list(self.implied)
        plan[columns] = 0.0
        excess, entries = limits.matrix @ plan - limits.row_upper, sparse.coo_array(limits.matrix[:, columns])
        np.maximum.at(plan, np.array(columns)[entries.col], excess[entries.row] / -entries.data)
        return np.minimum(plan, limits.upper)

    def investment(self, plan: np.ndarray) -> float:
        """The present value of what a plan buys."""
        return sum((float(self.cost_parts[name] @ plan) for name in self.purchases), 0.0)

    @property
    def cost(self) -> np.ndarray:
        return sum(self.cost_parts.values(), np.zeros(len(self.constraints.lower)))

    @property
    def has_switches(self) -> bool:
        return not np.isnan(self.interior).all()

    @property
    def cost_of_everything(self) -> float:
        upper = self.constraints.upper
        return float(np.abs(self.cost) @ np.where(np.isfinite(upper), upper, 0.0))


@dataclass(frozen=True)
class Terms:
    """A sum of `coefficient x column x price`, where the price is a datum or NONE."""

    column: np.ndarray
    price: np.ndarray
    coefficient: np.ndarray

    def values(self, solutions: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The sum for each row of `solutions` and `data`."""
        return (solutions[:, self.column] * with_one(data)[:, self.price]) @ self.coefficient

    def matrix(self, columns: int, data_size: int) -> sparse.csr_array:
        """Maps data, followed by a 1, to a coefficient per column."""
        where = (self.column, self.price % (data_size + 1))
        return sparse.csr_array((self.coefficient, where), shape=(columns, data_size + 1))


@dataclass(frozen=True)
class Recourse:
    """The second stage of one scenario in one period. Its input columns come last."""

    constraints: Constraints
    input_datum: np.ndarray
    """For each input: an index into the data followed by the mixes, or NONE."""
    input_link: np.ndarray
    mixes: sparse.csr_array
    """Maps the data, followed by a 1, to the mixes."""
    bounded: np.ndarray
    """The columns whose upper bound is the matching row of `bounds`, times the inputs."""
    bounds: sparse.csr_array
    cost_parts: dict[str, Terms]
    capped: Terms
    """The quantity whose yearly mean a slice may cap."""
    outputs: sparse.csr_array
    """What is recorded of a solution."""
    cones: np.ndarray
    """Rows of columns (a, b, c, d) with `a b >= c^2 + d^2`, which the linear rows approximate from outside."""
    products: np.ndarray = field(default_factory=lambda: np.zeros((0, 4)))
    """Rows of (row, own column, input column, coefficient), for terms that multiply the two.

    With any, the cost is no longer convex in the inputs, so the problem can only be solved for one sample of one plan.
    """

    def inputs(self, data: np.ndarray, links: np.ndarray) -> np.ndarray:
        return self.input_data(data) * with_one(links)[:, self.input_link]

    def input_data(self, data: np.ndarray) -> np.ndarray:
        """The datum of each input, for each row of `data`."""
        return with_one(np.hstack([data, with_one(data) @ self.mixes.T]))[:, self.input_datum]

    def reach(self, links: np.ndarray) -> np.ndarray:
        """For each datum: how far a unit of it moves all rows and bounds together, at these links."""
        own, size = len(self.constraints.lower) - len(self.input_datum), self.mixes.shape[1] - 1
        by_input = abs(self.constraints.matrix).sum(axis=0)[own:] + abs(self.bounds).sum(axis=0)
        by_datum = np.zeros(size + self.mixes.shape[0] + 1)
        np.add.at(by_datum, self.input_datum, by_input * np.append(links, 1.0)[self.input_link])
        return np.asarray(by_datum[:size] + (by_datum[size:-1] @ abs(self.mixes))[:size])

    def cost_matrix(self, data_size: int, cap_price: float = 0.0) -> sparse.csr_array:
        shape = (len(self.constraints.lower), data_size)
        total = sum(
            (terms.matrix(*shape) for terms in self.cost_parts.values()), cap_price * self.capped.matrix(*shape)
        )
        total.eliminate_zeros()
        return total


@dataclass(frozen=True)
class Slice:
    """One period in one long-term future. Every slice meets every scenario."""

    node: int
    """Whose links it is operated with."""
    future: int
    probability: float
    """Of its future."""
    worth: float
    """The present value of paying 1 in every hour or day of the period, whichever a sample is."""
    scale: np.ndarray
    """A factor on each datum."""
    cap: float = np.inf
    """The limit on the mean per sample of the capped quantity."""


@dataclass(frozen=True)
class RiskAversion:
    weight: float = 0.0
    level: float = 0.9
    over_futures: bool = False
    """Whether an outcome is a future; if not, it is a scenario."""


@dataclass(frozen=True)
class Program:
    first: FirstStage
    recourse: Recourse
    slices: tuple[Slice, ...]
    data: np.ndarray
    """All of the input: samples by data."""
    is_price: np.ndarray
    excess_price: float
    """The price of each unit by which a cap is exceeded."""
    risk: RiskAversion = field(default_factory=RiskAversion)
    blocks: Blocks | None = None
    """The integer part of the second stage. `recourse` then holds only what they use in all."""

    @property
    def values_per_sample(self) -> int:
        """The second stage's rows and columns in all slices. A pass's time and its bases grow with them."""
        return len(self.slices) * sum(self.recourse.constraints.matrix.shape)

    @property
    def weights(self) -> np.ndarray:
        """What the mean cost per sample of each slice counts in the objective."""
        return np.array([each.worth * each.probability for each in self.slices])


def with_one(rows: np.ndarray) -> np.ndarray:
    """Append a column of ones, which the index NONE then selects."""
    return np.hstack([rows, np.ones((len(rows), 1))])
