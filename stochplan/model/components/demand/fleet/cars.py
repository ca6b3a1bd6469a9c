"""All cars of a case as arrays, and the rules that their schedules must keep."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stochplan.model.components.demand.fleet.battery import TOLERANCE_KWH, Batteries

PLUGGED, POWER, CHARGING = range(3)
LEAST_POWER_SHARE = 1e-9


@dataclass(frozen=True)
class Rules:
    hour_kwh: np.ndarray
    """By type of charger: what an hour at full power puts into a battery."""
    counts_charging: bool
    """Whether a car takes a charger only while it draws power, and a plug apart from that."""
    is_modulated: bool
    whole_hours: bool

    @property
    def uses(self) -> int:
        return 2 + self.counts_charging


@dataclass(frozen=True)
class Cars:
    """Arrays by car, or cars by stays. Spare stays have no hours.

    *Power* is an array of cars by types by stays by hours, in shares of the rating. A schedule's slots are that
    array for each use (plugged, power and, with multi-port chargers, charging), and then each trip that is lost.
    """

    rules: Rules
    longest_h: int
    usable_kwh: np.ndarray
    trip_kwh: np.ndarray
    hours: np.ndarray
    is_flexible: np.ndarray
    is_offered: np.ndarray
    """Cars by types by stays."""
    last_hours: np.ndarray
    """How many hours of the first stay fall at the end of the horizon."""

    def __len__(self) -> int:
        return len(self.usable_kwh)

    def __getitem__(self, cars: np.ndarray) -> "Cars":
        arrays = ("usable_kwh", "trip_kwh", "hours", "is_flexible", "is_offered", "last_hours")
        return replace(self, **{name: getattr(self, name)[cars] for name in arrays})

    @cached_property
    def batteries(self) -> Batteries:
        return Batteries(self.usable_kwh, self.trip_kwh.T)

    @cached_property
    def total_kwh(self) -> np.ndarray:
        return self.batteries.driven_kwh[-1]

    @cached_property
    def can_charge(self) -> np.ndarray:
        """In the shape of power."""
        return self.is_offered[..., None] & (np.arange(self.longest_h) < self.hours[:, None, :, None])

    def by_use(self, slots: np.ndarray) -> np.ndarray:
        """Cars by uses by types by stays by hours."""
        shape = (len(slots), self.rules.uses, *self.is_offered.shape[1:], self.longest_h)
        return slots[:, : -self.hours.shape[1]].reshape(shape)

    def lost_kwh(self, slots: np.ndarray) -> np.ndarray:
        return slots[:, -self.hours.shape[1] :]

    def schedules(self, power: np.ndarray, is_served: np.ndarray) -> np.ndarray:
        """A flexible stay is plugged in from its first hour of charging to its last, and any other throughout."""
        charging = (power > LEAST_POWER_SHARE) & is_served[:, None, None, None]
        hour, is_flexible = np.arange(self.longest_h), self.is_flexible[:, None]
        first = np.where(is_flexible, charging.argmax(axis=-1), 0)
        end = np.where(is_flexible, self.longest_h - charging[..., ::-1].argmax(axis=-1), self.hours[:, None])
        plugged = (hour >= first[..., None]) & (hour < (end * charging.any(axis=-1))[..., None])
        uses = (plugged, power * charging, charging)[: self.rules.uses]
        return np.hstack([*(each.reshape(len(self), -1) for each in uses), self.trip_kwh * ~is_served[:, None]])

    def charged_kwh(self, power: np.ndarray) -> np.ndarray:
        """Stays by cars."""
        return np.einsum("ctsh,t->sc", power, self.rules.hour_kwh)

    def starts(self, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest start of each battery that this charging fits."""
        is_last = np.arange(self.longest_h) < self.last_hours[:, None]
        last_kwh = np.einsum("cth,ch,t->c", power[:, :, 0], is_last, self.rules.hour_kwh)
        return self.batteries.starts(self.charged_kwh(power), last_kwh)

    def fits(self, power: np.ndarray) -> np.ndarray:
        """Whether each car gets what it drives, within its battery. Only whole hours may give it more."""
        surplus_kwh, (lowest, highest) = self.charged_kwh(power).sum(axis=0) - self.total_kwh, self.starts(power)
        is_enough = (surplus_kwh >= -TOLERANCE_KWH) & (self.rules.whole_hours | (surplus_kwh <= TOLERANCE_KWH))
        return np.asarray(is_enough & (lowest <= highest + TOLERANCE_KWH))
