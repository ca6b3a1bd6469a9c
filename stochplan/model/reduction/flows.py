"""The flows in every branch of a grid that is folded, in the power flow's own approximation."""

import numpy as np
from scipy import sparse

from stochplan.grid.ac.power_flow import zip_factor
from stochplan.grid.network import Grid
from stochplan.grid.radial import Radial
from stochplan.inputs.time_axis import BATCH_VALUES, hour_batches
from stochplan.model.core.builder import Builder


class WholeGrid:
    """Arrays are buses by hours. Loads and shunts draw, and branches lose, what they would at the typical levels."""

    def __init__(self, model: Builder, grid: Grid, typical_level: np.ndarray) -> None:
        self.typical_level, self.radial = typical_level, Radial(grid, model.feeders)
        self.has_losses = model.case.grid.power_flow != "lindistflow"
        self.loss_level = np.maximum(typical_level, model.case.grid.min_voltage_pu**2)
        """The level at which the branches that leave each bus lose power."""
        self.ratings_pu = np.array([*(branch.rating_pu for branch in grid.branches), np.inf])[model.feeders.branch]
        """Of the branch that feeds each bus."""
        drawn, powers = zip_factor(model.case.load, np.sqrt(typical_level)), model.fixed_power
        per_unit = [each.power_mva * (drawn if each.is_load else -1) for each in powers]
        self.per_unit_mva = sparse.csr_array(np.array([*per_unit, self.radial.shunt.conj() * typical_level]).T)
        """Buses by the parts of the net load."""
        self._profiles = np.array([*(each.profile.values for each in powers), np.ones(len(model.inputs.hours))])
        self.growth = np.array([*(each.profile.growth for each in powers), model.horizon.growth["none"]]).T
        """Slices by the parts of the net load."""

    def batches(self) -> list[np.ndarray]:
        return hour_batches(np.arange(self._profiles.shape[1]), len(self.typical_level), BATCH_VALUES)

    def factors(self, at: int, hours: np.ndarray) -> np.ndarray:
        """The parts of the net load by hours, in a slice."""
        return np.asarray(self._profiles[:, hours] * self.growth[at, :, None])

    def net_load_mva(self, at: int, hours: np.ndarray) -> np.ndarray:
        """In a slice, with nothing steered."""
        return np.asarray(self.per_unit_mva @ self.factors(at, hours))

    def flows(self, net_load_mva: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The power at the middle of each bus's branch, and its squared current."""
        return self.radial.flows(net_load_mva, self.radial.sending_levels(self.loss_level) if self.has_losses else None)

    def loading(self, middle_mva: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The current in each bus's branch, as a share of its rating."""
        between = (self.radial.sending_levels(levels) + self.radial.receiving_scale[:, None] * levels) / 2
        squared = (middle_mva.real**2 + middle_mva.imag**2) / np.maximum(between, 0.1)
        return np.asarray(np.sqrt(squared) / self.ratings_pu[:, None])
