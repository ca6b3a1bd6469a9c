"""How much of each asset a plan builds by the horizon, in all and at each site, as weights on first-stage columns."""

import re
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stochplan.case.asset_kinds import KINDS, NOT_BUILT
from stochplan.inputs.scenario_tree import ScenarioTree
from stochplan.model.assemble import Model
from stochplan.model.core.constraints import Constraints
from stochplan.model.core.declarations import Decision
from stochplan.model.core.program import FirstStage

# A later purchase replaces an earlier one, so these count by the places that have had any.
SIZE = re.compile(r"(?:(\S+) )?(kW|kWh|kvar|kVA)")
COUNT, BRANCHES = "count", "branches"
STEP_DECIMALS = 3


@dataclass(frozen=True)
class Total:
    asset: str
    unit: str
    weights: np.ndarray
    step: float
    """Every plan's total is a multiple of it; 0 for a total of any size."""
    location: str | None = None
    """None for all of them."""


def built_by_horizon(tree: ScenarioTree, decision: Decision, columns: int) -> np.ndarray:
    """Leaves by columns: its product with a plan is how much of this decision is built in the end, at each leaf."""
    weights = np.zeros((len(tree.leaves), columns))
    weights[:, decision.columns] = tree.so_far(np.eye(len(tree))).T[tree.leaves]
    return weights


class Totals:
    """Where the plan differs by future, a total is the mean over the futures.

    `first` is the model's first stage, and after it a yes-or-no column for each place of a replaced asset and leaf.
    """

    def __init__(self, model: Model) -> None:
        own, self._tree = model.program.first, model.declared.horizon.tree
        self._probability = self._tree.probability[self._tree.leaves]
        self._decisions = [each for each in model.declared.decisions if each.asset not in NOT_BUILT]
        self._sites: dict[tuple[str, str], list[Decision]] = {}
        for each in self._decisions:
            self._sites.setdefault((each.asset, each.location), []).append(each)
        self._places = [site for site in self._sites if KINDS[site[0]].quantity == "choice"]
        self._purchases = sparse.vstack(
            [sparse.csr_array((0, len(own.cost)))]
            + [sparse.csr_array(self._at(site, len(own.cost))) for site in self._places],
            format="csr",
        )
        self.first = _with_indicators(own, self._purchases)

    def extended(self, plan: np.ndarray) -> np.ndarray:
        """A plan of the model as a solution of `first`."""
        return np.append(plan, self._purchases @ plan > 0.5)

    def by_asset(self) -> list[Total]:
        columns, sums = len(self.first.cost), dict[tuple[str, str], np.ndarray]()
        ratings_kw = {each.details.get("unit_kw") for each in self._decisions if each.asset == "charger"}
        for each in self._decisions:
            for unit, size in _sizes(each, len(ratings_kw) > 1).items():
                mean = self._probability @ built_by_horizon(self._tree, each, columns)
                sums[each.asset, unit] = sums.get((each.asset, unit), 0.0) + size * mean
        indicators = np.arange(columns - self._purchases.shape[0], columns).reshape(-1, len(self._probability))
        for (asset, _), own in zip(self._places, indicators, strict=True):
            sums.setdefault((asset, BRANCHES), np.zeros(columns))[own] = self._probability
        return [Total(asset, unit, weights, self._step(weights)) for (asset, unit), weights in sums.items()]

    def by_site(self, plan: np.ndarray) -> list[Total]:
        """The sites at which a plan builds. A station that it opens stands for its chargers."""
        in_any_future = ((site, self._at(site, len(plan)).max(axis=0)) for site in self._sites)
        used = {site: weights for site, weights in in_any_future if weights @ plan > 1e-6}
        return [
            Total(asset, "", weights, self._step(weights), location)
            for (asset, location), weights in used.items()
            if not (asset == "charger" and ("station", location) in used)
        ]

    def _at(self, site: tuple[str, str], columns: int) -> np.ndarray:
        return np.sum([built_by_horizon(self._tree, each, columns) for each in self._sites[site]], axis=0)

    def _step(self, weights: np.ndarray) -> float:
        scaled = weights[weights != 0] * 10**STEP_DECIMALS
        if not self.first.constraints.integer[weights != 0].all() or np.abs(scaled - scaled.round()).max() > 1e-6:
            return 0.0
        return float(np.gcd.reduce(scaled.round().astype(np.int64)) / 10**STEP_DECIMALS)


def _sizes(decision: Decision, chargers_differ: bool) -> dict[str, float]:
    """By unit: what one of a decision's quantity adds."""
    if KINDS[decision.asset].quantity == "choice":
        return {}
    if KINDS[decision.asset].quantity == "size" and (size := SIZE.fullmatch(decision.option)):
        return {size[2]: float(decision.details.get("unit_kw") or size[1] or 1.0)}
    has_kw = decision.asset == "charger" and chargers_differ
    return {COUNT: 1.0} | ({"kW": float(decision.details["unit_kw"])} if has_kw else {})


def _with_indicators(first: FirstStage, sums: sparse.csr_array) -> FirstStage:
    """With a column for each sum of yes-or-no columns, which is 1 exactly if that sum is above 0."""
    limits, count = first.constraints, sums.shape[0]
    if not count:
        return first
    most = sparse.diags_array(sums @ np.ones(sums.shape[1]))
    constraints = Constraints(
        sparse.block_array([[limits.matrix, None], [sums, -most], [-sums, sparse.eye_array(count)]], format="csr"),
        np.append(limits.row_lower, np.full(2 * count, -np.inf)),
        np.append(limits.row_upper, np.zeros(2 * count)),
        np.append(limits.lower, np.zeros(count)),
        np.append(limits.upper, np.ones(count)),
        np.append(limits.integer, np.ones(count, dtype=bool)),
    )
    cost_parts = {name: np.append(costs, np.zeros(count)) for name, costs in first.cost_parts.items()}
    return replace(first, constraints=constraints, cost_parts=cost_parts)
