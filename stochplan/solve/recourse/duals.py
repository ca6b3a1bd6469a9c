"""A pool of dual solutions, which bounds the cost of a scenario at a plan without solving it.

Data and links enter only right-hand sides, so a dual solution stays feasible for every scenario with the same prices
and for every plan. The highest of them gives a cut, as in stochastic decomposition (Higle and Sen).
"""

import numpy as np
from scipy import sparse

from stochplan.model.core.program import NONE, Program, with_one
from stochplan.parallel.cores import MOST_THREADS, in_threads
from stochplan.solve.partition.scenarios import members_by_label

MOST_PER_CLASS = 1500
MOST_VALUES = 15_000_000
BLOCK_VALUES = 100_000
THREADS_FROM_PRODUCTS = 200_000_000
DENSE_SHARE = 0.05


class DualPool:
    """A *class* is one vector of prices. `data` is scaled for its slice, and followed by a 1."""

    def __init__(self, program: Program) -> None:
        recourse, size, links = program.recourse, program.data.shape[1], program.first.links.shape[1]
        self._is_price, self._classes = program.is_price, dict[bytes, int]()
        identity = sparse.eye_array(size + 1, format="csr")
        from_data = sparse.vstack([identity[:size], recourse.mixes, identity[size:]], format="csr")[
            recourse.input_datum
        ]
        self._is_linked = recourse.input_link != NONE
        self._link = recourse.input_link[self._is_linked]
        self._plain_data, self._linked_data = (
            _fastest(from_data[each]) for each in (~self._is_linked, self._is_linked)
        )
        count = len(self._link)
        self._to_links = sparse.csr_array((np.ones(count), (np.arange(count), self._link)), (count, links))
        self._on_data, self._on_linked = np.zeros((0, size + 1)), np.zeros((0, count))
        self._class, self._last_used = np.zeros((2, 0), dtype=int)
        self._clock = 0

    def __len__(self) -> int:
        return len(self._class)

    def classes_of(self, data: np.ndarray) -> np.ndarray:
        prices, which = np.unique(data[:, :-1][:, self._is_price].round(12) + 0.0, axis=0, return_inverse=True)
        return np.array([self._classes.setdefault(each.tobytes(), len(self._classes)) for each in prices])[
            which.ravel()
        ]

    def covers(self, classes: np.ndarray) -> bool:
        return bool(np.isin(classes, self._class).all())

    def add(self, classes: np.ndarray, duals: np.ndarray) -> None:
        """Each row of `duals` is a slope on the inputs, followed by a constant."""
        on_data = duals[:, :-1][:, ~self._is_linked] @ self._plain_data
        on_data[:, -1] += duals[:, -1]
        self._clock += 1
        self._class, self._last_used = (
            np.append(self._class, classes),
            np.append(self._last_used, 0 * classes + self._clock),
        )
        self._on_data = np.vstack([self._on_data, on_data])
        self._on_linked = np.vstack([self._on_linked, duals[:, :-1][:, self._is_linked]])
        self._forget_the_stale()

    def best(self, classes: np.ndarray, data: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each scenario, the dual that bounds it highest and that bound. Without any they are -1 and -inf."""
        chosen, bound = np.full(len(data), -1), np.full(len(data), -np.inf)
        present, own_class = np.unique(classes, return_inverse=True)
        known = np.flatnonzero(np.isin(self._class, present))
        known = known[np.argsort(self._class[known], kind="stable")]
        starts = np.searchsorted(self._class[known], np.append(present, present[-1] + 1))
        planes = self.planes(known, links)
        # Single precision only picks the plane, so the bound stays exact.
        rough_data, rough_planes = data.astype(np.float32), planes.astype(np.float32)
        for rows, start, end in zip(members_by_label(own_class), starts, starts[1:], strict=False):
            if start < end:
                chosen[rows] = start + _highest(rough_planes[start:end], rough_data[rows])
        found = chosen >= 0
        bound[found] = np.einsum("sk,sk->s", planes[chosen[found]], data[found])
        chosen[found] = known[chosen[found]]
        self._last_used[chosen[found]] = self._clock
        return chosen, bound

    def planes(self, duals: np.ndarray, links: np.ndarray) -> np.ndarray:
        """Each of these duals at these links, as its slope on the data and its constant."""
        return np.asarray(self._on_data[duals] + (self._on_linked[duals] * links[self._link]) @ self._linked_data)

    def slopes(
        self, chosen: np.ndarray, data: np.ndarray, owner: np.ndarray, weight: np.ndarray, owners: int
    ) -> np.ndarray:
        """For each owner, the weighted sum of its scenarios' slopes on the links."""
        pairs, pair = np.unique(owner * len(self) + chosen, return_inverse=True)
        summed = sparse.csr_array((weight, (pair, np.arange(len(pair))))) @ data
        by_pair = self._on_linked[pairs % len(self)] * (summed @ self._linked_data.T)
        by_owner = sparse.csr_array(
            (np.ones(len(pairs)), (pairs // len(self), np.arange(len(pairs)))), (owners, len(pairs))
        )
        return np.asarray(by_owner @ by_pair @ self._to_links)

    def _forget_the_stale(self) -> None:
        """The latest of each class go last, so that no class that is in use loses all."""
        order = np.lexsort((-np.arange(len(self)), -self._last_used, self._class))
        rank = np.empty(len(self), dtype=int)
        rank[order] = np.arange(len(self)) - np.searchsorted(self._class[order], self._class[order])
        most = MOST_VALUES // (self._on_data.shape[1] + self._on_linked.shape[1])
        kept = np.lexsort((-self._last_used, rank > 0))
        kept = np.sort(kept[rank[kept] < MOST_PER_CLASS][:most])
        if len(kept) < len(self):
            self._class, self._last_used = self._class[kept], self._last_used[kept]
            self._on_data, self._on_linked = self._on_data[kept], self._on_linked[kept]


def scaled_data(program: Program, data: np.ndarray, at: int) -> np.ndarray:
    return with_one(data * program.slices[at].scale)


def _highest(planes: np.ndarray, data: np.ndarray) -> np.ndarray:
    """For each row of data, the number of the highest plane. The other ranks wait meanwhile, so threads may help."""
    by_datum, block = np.ascontiguousarray(planes.T), max(BLOCK_VALUES // len(planes), 1)

    def in_blocks(rows: np.ndarray) -> list[np.ndarray]:
        return [(rows[first : first + block] @ by_datum).argmax(axis=1) for first in range(0, len(rows), block)]

    shares = np.array_split(data, MOST_THREADS) if len(data) * planes.size > THREADS_FROM_PRODUCTS else [data]
    return np.concatenate([each for _, blocks in in_threads(in_blocks, shares) for each in blocks])


def _fastest(matrix: sparse.csr_array) -> sparse.csr_array | np.ndarray:
    return matrix.toarray() if matrix.nnz > DENSE_SHARE * np.prod(matrix.shape) else matrix
