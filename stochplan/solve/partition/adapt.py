"""The adaptive partition (Song and Luedtke): which scenarios a search works on, and how they become finer."""

import numpy as np

from stochplan.model.core.program import Program
from stochplan.solve.methods.hedging import bundle_of_groups
from stochplan.solve.partition.refine import split_clusters
from stochplan.solve.partition.scenarios import (
    cluster_means,
    coarsened,
    every_sample,
    peaks,
    similar_sets,
    some_samples,
)
from stochplan.solve.recourse.costing import nudged
from stochplan.solve.search import Candidate, Search
from stochplan.solve.settings import Settings

COST_TERMS = 120
LEAST_SPLITS = 260
# With the pool, clusters only have to find the duals. It then bounds every sample on its own.
SPLITS_WITH_POOL = 60
MOST_PRICED_CLUSTERS = 240
# A trial of the pool solves this many of the dearest samples, of the most unusual, and of all, evenly spread.
PROBES = 120


def cost_groups(program: Program, labels: np.ndarray, settings: Settings) -> np.ndarray:
    """The group of each sample. Clusters that are alike share one."""
    count = max(COST_TERMS // len(program.slices), 8, settings.bundles)
    group = np.empty(int(labels.max()) + 1, dtype=int)
    for number, clusters in enumerate(similar_sets(cluster_means(program, labels).data, count)):
        group[clusters] = number
    return np.asarray(group[labels])


def by_prices(program: Program, labels: np.ndarray) -> np.ndarray:
    """The clusters split by their prices if those take few values, or if no cluster can do without that."""
    finer = np.unique(np.column_stack([labels, program.data[:, program.is_price]]), axis=0, return_inverse=True)[1]
    if finer.max() < MOST_PRICED_CLUSTERS:
        return finer.ravel()
    is_futile = len(coarsened(every_sample(program), labels, program.is_price)) > 0.8 * len(labels)
    return np.arange(len(labels)) if is_futile else labels


def choose_scenarios(search: Search) -> None:
    program, state = search.program, search.state
    if state.labels.max() + 1 < len(state.labels):
        if not search.settings.refine:
            search.work_on(search.costing_of(cluster_means(program, state.labels)))
            return
        coarse = coarsened(every_sample(program), state.labels, program.is_price)
        if len(coarse) < len(program.data):
            search.work_on(search.costing_of(coarse))
            return
    state.labels = np.arange(len(state.labels))
    search.work_on(search.year)


def probe_pool(search: Search, plan: np.ndarray) -> None:
    """Solve the samples that the pool is likeliest to misjudge at a plan, and learn what it then says of all."""
    program = search.program
    cost, gradient = _by_sample(program, *search.year.recalled_costs(nudged(search.first, plan[search.first.links])))
    dearness = cost - program.data @ np.median(gradient, axis=0)
    step = max(len(cost) // PROBES, 1)
    spread = np.argsort(cost, kind="stable")[search.state.iteration % step :: step]
    dearest = np.argsort(-dearness, kind="stable")[:PROBES]
    _solve_samples(search, plan, np.concatenate([spread, dearest, _unusual_samples(search)]))


def _unusual_samples(search: Search) -> np.ndarray:
    """Those furthest from their cluster's mean, which is where clusters hide most, and each datum's highest."""
    data, labels = search.program.data, search.state.labels
    apart = ((data - cluster_means(search.program, labels).data[labels]) / peaks(data)) ** 2
    return np.union1d(np.argsort(-apart.sum(axis=1), kind="stable")[:PROBES], data.argmax(axis=0))


def rise_in_unusual_samples(search: Search, plan: np.ndarray, other: np.ndarray) -> float:
    """What operating the other plan adds to the cost in those alone. The clusters' means may not show it."""
    program, links = search.program, search.first.links
    costing = search.costing_of(some_samples(program, _unusual_samples(search)))
    rise = costing.costs(other[links]) - costing.costs(plan[links])
    return float(program.weights @ rise.sum(axis=1)) / len(program.data)


def learn_from_year(search: Search, year: Candidate) -> None:
    """Pool the duals of the samples that the pool has misjudged most."""
    recalled = search.year.recalled_costs(year.plan[search.first.links])[0]
    missed = search.program.weights @ (year.operated.results.cost - recalled)
    _solve_samples(search, year.plan, np.argsort(-missed, kind="stable")[: 2 * PROBES])


def _solve_samples(search: Search, plan: np.ndarray, samples: np.ndarray) -> None:
    scenarios = some_samples(search.program, np.unique(samples))
    search.costing_of(scenarios).pool_duals(plan[search.first.links])
    search.recall(plan)


def split(search: Search, plan: np.ndarray, year: Candidate | None, regroup: bool = False) -> bool:
    """Go on with finer clusters, and say whether any was worth splitting. Without `year`, the pool stands in."""
    program, labels, scenarios = search.program, search.state.labels, search.costing.scenarios
    if year is None:
        cost, gradient = _by_sample(program, *search.year.recalled_costs(plan[search.first.links]))
    else:
        cost, gradient = _by_sample(program, year.operated.results.cost, year.operated.results.data_gradient)
    reduced = search.evaluate(plan, search.costing)
    hidden = np.bincount(labels, cost)
    hidden -= np.bincount(scenarios.cluster, program.weights @ reduced.operated.results.cost * scenarios.probability)
    allowed = 0.05 * search.gap * abs(reduced.cost + hidden.sum()) * (1 - program.risk.weight)
    most = min(SPLITS_WITH_POOL, LEAST_SPLITS) if year is None else max(LEAST_SPLITS, len(hidden))
    search.state.labels = split_clusters(program, labels, gradient, hidden, allowed, most)
    has_split = search.state.labels.max() > labels.max()
    if regroup and has_split:
        _regroup(search)
    choose_scenarios(search)
    return bool(has_split)


def _by_sample(program: Program, cost: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Costs and their gradients in the data, by slice and sample, as what each sample adds to the objective."""
    weights = program.weights / len(program.data)
    return weights @ cost, np.tensordot(weights, gradient, 1)


def _regroup(search: Search) -> None:
    """The first clusters mix calm hours with strained ones, and so would every cut on their groups.

    Each sample takes the multipliers of its bundle along, so they still cancel.
    """
    state = search.state
    before = bundle_of_groups(search)[state.sample_group]
    search.regroup(cost_groups(search.program, state.labels, search.settings))
    if state.multipliers is not None and len(state.multipliers) == before.max() + 1:
        after = bundle_of_groups(search)[state.sample_group]
        state.multipliers = np.array(
            [state.multipliers[before[after == each]].mean(axis=0) for each in range(after.max() + 1)]
        )
