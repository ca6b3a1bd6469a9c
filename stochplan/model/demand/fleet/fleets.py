"""The fleet of each scenario, placed on the grid and checked."""

from dataclasses import dataclass, replace

import numpy as np

from scenario_gen.commuters import HOURS_PER_DAY, NIGHT_ENDS_H, Car, read_stays, sample_commuters
from scenario_gen.wall_clock import summer_shift_h
from stochplan.case.fleet import COMMUTE, Fleet
from stochplan.errors import InputError
from stochplan.model.assets.stations import station_sites, station_table
from stochplan.model.builder import Builder
from stochplan.model.demand.fleet.journeys import Journey, why_unservable

MOST_NAMED = 10
MOST_CAR_HOURS = 3_000_000


@dataclass(frozen=True)
class Fleets:
    """Stays name their bus as the grid does."""

    cars: list[list[Car]]
    """By run."""
    journeys: list[list[Journey]]
    most_parked: dict[str, int]
    """By bus: the most cars that are there at once, in any run."""


def load_fleets(model: Builder, table: Fleet) -> Fleets:
    """Raises an InputError that names the cars which no chargers could serve."""
    steps, stations = model.operation.size, station_table(model)
    fleets = _cars_by_run(model, table)
    offer = tuple(
        (name, each.rating_kw * table.efficiency) for name, each in stations.chargers.items() if each.max_per_site
    )
    offers = {site.name: offer for site in station_sites(model) if site.terms.max_chargers}
    journeys: list[list[Journey]] = []
    known: dict[Journey, Journey] = {}
    reasons: dict[Journey, str | None] = {}
    problems, most_parked = [], {bus.name: 0 for bus in model.grid.buses}
    for run, cars in enumerate(fleets):
        journeys.append([])
        parked = {stay.bus: np.zeros(steps, dtype=int) for car in cars for stay in car.stays}
        for car in cars:
            usable_kwh = car.battery_kwh * (table.max_soc - table.min_soc)
            on_offer = tuple(offers.get(stay.bus, ()) for stay in car.stays)
            journey = Journey(car.stays, steps, usable_kwh, on_offer, table.power == "on_off")
            journeys[-1].append(known.setdefault(journey, journey))
            if journey not in reasons:
                reasons[journey] = why_unservable(car, journey)
            if reasons[journey]:
                where = f" of scenario {run + 1}" if len(fleets) > 1 else ""
                problems.append(f"{table.stays or 'ev'}: car {car.name}{where} cannot be served: {reasons[journey]}")
            for stay in car.stays:
                parked[stay.bus][np.arange(stay.start_h, stay.end_h) % steps] += 1
        for bus, counts in parked.items():
            most_parked[bus] = max(most_parked[bus], int(counts.max()))
    if problems:
        more = [f"{len(problems) - MOST_NAMED} more cars cannot be served."] if len(problems) > MOST_NAMED else []
        raise InputError(*problems[:MOST_NAMED], *more)
    usable = {name for journey in known for options in journey.options for name in options}
    for name, kwh in offer:
        if name not in usable and any(any(journey.on_offer) for journey in known):
            model.inputs.warn(
                f"stations.chargers.{name}: no car can use it, since one hour's {kwh:.1f} kWh would overfill every "
                "battery. Set ev.power = 'modulated' to allow less."
            )
    return Fleets(fleets, journeys, most_parked)


def _cars_by_run(model: Builder, table: Fleet) -> list[list[Car]]:
    steps, hours = model.operation.size, len(model.inputs.hours)
    span_h = (table.stays_span_hours or steps) if table.stays else HOURS_PER_DAY
    if steps % HOURS_PER_DAY or steps % span_h:
        raise InputError(
            f"scenarios.length_hours: is {steps}, but a fleet needs whole days, and whole spans of its stays. "
            f"Set it to a multiple of {span_h if span_h % HOURS_PER_DAY == 0 else HOURS_PER_DAY}."
        )
    runs = hours // steps
    read = read_stays(table.stays, span_h) if table.stays else []
    if (count := table.cars or max(map(len, read))) * hours > MOST_CAR_HOURS:
        raise InputError(
            f"time.hours: {hours} hours of {count} cars are more than {MOST_CAR_HOURS:,} hourly decisions. "
            f"Set it to a few scenarios of {steps} hours; they stand for the whole year."
        )
    if len(read) not in (0, 1, runs):
        raise InputError(
            f"{table.stays}: has {len(read)} scenarios, but the case has {runs}. Set time.hours = {len(read) * steps}."
        )
    for key in ("homes", "workplaces"):
        for bus in getattr(table, key):
            model.grid.bus_index(bus, f"ev.{key}")
    fleets = read * (runs // len(read)) if read else [_sample(table, model.case.seed, run) for run in range(runs)]
    return [
        [_placed(model, table, car).repeated(span_h, steps // span_h).in_standard_time(shift_h, steps) for car in cars]
        for cars, shift_h in zip(fleets, _summer_shifts_h(model), strict=True)
    ]


def _summer_shifts_h(model: Builder) -> list[int]:
    """How far the wall clock is ahead in each scenario. Its days form a cycle, so they share one clock."""
    inputs = model.inputs
    by_hour = summer_shift_h(inputs.hours, inputs.clock_rule).reshape(-1, model.operation.size).astype(int)
    shifts_h = np.median(by_hour, axis=1).astype(int)
    if ((by_hour != shifts_h[:, None]).sum(axis=1) > NIGHT_ENDS_H).any():
        inputs.warn(
            "ev: the clocks change within a scenario, and its cars keep the clock of most of its hours. "
            "Move time.start to avoid that."
        )
    return list(shifts_h.tolist())


def _sample(table: Fleet, seed: int, run: int) -> list[Car]:
    keys = ("homes", "workplaces", *COMMUTE, "daily_kwh", "daily_kwh_deviation", "battery_kwh")
    return sample_commuters(table.cars or 0, seed=(seed, run), **{key: getattr(table, key) for key in keys})


def _placed(model: Builder, table: Fleet, car: Car) -> Car:
    def own_name(bus: str) -> str:
        return model.grid.buses[model.grid.bus_index(bus, f"{table.stays or 'ev'}: car {car.name}")].name

    stays = (replace(stay, bus=own_name(stay.bus), trip_kwh=stay.trip_kwh * table.trip_scale) for stay in car.stays)
    return replace(car, stays=tuple(stays))
