"""The fleet of each scenario, placed on the grid and checked."""

from dataclasses import dataclass, replace

import numpy as np

from scenario_gen.commuters import HOURS_PER_DAY, NIGHT_ENDS_H, Car, Stay, read_stays, sample_commuters
from scenario_gen.wall_clock import summer_shift_h
from stochplan.case.fleet import COMMUTE, Fleet
from stochplan.errors import InputError
from stochplan.model.components.assets.stations import given_chargers, station_sites, station_table
from stochplan.model.components.demand.fleet.battery import TOLERANCE_KWH
from stochplan.model.components.demand.fleet.cars import Cars, Rules
from stochplan.model.components.demand.fleet.needs import is_plainly_servable, why_unservable
from stochplan.model.core.builder import Builder

MOST_NAMED = 10
MOST_CAR_HOURS = 20_000_000
GOLDEN_SHARE = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Fleets:
    """The cars of all samples, at the largest size that the fleet reaches. Stays name their bus as the grid does."""

    listed: list[Car]
    cars: Cars
    sample: np.ndarray
    is_present: np.ndarray
    """Slices by cars."""
    site: np.ndarray
    """Cars by stays: the number of the station site, or -1."""
    start_h: np.ndarray
    """Cars by stays."""
    most_parked: np.ndarray
    """By site: the most cars that are there at once, in any sample."""


def load_fleets(model: Builder, table: Fleet) -> Fleets:
    """Raises an InputError that names the cars which no chargers could serve."""
    steps, growth, sites = model.operation.size, model.horizon.growth["ev"], station_sites(model)
    by_sample = _cars_by_sample(model, table, float(growth.max()))
    listed = [car for cars, _ in by_sample for car in cars]
    sample = np.repeat(np.arange(len(by_sample)), [len(cars) for cars, _ in by_sample])
    is_present = np.hstack([needed_growth <= growth[:, None] + 1e-9 for _, needed_growth in by_sample])
    stays, numbers = [_from_horizon_start(car, steps) for car in listed], {s.name: at for at, s in enumerate(sites)}
    values = np.zeros((len(listed), max(map(len, stays)), 5))
    for at, own in enumerate(stays):
        values[at, : len(own)] = [
            (numbers.get(stay.bus, -1) + 1, stay.start_h, stay.hours, stay.trip_kwh, stay.is_overnight) for stay in own
        ]
    site, start_h, hours = (values[:, :, at].astype(int) for at in range(3))
    types, site = station_table(model).chargers, site - 1
    hour_kwh = np.array([each.rating_kw for each in types.values()]) * table.efficiency
    usable_kwh = np.array([car.battery_kwh for car in listed]) * (table.max_soc - table.min_soc)
    on_offer = [
        [
            bool(each.max_per_site and s.terms.max_chargers) or given_chargers(model, s.name)[name][1] > 0
            for name, each in types.items()
        ]
        for s in sites
    ]
    at_stay = np.array([*on_offer, [False] * len(types)])[site].swapaxes(1, 2)
    fits = (hour_kwh <= usable_kwh[:, None] + TOLERANCE_KWH) | (not table.whole_hours)
    cars = Cars(
        Rules(hour_kwh, table.ports == "multi", table.power == "modulated", table.whole_hours),
        int(hours.max()),
        usable_kwh,
        values[:, :, 3],
        hours,
        (values[:, :, 4] == 0) & (table.drivers == "cooperative"),
        at_stay & fits[:, :, None],
        np.where(start_h[:, 0] + hours[:, 0] > steps, steps - start_h[:, 0], 0),
    )
    problems, open_sites = [], {s.name for s, offer in zip(sites, on_offer, strict=True) if any(offer)}
    named = set[str]()
    for at in np.flatnonzero(~is_plainly_servable(cars)).tolist():
        if listed[at].name.rpartition("+")[0] in named:  # a copy has the same fault
            continue
        if reason := why_unservable(cars[np.array([at])], stays[at], steps, open_sites):
            named.add(listed[at].name)
            where = f" of scenario {sample[at] + 1}" if len(by_sample) > 1 else ""
            problems.append(f"{table.stays or 'ev'}: car {listed[at].name}{where} cannot be served: {reason}")
    if problems:
        more = [f"{len(problems) - MOST_NAMED} more cars cannot be served."] if len(problems) > MOST_NAMED else []
        raise InputError(*problems[:MOST_NAMED], *more)
    for at in np.flatnonzero(at_stay.any(axis=(0, 2)) & ~cars.is_offered.any(axis=(0, 2))).tolist():
        model.inputs.warn(
            f"stations.chargers.{list(types)[at]}: no car can use it, since one hour's {hour_kwh[at]:.1f} kWh would "
            "overfill every battery. Set ev.whole_hours = false to allow less."
        )
    parked = np.zeros((len(by_sample), len(sites) + 1, steps))
    car, stay, hour = np.nonzero(np.arange(cars.longest_h) < hours[:, :, None])
    np.add.at(parked, (sample[car], site[car, stay], (start_h[car, stay] + hour) % steps), 1)
    return Fleets(listed, cars, sample, is_present, site, start_h, parked.max(axis=(0, 2))[:-1])


