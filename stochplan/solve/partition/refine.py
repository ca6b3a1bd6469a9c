"""Splitting the clusters that hide cost."""

import heapq

import numpy as np

from stochplan.model.core.program import Program
from stochplan.solve.partition.scenarios import members_by_label, widest_direction

# A set of samples that are all short of capacity hides nothing from this plan, but will from a larger one.
NEXT_PLAN_SHARE = 0.1


def split_clusters(
    program: Program, labels: np.ndarray, gradient: np.ndarray, hidden: np.ndarray, allowed: float, most_splits: int
) -> np.ndarray:
    """Finer labels. `hidden` is what each cluster's samples cost more than its scenarios do.

    `gradient` is that of each sample's cost in its data. The cost that a set of samples hides is at most the
    covariance of gradients and data over it, so the search needs no solves. It splits the worst set
    until about `allowed` stays hidden in all.
    """
    data, is_price = program.data, program.is_price
    usual = np.median(gradient, axis=0)

    def centred(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return data[rows] - data[rows].mean(axis=0), gradient[rows] - gradient[rows].mean(axis=0)

    def covariance(rows: np.ndarray) -> float:
        by_datum = np.einsum("rk,rk->k", *centred(rows))
        return float(abs(by_datum[is_price].sum()) + abs(by_datum[~is_price].sum()))

    def strain(rows: np.ndarray) -> np.ndarray:
        """How far the samples stand out in the direction in which they are unusually dear."""
        return np.asarray((data[rows] - data[rows].mean(axis=0)) @ ((gradient[rows].mean(axis=0) - usual) * ~is_price))

    worst: list[tuple[float, int, float, bool, np.ndarray]] = []

    def queue(label: int, share: float, rows: np.ndarray) -> float:
        now, later = share * covariance(rows), NEXT_PLAN_SHARE * float(np.abs(strain(rows)).sum())
        if len(rows) > 1 and now + later > 0:
            heapq.heappush(worst, (-now - later, label, share, later > now, rows))
        return now + later

    remaining = sum(
        queue(label, min(max(hidden[label], 0.0) / (covariance(rows) or np.inf), 1.0), rows)
        for label, rows in enumerate(members_by_label(labels))
    )
    labels, count = labels.copy(), int(labels.max()) + 1
    while worst and remaining > allowed and count < len(hidden) + most_splits:
        negated, label, share, by_strain, rows = heapq.heappop(worst)
        halves = (rows[strain(rows) <= 0], rows[strain(rows) > 0]) if by_strain else _halves(rows, *centred(rows))
        remaining += negated
        if min(map(len, halves)):
            labels[halves[1]] = count
            remaining += queue(label, share, halves[0]) + queue(count, share, halves[1])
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
