"""What tells from a second-stage solution how it stands to each limit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from stochplan.model.builder import Builder
from stochplan.model.declarations import Limit
from stochplan.model.stage import columns_of

LOW_VOLTAGES, HIGH_VOLTAGES, RATINGS = range(3)


def nearness_kind(limit: Limit) -> int:
    if "voltage" not in limit.kind:
        return RATINGS
    return LOW_VOLTAGES if limit.kind.startswith("min") else HIGH_VOLTAGES


@dataclass(frozen=True)
class Instruments:
    slacks: list[tuple[Limit, list[int], float]]
    """Every limit, the columns of its slack, and their price."""
    gauge_parts: sparse.csr_array
    """Maps a solution to each part of each of the model's gauges, by step."""
    gauges: list[tuple[Limit, int, Callable[..., np.ndarray]]]
    """The limit, the number of parts and the reading of each gauge."""
    reserves: list[int]
    steps: int
    voltage_limits_pu: tuple[float, float]

    @classmethod
    def of(cls, model: Builder, gauge_parts: sparse.csr_array) -> "Instruments":
        slacks = [(limit, columns_of(amount), price) for limit, amount, price in model.slacks]
        gauges = [(each.limit, len(each.parts), each.read) for each in model.gauges]
        reserves, table = [column for each in model.reserves for column in columns_of(each)], model.case.grid
        return cls(
            slacks, gauge_parts, gauges, reserves, model.operation.size, (table.min_voltage_pu, table.max_voltage_pu)
        )

    @cached_property
    def slack_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Slacks by steps, and the price of each slack."""
        columns = np.array([own for _, own, _ in self.slacks], dtype=int).reshape(-1, self.steps)
        return columns, np.array([price for _, _, price in self.slacks])

    def readings(self, solutions: np.ndarray) -> Iterator[tuple[Limit, np.ndarray]]:
        """Each gauge's voltage, or its flow as a share of the rating, as steps by solutions."""
        parts = iter((self.gauge_parts @ solutions.T).reshape(-1, self.steps, len(solutions)))
        return ((limit, read(*(next(parts) for _ in range(count)))) for limit, count, read in self.gauges)

    def nearness(self, solutions: np.ndarray) -> np.ndarray:
        """For each solution, its largest excess over the case's limits of each `nearness_kind`."""
        excess = [[np.full((self.steps, len(solutions)), -1.0)] for _ in range(RATINGS + 1)]
        for limit, reading in self.readings(solutions):
            over = reading - (*self.voltage_limits_pu, 1.0)[kind := nearness_kind(limit)]
            excess[kind].append(-over if kind == LOW_VOLTAGES else over)
        return np.column_stack([np.max(each, axis=(0, 1)) for each in excess])
