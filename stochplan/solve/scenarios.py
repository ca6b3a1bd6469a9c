"""Weighted scenarios from clusters of runs, and an order in which neighbours are alike."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stochplan.model.program import Program


@dataclass(frozen=True)
class Scenarios:
    data: np.ndarray
    probability: np.ndarray
    cluster: np.ndarray
    """The cluster of runs that each scenario stands for, alone or with others."""
    run: np.ndarray
    """One run of that cluster."""

    def __len__(self) -> int:
        return len(self.probability)


def every_run(program: Program) -> Scenarios:
    runs = np.arange(len(program.data))
    return Scenarios(program.data, np.full(len(runs), 1 / len(runs)), runs, runs)


def cluster_means(program: Program, labels: np.ndarray) -> Scenarios:
    runs = len(labels)
    sizes = np.bincount(labels)
    averaging = sparse.csr_array((1 / sizes[labels], (labels, np.arange(runs))))
    first = np.unique(labels, return_index=True)[1]
    return Scenarios(averaging @ program.data, sizes / runs, np.arange(len(sizes)), first)


def means_bound_from_below(program: Program, labels: np.ndarray) -> bool:
    """Whether Jensen's inequality holds: no price may vary inside a cluster."""
    first = np.unique(labels, return_index=True)[1]
    prices = program.data[:, program.is_price]
    return bool((prices == prices[first[labels]]).all())


def lower_bounding_scenarios(program: Program, labels: np.ndarray) -> Scenarios:
    """Scenarios on which no plan costs more than on all runs: the means, where prices allow.

    Otherwise each run's prices are written as a mix of corners of its cluster's box of prices, which can
    only lower a cost that is concave in them. The other data are then averaged by corner, which can only
    lower a cost that is convex in them (Frauendorfer's barycentric bound).
    """
    if means_bound_from_below(program, labels):
        return cluster_means(program, labels)
    data, weight, cluster, run = [], [], [], []
    for label, members in enumerate(members_by_label(labels)):
        points, weights = _corners(program.data[members], program.is_price)
        data.append(points)
        weight.append(weights)
        cluster += [label] * len(weights)
        run += [members[0]] * len(weights)
    return Scenarios(np.vstack(data), np.concatenate(weight) / len(labels), np.array(cluster), np.array(run))


def members_by_label(labels: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _corners(data: np.ndarray, is_price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = data.min(axis=0), data.max(axis=0)
    varying = np.flatnonzero(is_price & (high > low))
    position = np.round((data[:, varying] - low[varying]) / (high - low)[varying], 12)
    # A point lies in the simplex of the corners that raise its k highest coordinates, for each k.
    levels = np.hstack([np.ones((len(data), 1)), -np.sort(-position, axis=1), np.zeros((len(data), 1))])
    member, k = np.nonzero(np.diff(levels) < 0)
    share = levels[member, k] - levels[member, k + 1]
    corners, corner = np.unique(position[member] >= levels[member, k, None], axis=0, return_inverse=True)
    if len(corners) >= len(data):
        return data, np.ones(len(data))
    weights = np.bincount(corner, share)
    points = sparse.csr_array((share / weights[corner], (corner, member)), (len(corners), len(data))) @ data
    points[:, varying] = np.where(corners, high[varying], low[varying])
    return points, weights


def similar_sets(data: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows in `count` sets of equal size, by cuts across the widest direction. Neighbours are alike."""
    points = _normalised(data)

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


def peaks(data: np.ndarray) -> np.ndarray:
    largest = np.abs(data).max(axis=0)
    return np.where(largest > 0, largest, 1.0)


def _normalised(data: np.ndarray) -> np.ndarray:
    return data / peaks(data)
