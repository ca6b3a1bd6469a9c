"""A radial grid by receiving bus, and its branch flow equations (Baran and Wu) for many hours at once."""

from functools import cached_property

import numpy as np
from scipy import sparse

from stochplan.grid.network import Grid
from stochplan.grid.topology import Feeders

LOSS_ITERATIONS = 2


class Radial:
    """Arrays are by bus, or buses by hours. `z` and the scales belong to the branch that feeds the bus.

    A level is a squared voltage: `receiving_scale x level = sending_scale x parent's level - drop`.
    """

    def __init__(self, grid: Grid, feeders: Feeders) -> None:
        self.feeders, self.parent, count = feeders, feeders.parent, len(grid.buses)
        self._order, (self._start, self._end) = np.array(feeders.order), feeders.stretches
        fed = self._order[self.parent[self._order] >= 0]
        self.buses: list[int] = fed.tolist()
        """All but the sources, each after its parent."""
        branches = [grid.branches[index] for index in feeders.branch[fed].tolist()]
        self.z = np.zeros(count, dtype=complex)
        self.z[fed] = [each.impedance_pu for each in branches]
        self.is_turned = np.zeros(count, dtype=bool)
        """Whether its branch has its from-bus here."""
        self.is_turned[fed] = fed == np.array([each.from_bus for each in branches])
        scale, is_turned = np.array([each.ratio**-2 for each in branches]), self.is_turned[fed]
        self.sending_scale, self.receiving_scale, self.nominal_level = np.ones((3, count))
        self.sending_scale[fed], self.receiving_scale[fed] = np.where([is_turned, ~is_turned], 1.0, scale)
        for bus in fed[scale != 1].tolist():
            behind = self._order[self._start[bus] : self._end[bus]]
            self.nominal_level[behind] = self.nominal_level[bus] * self.sending_scale[bus] / self.receiving_scale[bus]
        self.half_shunt = np.zeros(count, dtype=complex)
        """What its branch has at each end of `z`."""
        self.half_shunt[fed] = [each.shunt_pu / 2 for each in branches]
        ends = np.column_stack([self.parent[fed], fed]).ravel()
        at_ends = (self.half_shunt * np.array([self.sending_scale, self.receiving_scale])).T[fed].ravel()
        self.shunt = np.array([bus.shunt_pu for bus in grid.buses], dtype=complex)
        np.add.at(self.shunt, ends, at_ends)
        self.branch_conductance = np.bincount(ends, at_ends.real, count).astype(float)
        """The part of `shunt` that counts as losses."""

    def below(self, values: np.ndarray) -> np.ndarray:
        """For each bus, the sum over it and all that it feeds."""
        running = np.empty((len(values) + 1, *values.shape[1:]), dtype=values.dtype)
        running[0] = 0
        np.cumsum(values.take(self._order, axis=0), axis=0, out=running[1:])
        sums = running.take(self._end, axis=0)
        sums -= running.take(self._start, axis=0)
        return sums

    def above(self, values: np.ndarray) -> np.ndarray:
        """For each bus, the sum over it and all that feed it."""
        return np.asarray(np.cumsum(self._steps @ values, axis=0).take(self._start, axis=0))

    def flows(self, net_load_mva: np.ndarray, sending_level: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The power at the middle of each branch, and its squared current at these levels.

        Without levels there are no losses, and the currents are 0.
        """
        middle = sent = lossless = self.below(net_load_mva)
        if sending_level is None:
            return middle, np.zeros(middle.shape)
        for _ in range(LOSS_ITERATIONS):
            squared_current = (sent.real**2 + sent.imag**2) / sending_level.reshape(len(sent), -1)
            lost = self.z[:, None] * squared_current
            sent = lossless + self.below(lost)
        return sent - lost / 2, squared_current

    def fall(self, middle_mva: np.ndarray) -> np.ndarray:
        """How far these flows lower each level from its source, as a share of its nominal level."""
        weight = (2 * self.z / (self.receiving_scale * self.nominal_level))[:, None]
        return self.above(weight.real * middle_mva.real + weight.imag * middle_mva.imag)

    def levels(self, middle_mva: np.ndarray, known: np.ndarray, known_levels: np.ndarray) -> np.ndarray:
        """Each bus's level, from that of the nearest `known` bus above it. The sources must be known."""
        nearest = np.full(len(self.parent), -1)
        nearest[known] = np.arange(len(known))
        while (open_ends := nearest < 0).any():
            nearest[open_ends] = nearest[self.parent[open_ends]]
        fall, nominal = self.fall(middle_mva), self.nominal_level[:, None]
        return np.asarray(nominal * ((known_levels / nominal[known] + fall[known])[nearest] - fall))

    def sending_levels(self, levels: np.ndarray) -> np.ndarray:
        """The level at which each branch's impedance starts."""
        return np.asarray((self.sending_scale * levels[self.parent].T).T)

    @cached_property
    def _steps(self) -> sparse.csr_array:
        """Adds a bus's value where its stretch starts, and takes it away where that ends."""
        count = len(self.parent)
        where = (np.concatenate([self._start, self._end]), np.tile(np.arange(count), 2))
        return sparse.csr_array((np.repeat([1.0, -1.0], count), where), (count + 1, count))
