"""When investments are chosen, and what is known by then."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class ScenarioTree:
    """A *node* is one choice of investments: in one period, for the futures that cannot be told apart before it.

    Nodes are numbered period by period. With one plan for all futures, the nodes are the periods.
    """

    nodes: np.ndarray
    """Futures by periods."""
    future_probability: np.ndarray

    @classmethod
    def of(cls, seen: np.ndarray, probability: np.ndarray) -> "ScenarioTree":
        """`seen` is what each future shows in each period, as futures by periods by whatever follows."""
        numbers: dict[tuple[int, bytes], int] = {}
        nodes = [
            [numbers.setdefault((period, future[:period].tobytes()), len(numbers)) for future in seen.round(12) + 0.0]
            for period in range(seen.shape[1])
        ]
        return cls(np.array(nodes).T, probability)

    def __len__(self) -> int:
        return int(self.nodes.max()) + 1

    @cached_property
    def period(self) -> np.ndarray:
        """By node and from 0, as is `parent`, which is -1 in the first period."""
        period = np.zeros(len(self), dtype=int)
        period[self.nodes] = np.arange(self.nodes.shape[1])
        return period

    @cached_property
    def parent(self) -> np.ndarray:
        parent = np.full(len(self), -1)
        parent[self.nodes[:, 1:]] = self.nodes[:, :-1]
        return parent

    @cached_property
    def probability(self) -> np.ndarray:
        total = np.bincount(self.nodes.ravel(), np.repeat(self.future_probability, self.nodes.shape[1]))
        return total / total[0]

    @property
    def leaves(self) -> np.ndarray:
        """The nodes of the last period."""
        return np.unique(self.nodes[:, -1])

    @property
    def branches(self) -> bool:
        return len(self) > self.nodes.shape[1]

    def futures(self, node: int) -> np.ndarray:
        return np.flatnonzero(self.nodes[:, self.period[node]] == node)

    def path(self, node: int) -> np.ndarray:
        """From the first period's node to this one."""
        return np.asarray(self.nodes[self.futures(node)[0], : self.period[node] + 1])

    def so_far(self, by_node: np.ndarray) -> np.ndarray:
        """The sum along the path to each node. Nodes are the last axis."""
        total = np.array(by_node)
        for node in range(1, len(self)):
            total[..., node] = total[..., self.parent[node]] + total[..., node]
        return total

    def before(self, by_node: np.ndarray, at_start: object) -> np.ndarray:
        """Each node's parent's value."""
        values = by_node[..., self.parent]
        values[..., 0] = at_start
        return np.asarray(values)
