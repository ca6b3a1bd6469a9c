"""Why a car cannot be served, whatever the other cars and the grid do."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from scenario_gen.commuters import Stay
from stochplan.model.components.demand.fleet.battery import TOLERANCE_KWH, Batteries
from stochplan.model.components.demand.fleet.cars import Cars


def is_plainly_servable(cars: Cars) -> np.ndarray:
    """A quick test that most cars pass. For whole hours it takes the slowest charger, and keeps three hours spare."""
    hour_kwh = (cars.is_offered * cars.rules.hour_kwh[:, None]).max(axis=1)
    slowest_kwh = np.where(cars.is_offered, cars.rules.hour_kwh[:, None], np.inf).min(axis=1)
    hour_kwh = np.where(cars.rules.whole_hours & (hour_kwh > 0), slowest_kwh, hour_kwh)
    roomy = cars.batteries.usable_kwh - 3 * hour_kwh.max(axis=1) * cars.rules.whole_hours
    batteries = Batteries(roomy, cars.batteries.trip_kwh)
    charged_kwh = batteries.fitted(batteries.trip_kwh, (hour_kwh * cars.hours).T)
    lowest, highest = batteries.starts(charged_kwh)
    return np.asarray((lowest <= highest + TOLERANCE_KWH) & (charged_kwh.sum(axis=0) >= cars.total_kwh - TOLERANCE_KWH))


def why_unservable(car: Cars, stays: tuple[Stay, ...], horizon_h: int, sites: set[str]) -> str | None:
    usable_kwh = float(car.usable_kwh[0])
    usable = f"{usable_kwh:.1f} kWh between ev.min_soc and ev.max_soc"
    for stay in stays:
        if stay.trip_kwh > usable_kwh + TOLERANCE_KWH:
            return (
                f"its trip from bus {stay.bus} at hour {stay.end_h % horizon_h} takes {stay.trip_kwh:.1f} kWh, "
                f"but its battery holds {usable}. Give it a larger battery, or a stay on the way."
            )
    rates = [car.rules.hour_kwh[car.is_offered[0, :, at]].tolist() for at in range(len(stays))]

    def place(at: int) -> str:
        lack = " (an hour on any charger overfills the battery)" if stays[at].bus in sites else " (no station site)"
        return f"bus {stays[at].bus} from hour {stays[at].start_h}{'' if rates[at] else lack}"

    for own, need_kwh in _needs(stays, usable_kwh):
        if (most_kwh := sum(max(rates[at], default=0.0) * stays[at].hours for at in own)) < need_kwh - TOLERANCE_KWH:
            return (
                f"it must charge {need_kwh:.1f} kWh in its stays at {', '.join(map(place, own[:4]))}"
                f"{', ...' if len(own) > 4 else ''}, but they allow at most {most_kwh:.1f} kWh. "
                "Offer other chargers or more sites, or longer stays."
            )
    if car.rules.whole_hours and not _fits_in_whole_hours(stays, rates, int(car.last_hours[0]), usable_kwh):
        return (
            f"no whole hours of charging keep its battery within the {usable}. "
            "Offer a slower charger, or set ev.whole_hours = false."
        )
    return None


def _needs(stays: tuple[Stay, ...], usable_kwh: float) -> Iterator[tuple[list[int], float]]:
    """Runs of stays, with the least that they must charge between them. The first is the whole horizon."""
    count = len(stays)
    yield list(range(count)), sum(stay.trip_kwh for stay in stays)
    for first in range(count):
        driven_kwh = stays[first - 1].trip_kwh
        for length in range(1, count):
            driven_kwh += stays[(first + length - 1) % count].trip_kwh
            if driven_kwh > usable_kwh + TOLERANCE_KWH:
                yield [(first + at) % count for at in range(length)], driven_kwh - usable_kwh


def _fits_in_whole_hours(stays: tuple[Stay, ...], rates: list[list[float]], last_hours: int, usable_kwh: float) -> bool:
    """A search in depth. The start is free, so only the spread of the battery's ups and downs counts."""
    legs = [(stay.hours - last_hours * (at == 0), stay.trip_kwh) for at, stay in enumerate(stays)] + [(last_hours, 0.0)]

    @cache
    def fits(at: int, level: float, lowest: float, highest: float, first_kwh: float) -> bool:
        if at == len(legs):
            return level >= -TOLERANCE_KWH
        own = rates[at] if 0 < at < len(stays) else [first_kwh]
        for amount in sorted({0.0} | {kwh * (1 + hour) for kwh in own for hour in range(legs[at][0])}, reverse=True):
            after = round(level + amount - legs[at][1], 9)
            low, high = min(lowest, after), max(highest, round(level + amount, 9))
            if high - low <= usable_kwh + TOLERANCE_KWH and fits(at + 1, after, low, high, first_kwh):
                return True
        return False

    return any(fits(0, 0.0, 0.0, 0.0, kwh) for kwh in rates[0] or [0.0])
