"""The fleet as blocks that answer to prices."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from stochplan.model.components.demand.fleet.answers import Answers, Lattice
from stochplan.model.components.demand.fleet.battery import TOLERANCE_KWH
from stochplan.model.components.demand.fleet.cars import CHARGING, PLUGGED, POWER, Cars
from stochplan.model.components.demand.fleet.hourly import hourly_rows
from stochplan.model.core.blocks import Divisible, Resources
from stochplan.model.core.constraints import Constraints

MOST_BRANCHINGS = 6
SETTLED_SHARE = 1e-5
# Answers that round outwards, and let the battery start within this share either way, find patterns that just fit.
RELAXED_EVERY, START_RANGE_SHARE = 4, 0.1
SOLVER_TOLERANCE = 1e-7
# The first draw says what kind of answer a car gives.
ANY_START_SHARE, LEVELLED, BLENDED = 0.2, (0.6, 0.75), (0.75, 1.0)


@dataclass(frozen=True)
class FleetBlocks:
    """A block is a car in one slice. See `Blocks` for the methods."""

    cars: Cars
    car_slots: np.ndarray
    car: np.ndarray
    subproblem: np.ndarray
    resources: Resources
    fineness: int = 0

    @cached_property
    def _lattice(self) -> Lattice:
        lattice = Lattice.of(self.cars, self.fineness)
        assert lattice
        return lattice

    def refined(self) -> "FleetBlocks | None":
        can_refine = not self._lattice.is_exact and Lattice.of(self.cars, self.fineness + 1)
        return replace(self, fineness=self.fineness + 1) if can_refine else None

    def slots(self, blocks: np.ndarray) -> np.ndarray:
        return np.asarray(self.car_slots[self.car[blocks]])

    def idle(self, blocks: np.ndarray) -> np.ndarray:
        schedules = np.zeros((len(blocks), self.car_slots.shape[1]))
        self.cars.lost_kwh(schedules)[:] = self.cars.trip_kwh[self.car[blocks]]
        return schedules

    def cleaned(self, blocks: np.ndarray, schedules: np.ndarray) -> np.ndarray:
        cars = self.cars[self.car[blocks]]
        power = np.clip(cars.by_use(schedules)[:, POWER], 0.0, 1.0)
        power = np.where(np.abs(power - power.round()) < SOLVER_TOLERANCE, power.round(), power)
        return cars.schedules(power, cars.lost_kwh(schedules).sum(axis=1) == 0)

    def rows(self, block: int) -> tuple[Constraints, sparse.csr_array]:
        return hourly_rows(self.cars[self.car[[block]]])

    @property
    def is_divisible(self) -> bool:
        return self.cars.rules.is_modulated and not self.cars.rules.whole_hours

    def divisible(self, blocks: np.ndarray, now: np.ndarray, rents: np.ndarray) -> Divisible:
        """Modulated power in the hours that each car has or may take a charger, and then its level after each trip."""
        cars = self.cars[self.car[blocks]]
        rent = _rent_per_hour(cars, now, rents)
        car, kind, stay, _ = found = np.nonzero(np.isfinite(rent))
        trip_kwh = cars.trip_kwh - cars.lost_kwh(now)
        stays = np.arange(trip_kwh.size).reshape(trip_kwh.shape)
        charged = sparse.csr_array(
            (cars.rules.hour_kwh[kind], (stays[car, stay], np.arange(len(car)))), (stays.size, len(car))
        )
        level = sparse.eye_array(stays.size, format="csr")
        upper = np.append(np.ones(len(car)), cars.usable_kwh[:, None] - trip_kwh)
        balance = sparse.hstack([charged, level[np.roll(stays, 1, axis=1).ravel()] - level], format="csr")
        limits = Constraints(balance, trip_kwh.ravel(), trip_kwh.ravel(), 0 * upper, upper, upper < 0)
        slots = cars.by_use(np.arange(now.size).reshape(now.shape))[:, POWER][found]
        return Divisible(limits, np.append(rent[found], np.zeros(stays.size)), slots)

    def answer(
        self, blocks: np.ndarray, prices: np.ndarray, now: np.ndarray, draws: np.ndarray, turn: int
    ) -> np.ndarray:
        """The battery starts where the present schedule could, or now and then anywhere."""
        cars, (kind, place) = self.cars[self.car[blocks]], draws.T
        before = cars.by_use(now)[:, POWER]
        lowest, highest = cars.starts(before)
        is_anywhere = (kind < ANY_START_SHARE) | cars.lost_kwh(now).any(axis=1)
        # Whole hours leave a surplus at the end of the horizon. Within the first stay, the start may owe that much.
        surplus_kwh = -cars.total_kwh % self._lattice.unit_kwh * (cars.rules.whole_hours & (cars.last_hours > 0))
        lowest = np.where(is_anywhere, -surplus_kwh, lowest)
        highest = np.where(is_anywhere, cars.usable_kwh - cars.trip_kwh[:, -1], highest)
        start = lowest + np.clip(1.5 * place - 0.25, 0.0, 1.0) * (highest - lowest)
        spare = np.where(cars.total_kwh <= cars.usable_kwh, cars.usable_kwh, 0.0) * (not cars.rules.whole_hours)
        is_relaxed = turn % RELAXED_EVERY == 0
        spare += is_relaxed * is_anywhere * START_RANGE_SHARE * cars.usable_kwh
        answers = Answers(cars, self._lattice, prices.astype(np.float32), is_relaxed)
        cost, units, layer = answers.cheapest(np.arange(len(cars)), start - spare, start + spare)
        # A battery with no room to spare may fit no lattice. Plugged in everywhere, its amounts can be moved to fit.
        is_stuck = np.isinf(cost) & cars.lost_kwh(now).any(axis=1)
        # Prices alone never ask for less than full power, but a limit may. So some answers level it, or blend it.
        is_level, is_blended = (
            cars.rules.is_modulated & (low < kind) & (kind < high) for low, high in (LEVELLED, BLENDED)
        )
        spread = is_level * np.minimum(1.5 * place, 1.0)
        power = answers.power(np.where(is_stuck, answers.most_units(), units), layer * ~is_stuck, spread)
        if is_blended.any():
            mixed = before + (power - before) * (place / 2)[:, None, None, None]
            is_blended &= (mixed.any(axis=3).sum(axis=1) <= 1).all(axis=1) & cars.fits(before)
            power = np.where(is_blended[:, None, None, None], mixed, power)
        schedules = cars.schedules(power, np.ones(len(cars), dtype=bool))
        np.copyto(schedules, now, where=~cars.fits(power)[:, None])
        lost_cost = (cars.lost_kwh(prices) * cars.trip_kwh).sum(axis=1)
        is_lost = (lost_cost < np.einsum("cs,cs->c", prices, schedules)) & ~is_level & ~is_blended
        schedules[is_lost] = self.idle(blocks[is_lost])
        return schedules

    def least_costs(self, blocks: np.ndarray, prices: np.ndarray, now: np.ndarray) -> np.ndarray:
        """Branch and bound on the battery's start. The range is split wherever its best schedule fits no start."""
        cars, rows = self.cars[self.car[blocks]], np.arange(len(blocks))
        answers = Answers(cars, self._lattice, prices, is_relaxed=True)
        bound = np.minimum(np.einsum("cs,cs->c", prices, now), (cars.lost_kwh(prices) * cars.trip_kwh).sum(axis=1))
        known, floor = bound.copy(), np.full(len(bound), -np.inf)
        lowest, highest = -cars.usable_kwh * cars.rules.whole_hours, cars.usable_kwh
        rounding_kwh = TOLERANCE_KWH + 2 * self._lattice.unit_kwh * (not cars.rules.whole_hours)
        for left in reversed(range(MOST_BRANCHINGS + 1)):
            cost, units, layer = answers.cheapest(rows, lowest, highest)
            if left == MOST_BRANCHINGS:
                floor = _cost_with_another_stay(cars, prices, units > 0)
            needed, allowed = cars[rows].batteries.starts(answers.charged_kwh(rows, units, layer))
            middle = np.clip((needed + allowed) / 2, lowest, highest)
            is_open = (needed > allowed + rounding_kwh) & (lowest < middle) & (middle < highest) & (left > 0)
            np.minimum.at(bound, rows[~is_open], cost[~is_open])
            is_open &= cost < bound[rows] - SETTLED_SHARE * np.abs(bound[rows])
            np.minimum.at(bound, rows[~is_open], cost[~is_open])
            if not is_open.any():
                break
            rows, middle = np.tile(rows[is_open], 2), middle[is_open]
            lowest, highest = np.append(lowest[is_open], middle), np.append(middle, highest[is_open])
        return np.asarray(np.minimum(np.maximum(bound, floor), known))