def _from_horizon_start(car: Car, horizon_h: int) -> tuple[Stay, ...]:
    """The stays, with one that goes past the end of the horizon in front."""
    return (car.stays[-1], *car.stays[:-1]) if car.stays[-1].end_h > horizon_h else car.stays


def _cars_by_sample(model: Builder, table: Fleet, growth: float) -> list[tuple[list[Car], np.ndarray]]:
    """The cars of each sample, and the factor on the fleet from which each is there."""
    steps, hours = model.operation.size, len(model.inputs.hours)
    span_h = (table.stays_span_hours or steps) if table.stays else HOURS_PER_DAY
    if steps % HOURS_PER_DAY or steps % span_h:
        raise InputError(
            f"scenarios.length_hours: is {steps}, but a fleet needs whole days, and whole spans of its stays. "
            f"Set it to a multiple of {span_h if span_h % HOURS_PER_DAY == 0 else HOURS_PER_DAY}."
        )
    samples = hours // steps
    read = read_stays(table.stays, span_h) if table.stays else []
    count, slices = round((table.cars or max(map(len, read))) * growth), len(model.horizon.period)
    if count * hours * slices > MOST_CAR_HOURS:
        raise InputError(
            f"time.hours: {hours} hours of {count} cars, in each period and future, are more than "
            f"{MOST_CAR_HOURS:,} hourly decisions. "
            f"Set it to a few scenarios of {steps} hours; they stand for the whole year."
        )
    if len(read) not in (0, 1, samples):
        raise InputError(
            f"{table.stays}: has {len(read)} scenarios, but the case has {samples}. "
            f"Set time.hours = {len(read) * steps}."
        )
    for key in ("homes", "workplaces"):
        for bus in getattr(table, key):
            model.grid.bus_index(bus, f"ev.{key}")
    if read:
        fleets = [_copied(cars, growth) for cars in read] * (samples // len(read))
    else:
        fleets = [_drawn(table, model.case.seed, sample, growth) for sample in range(samples)]
    names: dict[str, str] = {}

    def on_horizon(car: Car, shift_h: int) -> Car:
        car = _placed(model, table, car, names).repeated(span_h, steps // span_h)
        return car.in_standard_time(shift_h, steps) if shift_h else car

    return [
        ([on_horizon(car, shift_h) for car in cars], needed)
        for (cars, needed), shift_h in zip(fleets, _summer_shifts_h(model), strict=True)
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


def _drawn(table: Fleet, seed: int, sample: int, growth: float) -> tuple[list[Car], np.ndarray]:
    """The cars that growth adds are drawn apart, so that the first ones stay the same."""
    assert table.cars
    keys = ("homes", "workplaces", *COMMUTE, "daily_kwh", "daily_kwh_deviation", "battery_kwh")
    cars, count = list[Car](), max(int(table.cars * growth + 0.5), 1)
    while len(cars) < count:
        own = (seed, sample, len(cars)) if cars else (seed, sample)
        drawn = sample_commuters(table.cars, seed=own, **{key: getattr(table, key) for key in keys})
        cars += [replace(car, name=str(len(cars) + at + 1)) for at, car in enumerate(drawn)]
    return cars[:count], (np.arange(count) + 0.5) / table.cars


def _copied(cars: list[Car], growth: float) -> tuple[list[Car], np.ndarray]:
    """A table grows by copies of its cars and shrinks by leaving some out, both spread evenly over its rows."""
    turn = (np.arange(len(cars)) * GOLDEN_SHARE % 1).argsort().argsort()
    needed = ((turn + 0.5) / len(cars) + np.arange(int(growth) + 1)[:, None]).ravel()
    kept = np.flatnonzero(needed <= max(growth, needed.min()) + 1e-9)
    copies = [(cars[at % len(cars)], at // len(cars)) for at in kept.tolist()]
    return [replace(car, name=f"{car.name}+{copy}") if copy else car for car, copy in copies], needed[kept]


def _placed(model: Builder, table: Fleet, car: Car, names: dict[str, str]) -> Car:
    for bus in {stay.bus for stay in car.stays} - set(names):
        names[bus] = model.grid.buses[model.grid.bus_index(bus, f"{table.stays or 'ev'}: car {car.name}")].name
    stays = (replace(stay, bus=names[stay.bus], trip_kwh=stay.trip_kwh * table.trip_scale) for stay in car.stays)
    return replace(car, stays=tuple(stays))
