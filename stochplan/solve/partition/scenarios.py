"""Weighted scenarios from clusters of samples, and an order in which neighbours are alike."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stochplan.model.core.program import Program

LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class Scenarios:
    data: np.ndarray
    probability: np.ndarray
    cluster: np.ndarray
    """The cluster of samples that each scenario stands for, alone or with others."""
    sample: np.ndarray
    """One sample of that cluster."""

    def __len__(self) -> int:
        return len(self.probability)


def every_sample(program: Program) -> Scenarios:
    samples = np.arange(len(program.data))
    return Scenarios(program.data, np.full(len(samples), 1 / len(samples)), samples, samples)


def some_samples(program: Program, samples: np.ndarray) -> Scenarios:
    return Scenarios(program.data[samples], np.full(len(samples), 1 / len(samples)), np.arange(len(samples)), samples)


def cluster_means(program: Program, labels: np.ndarray) -> Scenarios:
    return _means(every_sample(program), labels)


def means_bound_from_below(data: np.ndarray, labels: np.ndarray, is_price: np.ndarray) -> bool:
    """Whether Jensen's inequality holds: no price may vary inside a cluster."""
    first = np.unique(labels, return_index=True)[1]
    return bool((data[:, is_price] == data[:, is_price][first[labels]]).all())


def coarsened(fine: Scenarios, labels: np.ndarray, is_price: np.ndarray) -> Scenarios:
    """Fewer scenarios, on which no plan costs more: the mean of each label's, where prices allow.

    Otherwise each scenario's prices are written as a mix of corners of its cluster's box of prices, which can
    only lower a cost that is concave in them. The other data are then averaged by corner, which can only
    lower a cost that is convex in them (Frauendorfer's barycentric bound).
    """
    if means_bound_from_below(fine.data, labels, is_price):
        return _means(fine, labels)
    data, probability, cluster, sample = [], [], [], []
    for label, members in enumerate(members_by_label(labels)):
        points, weights = _corners(fine.data[members], fine.probability[members], is_price)
        data.append(points)
        probability.append(weights)
        cluster += [label] * len(weights)
        sample += [fine.sample[members[0]]] * len(weights)
    return Scenarios(np.vstack(data), np.concatenate(probability), np.array(cluster), np.array(sample))


def _means(fine: Scenarios, labels: np.ndarray) -> Scenarios:
    probability = np.bincount(labels, fine.probability)
    averaging = sparse.csr_array((fine.probability / probability[labels], (labels, np.arange(len(labels)))))
    first = np.unique(labels, return_index=True)[1]
    return Scenarios(averaging @ fine.data, probability, np.arange(len(probability)), fine.sample[first])


def members_by_label(labels: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _corners(data: np.ndarray, probability: np.ndarray, is_price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = data.min(axis=0), data.max(axis=0)
    varying = np.flatnonzero(is_price & (high > low))
    position = np.round((data[:, varying] - low[varying]) / (high - low)[varying], 12)
    # A point lies in the simplex of the corners that raise its k highest coordinates, for each k.
    levels = np.hstack([np.ones((len(data), 1)), -np.sort(-position, axis=1), np.zeros((len(data), 1))])
    member, k = np.nonzero(np.diff(levels) < 0)
    share = (levels[member, k] - levels[member, k + 1]) * probability[member]
    corners, corner = np.unique(position[member] >= levels[member, k, None], axis=0, return_inverse=True)
    if len(corners) >= len(data):
        return data, probability
    weights = np.bincount(corner, share)
    points = sparse.csr_array((share / weights[corner], (corner, member)), (len(corners), len(data))) @ data
    points[:, varying] = np.where(corners, high[varying], low[varying])
    return points, weights


def similar_sets(data: np.ndarray, count: int, scale: np.ndarray | None = None) -> list[np.ndarray]:
    """The rows in `count` sets of equal size, by cuts across the widest direction. Neighbours are alike."""
    points = data / (peaks(data) if scale is None else scale)

    def split(rows: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1:
            return [rows]
        centred = points[rows] - points[rows].mean(axis=0)
        rows = rows[np.argsort(centred @ widest_direction(centred), kind="stable")]
        cut = len(rows) * (parts // 2) // parts
        return split(rows[:cut], parts // 2) + split(rows[cut:], parts - parts // 2)

    return split(np.arange(len(data)), min(count, len(data)))


def tour(data: np.ndarray, rows: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """These rows, each followed by the nearest that is left."""
    points = data[rows] / scale
    squares = (points**2).sum(axis=1)
    distance = squares[:, None] + squares - 2 * points @ points.T
    order = [0]
    for _ in range(len(rows) - 1):
        distance[:, order[-1]] = np.inf
        order.append(int(distance[order[-1]].argmin()))
    return rows[order]


def widest_direction(centred: np.ndarray) -> np.ndarray:
    """Roughly the first principal axis."""
    direction = (centred**2).sum(axis=0)
    direction = (direction == direction.max(initial=0.0)).astype(float)
    for _ in range(4):
        direction = centred.T @ (centred @ direction)
        direction /= np.linalg.norm(direction) or 1.0
    return direction


def pivot_scale(program: Program, links: np.ndarray) -> np.ndarray:
    """What to divide the data by, so that scenarios which are near are few pivots apart. `links` may hold many plans'.

    A profile that drives a large plant then counts for more than a household's. The root of its reach serves best,
    since a small flow crosses as many segments of its losses as a large one.
    """
    highest = peaks(program.data)
    reach = program.recourse.reach(np.abs(links).max(axis=tuple(range(links.ndim - 1)))) * highest
    weight = np.where(program.is_price, 1.0, np.sqrt(reach / (reach.max(initial=0.0) or 1.0)))
    return np.asarray(highest / np.maximum(weight, LEAST_WEIGHT))


def peaks(data: np.ndarray) -> np.ndarray:
    largest = np.abs(data).max(axis=0)
    return np.where(largest > 0, largest, 1.0)
