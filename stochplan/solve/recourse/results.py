"""What solving scenarios gives."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from stochplan.model.core.program import Program, Recourse

NOT_ASKED: Any = None


@dataclass
class Pass:
    """Arrays of slices by scenarios by whatever follows. Costs are per sample."""

    parts: np.ndarray
    capped: np.ndarray
    link_gradient: np.ndarray
    data_gradient: np.ndarray
    """Empty unless detail was asked for, as are the outputs."""
    outputs: np.ndarray
    duals: np.ndarray = NOT_ASKED
    """A plane below the cost, as its slope on each input and then its constant."""

    def __post_init__(self) -> None:
        self.duals = self.parts[..., :0] if self.duals is NOT_ASKED else self.duals

    @property
    def cost(self) -> np.ndarray:
        return self.parts.sum(axis=-1)

    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, each.name) for each in fields(self)]


def part_names(program: Program) -> list[str]:
    return list(program.recourse.cost_parts)


def read_solutions(
    recourse: Recourse, names: list[str], data: np.ndarray, solutions: np.ndarray, detail: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cost parts, the capped quantity and the outputs of second-stage solutions."""
    parts = np.zeros((len(data), len(names)))
    for name, terms in recourse.cost_parts.items():
        parts[:, names.index(name)] = terms.values(solutions, data)
    outputs = solutions @ recourse.outputs.T if detail else solutions[:, :0]
    return parts, recourse.capped.values(solutions, data), outputs.astype(np.float32)