def _rent_per_hour(cars: Cars, now: np.ndarray, rents: np.ndarray) -> np.ndarray:
    """In the shape of power. A stay keeps its type of charger, or else takes the one with the lowest rent."""
    is_held = cars.by_use(now) > 0.5
    by_use = np.where(is_held, 0.0, cars.by_use(rents)) / np.maximum(cars.hours, 1)[:, None, None, :, None]
    rent = by_use[:, PLUGGED] + (by_use[:, CHARGING] if cars.rules.counts_charging else 0.0)
    rent = np.where(cars.can_charge, rent, np.inf)
    kind = np.where(is_held[:, PLUGGED].any(axis=3), -1.0, rent.min(axis=3)).argmin(axis=1)
    return np.where((kind[:, None] == np.arange(rent.shape[1])[:, None])[..., None], rent, np.inf)


def _cost_with_another_stay(cars: Cars, prices: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """A lower bound for each car that only rounding lets do with these stays, and else minus infinity."""
    batteries, by_use = cars.batteries, cars.by_use(prices)
    charged_kwh = batteries.fitted(batteries.trip_kwh, is_used * cars.usable_kwh)
    lowest, highest = batteries.starts(charged_kwh)
    fails = (lowest > highest + 2 * TOLERANCE_KWH) | (charged_kwh.sum(axis=0) < cars.total_kwh - 2 * TOLERANCE_KWH)
    per_kwh = np.where(cars.can_charge, by_use[:, POWER] / cars.rules.hour_kwh[:, None, None], np.inf)
    is_other = cars.can_charge & ~is_used.T[:, None, :, None]
    plugging = np.where(is_other, by_use.sum(axis=1) - by_use[:, POWER], np.inf).min(axis=(1, 2, 3))
    least = per_kwh.min(axis=(1, 2, 3), initial=1e100)
    return np.where(
        fails, plugging + least * (cars.total_kwh + cars.usable_kwh * cars.rules.whole_hours * (least < 0)), -np.inf
    )
