"""What one car needs, whatever the other cars and the grid do."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

from scenario_gen.commuters import Car, Stay

TOLERANCE_KWH = 1e-7


@dataclass(frozen=True)
class Leg:
    """The hours of a stay up to its end or to that of the horizon, and the driving that follows."""

    stay: int
    hours: range
    trip_kwh: float


@dataclass(frozen=True)
class Journey:
    """A car's horizon. Energies are those in its battery."""

    stays: tuple[Stay, ...]
    horizon_h: int
    usable_kwh: float
    on_offer: tuple[tuple[tuple[str, float], ...], ...]
    """For each stay, the types of charger that may be built there, with the energy of an hour on each."""
    is_on_off: bool

    @property
    def total_kwh(self) -> float:
        return sum(stay.trip_kwh for stay in self.stays)

    @cached_property
    def options(self) -> list[dict[str, float]]:
        """What is on offer, without the chargers that would overfill the battery in their first hour."""
        most_kwh = self.usable_kwh + TOLERANCE_KWH if self.is_on_off else math.inf
        return [{name: kwh for name, kwh in offer if kwh <= most_kwh} for offer in self.on_offer]

    @cached_property
    def opening_kwh(self) -> float:
        """The part of the last trip that falls at the start of the horizon."""
        first, last = self.stays[0], self.stays[-1]
        if last.end_h >= self.horizon_h:
            return last.trip_kwh if last.end_h == self.horizon_h else 0.0
        return last.trip_kwh * first.start_h / (first.start_h + self.horizon_h - last.end_h)

    @cached_property
    def legs(self) -> list[Leg]:
        """In order of time. A stay that wraps round has two, since the horizon may end fuller than it began."""
        *earlier, last = self.stays
        legs = [Leg(at, range(stay.start_h, stay.end_h), stay.trip_kwh) for at, stay in enumerate(earlier)]
        if last.end_h <= self.horizon_h:
            return [*legs, Leg(len(earlier), range(last.start_h, last.end_h), last.trip_kwh - self.opening_kwh)]
        head = Leg(len(earlier), range(last.end_h - self.horizon_h), last.trip_kwh)
        return [head, *legs, Leg(len(earlier), range(last.start_h, self.horizon_h), 0.0)]

    def hours_of(self, stay: int) -> tuple[int, ...]:
        """From arrival to departure."""
        return tuple(hour % self.horizon_h for hour in range(self.stays[stay].start_h, self.stays[stay].end_h))

    def most_hours(self, leg: Leg, hour_kwh: float) -> float:
        """How long a leg can charge at full power before the battery is full."""
        fitting = (self.usable_kwh + TOLERANCE_KWH) / hour_kwh
        return min(len(leg.hours), math.floor(fitting) if self.is_on_off else fitting)

    def most_kwh(self, stay: int, hour_kwh: float) -> float:
        return hour_kwh * sum(self.most_hours(leg, hour_kwh) for leg in self.legs if leg.stay == stay)

    def needs(self) -> Iterator[tuple[list[int], float]]:
        """Runs of stays, with the least that they must charge between them. The first is the whole horizon."""
        count = len(self.stays)
        yield list(range(count)), self.total_kwh
        for first in range(count):
            driven_kwh = self.stays[first - 1].trip_kwh
            for length in range(1, count):
                driven_kwh += self.stays[(first + length - 1) % count].trip_kwh
                if driven_kwh > self.usable_kwh + TOLERANCE_KWH:
                    yield [(first + at) % count for at in range(length)], driven_kwh - self.usable_kwh


def why_unservable(car: Car, journey: Journey) -> str | None:
    """Why no chargers could keep this car going, even on an empty grid."""
    usable = f"{journey.usable_kwh:.1f} kWh between ev.min_soc and ev.max_soc"
    for stay in car.stays:
        if stay.trip_kwh > journey.usable_kwh + TOLERANCE_KWH:
            return (
                f"its trip from bus {stay.bus} at hour {stay.end_h % journey.horizon_h} takes {stay.trip_kwh:.1f} kWh, "
                f"but its battery holds {usable}. Give it a larger battery, or a stay on the way."
            )
    best_kwh = [
        max((journey.most_kwh(at, kwh) for kwh in options.values()), default=0.0)
        for at, options in enumerate(journey.options)
    ]
    for stays, need_kwh in journey.needs():
        if (most_kwh := sum(best_kwh[at] for at in stays)) < need_kwh - TOLERANCE_KWH:
            places = ", ".join(
                f"bus {car.stays[at].bus} from hour {car.stays[at].start_h}{_lack(journey, at)}" for at in stays[:4]
            )
            return (
                f"it must charge {need_kwh:.1f} kWh in its stays at {places}{', ...' if len(stays) > 4 else ''}, "
                f"but they allow at most {most_kwh:.1f} kWh. Offer other chargers or more sites, or longer stays."
            )
    if journey.is_on_off and not _fits_in_whole_hours(journey):
        return (
            f"no whole hours of charging keep its battery within the {usable}. "
            "Offer a slower charger, or set ev.power = 'modulated'."
        )
    return None


def _lack(journey: Journey, stay: int) -> str:
    if journey.options[stay]:
        return ""
    return " (an hour on any charger overfills the battery)" if journey.on_offer[stay] else " (no station site)"


def _fits_in_whole_hours(journey: Journey) -> bool:
    """A search in depth. The start is free, so only the spread of the battery's ups and downs counts."""
    legs, room_kwh = journey.legs, journey.usable_kwh + TOLERANCE_KWH
    shared = legs[0].stay if len(legs) > len(journey.stays) else None

    @cache
    def fits(at: int, level: float, lowest: float, highest: float, shared_kwh: float) -> bool:
        if at == len(legs):
            return level >= -TOLERANCE_KWH
        leg = legs[at]
        rates = [shared_kwh] if leg.stay == shared else journey.options[leg.stay].values()
        amounts = {0.0} | {kwh * hours for kwh in rates for hours in range(1, len(leg.hours) + 1)}
        for amount in sorted(amounts, reverse=True):
            after = round(level + amount - leg.trip_kwh, 9)
            low, high = min(lowest, after), max(highest, round(level + amount, 9))
            if high - low <= room_kwh and fits(at + 1, after, low, high, shared_kwh):
                return True
        return False

    shared_rates = [] if shared is None else list(journey.options[shared].values())
    return any(fits(0, -journey.opening_kwh, -journey.opening_kwh, 0.0, kwh) for kwh in shared_rates or [0.0])
