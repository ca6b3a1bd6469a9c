"""A future on its own: the part of a program that lies on its path through the tree."""

from dataclasses import dataclass, replace

import numpy as np

from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import FirstStage, Program


def future_probabilities(program: Program) -> np.ndarray:
    return np.array(list({each.future: each.probability for each in program.slices}.values()))


def paths(program: Program) -> np.ndarray:
    """The nodes, as futures by periods."""
    return np.array([each.node for each in program.slices]).reshape(program.slices[-1].future + 1, -1)


def branches(program: Program) -> bool:
    """Whether some investments depend on the future."""
    return len(program.first.links) > paths(program).shape[1]


@dataclass(frozen=True)
class Path:
    """The mean of the futures' costs, each at its own columns of a plan, is that plan's cost."""

    program: Program
    columns: np.ndarray
    """Where its first stage stands in the tree's."""

    @classmethod
    def of(cls, program: Program, future: int) -> "Path":
        first, limits, all_paths = program.first, program.first.constraints, paths(program)
        nodes, node_of_column = all_paths[future], np.array(first.nodes)
        probability = np.bincount(all_paths.ravel(), np.repeat(future_probabilities(program), len(nodes)))
        is_own = np.isin(node_of_column, nodes)
        columns, place = np.flatnonzero(is_own), np.cumsum(is_own) - 1
        rows = np.flatnonzero(abs(limits.matrix) @ ~is_own == 0)
        own = FirstStage(
            Constraints(
                limits.matrix[rows][:, columns],
                *(each[rows] for each in (limits.row_lower, limits.row_upper)),
                *(each[columns] for each in (limits.lower, limits.upper, limits.integer)),
            ),
            {name: (cost / probability[node_of_column])[columns] for name, cost in first.cost_parts.items()},
            cls.links_of(program, future),
            first.interior,
            {at: first.rules[row] for at, row in enumerate(rows.tolist()) if row in first.rules},
            first.purchases,
            tuple(int(place[column]) for column in first.implied if is_own[column]),
            tuple(np.searchsorted(nodes, node_of_column[columns]).tolist()),
        )
        slices = [each for each in program.slices if each.future == future]
        chain = tuple(replace(each, node=period, future=0, probability=1.0) for period, each in enumerate(slices))
        return cls(replace(program, first=own, slices=chain), columns)

    @staticmethod
    def links_of(program: Program, future: int) -> np.ndarray:
        """Those of its first stage, without building that."""
        nodes = paths(program)[future]
        return np.asarray((np.cumsum(np.isin(program.first.nodes, nodes)) - 1)[program.first.links[nodes]])
