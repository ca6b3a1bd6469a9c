"""Splitting the clusters that hide cost."""

import heapq

import numpy as np

from stochplan.model.program import Program
from stochplan.solve.scenarios import members_by_label, widest_direction


def split_clusters(
    program: Program, labels: np.ndarray, gradient: np.ndarray, hidden: np.ndarray, allowed: float, most_splits: int
) -> np.ndarray:
    """Finer labels. `hidden` is what each cluster's runs cost more than its scenarios do.

    `gradient` is that of each run's cost in its data. The cost that a set of runs hides is at most the
    covariance of gradients and data over it, so the search needs no solves. It splits the worst set
    until about `allowed` stays hidden in all.
    """
    data, is_price = program.data, program.is_price

    def centred(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return data[rows] - data[rows].mean(axis=0), gradient[rows] - gradient[rows].mean(axis=0)

    def covariance(rows: np.ndarray) -> float:
        by_datum = np.einsum("rk,rk->k", *centred(rows))
        return float(abs(by_datum[is_price].sum()) + abs(by_datum[~is_price].sum()))

    worst = []
    for label, rows in enumerate(members_by_label(labels)):
        if len(rows) > 1 and hidden[label] > 0:
            worst.append((-float(hidden[label]), label, hidden[label] / (covariance(rows) or np.inf), rows))
    heapq.heapify(worst)
    labels, count = labels.copy(), int(labels.max()) + 1
    remaining = -sum(entry[0] for entry in worst)
    for _ in range(most_splits):
        if not worst or remaining <= allowed:
            break
        negated, label, share, rows = heapq.heappop(worst)
        remaining += negated
        for rows, child in zip(_halves(rows, *centred(rows)), (label, count), strict=True):  # noqa: B020
            labels[rows] = child
            if len(rows) > 1:
                estimate = share * covariance(rows)
                remaining += estimate
                heapq.heappush(worst, (-estimate, child, share, rows))
        count += 1
    return labels


def _halves(rows: np.ndarray, data: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split where the two sides' means explain the most of the covariance."""
    points = np.hstack([gradient * data.std(axis=0), data * gradient.std(axis=0)])
    if not points.any():
        points = data
    order = np.argsort(points @ widest_direction(points), kind="stable")
    left = np.arange(1, len(rows))
    sums = [np.cumsum(each[order], axis=0)[:-1] for each in (data, gradient)]
    explained = np.abs(sums[0] * sums[1]).sum(axis=1) / (left * (len(rows) - left))
    cut = int(explained.argmax()) + 1 if explained.any() else len(rows) // 2
    return rows[order[:cut]], rows[order[cut:]]
