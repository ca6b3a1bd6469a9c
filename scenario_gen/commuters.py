"""Cars with their parking stays and trips: sampled commuters, or a user's table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from scenario_gen.errors import InputError
from scenario_gen.reading.tables import Table, read_table

HOURS_PER_DAY = 24
NIGHT_ENDS_H = 4
STAY_COLUMNS = ("car", "bus", "arrive_h", "depart_h", "trip_kwh", "battery_kwh")
Range = tuple[float, float]


@dataclass(frozen=True)
class Stay:
    """Whole hours parked at a bus. A stay that runs past the end of the horizon goes on at its start."""

    bus: str
    start_h: int
    hours: int
    trip_kwh: float
    """What the trip that follows takes from the battery."""
    summer_shift_h: int = 0
    """How far the wall clock is ahead of `start_h`."""

    @property
    def end_h(self) -> int:
        return self.start_h + self.hours

    @property
    def is_overnight(self) -> bool:
        arrive_h = (self.start_h + self.summer_shift_h) % HOURS_PER_DAY
        return arrive_h < NIGHT_ENDS_H or arrive_h + self.hours > HOURS_PER_DAY

    def on_wall_clock(self, horizon_h: int) -> tuple[int, int]:
        """The hours of arrival and departure, as a table of stays gives them."""
        arrive_h = (self.start_h + self.summer_shift_h) % horizon_h
        return arrive_h, arrive_h + self.hours


@dataclass(frozen=True)
class Car:
    name: str
    battery_kwh: float
    stays: tuple[Stay, ...]
    """In order of arrival. The last one's trip leads to the first."""

    def repeated(self, span_h: int, times: int) -> "Car":
        stays = (replace(stay, start_h=stay.start_h + turn * span_h) for turn in range(times) for stay in self.stays)
        return replace(self, stays=tuple(stays))

    def in_standard_time(self, summer_shift_h: int, horizon_h: int) -> "Car":
        """The car whose times were given on a wall clock that is so many hours ahead."""
        stays = (
            replace(stay, start_h=(stay.start_h - summer_shift_h) % horizon_h, summer_shift_h=summer_shift_h)
            for stay in self.stays
        )
        return replace(self, stays=tuple(sorted(stays, key=lambda stay: stay.start_h)))


def sample_commuters(
    cars: int,
    *,
    seed: int | Sequence[int],
    homes: Mapping[str, float],
    workplaces: Mapping[str, float],
    leave_home_h: Range = (5, 8),
    reach_work_h: Range = (8, 11),
    leave_work_h: Range = (14, 18),
    reach_home_h: Range = (17, 21),
    daily_kwh: float = 17.1,
    daily_kwh_deviation: float = 4.0,
    battery_kwh: Sequence[float] = (60.0,),
) -> list[Car]:
    """One day of cars that drive from home to work and back.

    Buses are drawn by their weights, times uniformly, and batteries with equal chances. The daily energy is
    normal, cut off at 0 and at three deviations, and is spent evenly over the hours on the road. The default
    times are from Mukherjee and Sossan's first paper, and the energy and battery from their second.
    """
    rng = np.random.default_rng(seed)

    def buses(weights: Mapping[str, float]) -> list[str]:
        shares = np.array(list(weights.values()), dtype=float)
        return list(rng.choice(list(weights), cars, p=shares / shares.sum()).tolist())

    home, work = buses(homes), buses(workplaces)
    # Rounding at random keeps the mean of a range, also of one that is narrower than an hour.
    times = np.array(
        [
            np.floor(rng.uniform(*span, cars) + rng.random(cars))
            for span in (leave_home_h, reach_work_h, leave_work_h, reach_home_h)
        ],
        dtype=int,
    )
    for event in range(1, 4):
        times[event] = np.maximum(times[event], times[event - 1] + 1)
    if (times[3] - times[0] >= HOURS_PER_DAY).any():
        raise InputError("Some commuters reach home only after they must leave again. Shorten their day.")
    energy = np.maximum(daily_kwh + daily_kwh_deviation * np.clip(rng.standard_normal(cars), -3, 3), 0.0)
    battery = rng.choice(np.array(battery_kwh, dtype=float), cars)
    fleet = []
    for at, (leaves, arrives, returns, is_home) in enumerate(times.T.tolist()):
        outward_kwh = float(energy[at]) * (arrives - leaves) / (arrives - leaves + is_home - returns)
        day = Stay(work[at], arrives % HOURS_PER_DAY, returns - arrives, float(energy[at]) - outward_kwh)
        night = Stay(home[at], is_home % HOURS_PER_DAY, leaves + HOURS_PER_DAY - is_home, outward_kwh)
        fleet.append(Car(str(at + 1), float(battery[at]), tuple(sorted((day, night), key=lambda stay: stay.start_h))))
    return fleet


def read_stays(path: Path, span_h: int) -> list[list[Car]]:
    """The fleets in a table of stays: one, or one for each value of its `scenario` column.

    Times are hours from the start of a span that repeats, and only whole hours of a stay count.
    """
    table = read_table(path, STAY_COLUMNS)
    if not len(table):
        raise InputError(f"{path}: has no stays. Add a row for each time that a car parks.")
    numbers = np.array([table.numbers(name) for name in STAY_COLUMNS[2:]]).T
    scenarios = table.text("scenario") if table.has("scenario") else [""] * len(table)
    rows: dict[str, dict[str, list[int]]] = {}
    problems = []
    for row, (scenario, car) in enumerate(zip(scenarios, table.text("car"), strict=True)):
        rows.setdefault(scenario, {}).setdefault(car, []).append(row)
        arrive_h, depart_h, trip_kwh, battery_kwh = numbers[row]
        if depart_h < arrive_h:
            numbers[row, 1] = depart_h = depart_h + span_h
        if not (0 <= arrive_h < span_h and arrive_h < depart_h <= arrive_h + span_h):
            problems.append(
                f"{table.place(row)}: car {car} must arrive at 0 or later but before hour {span_h}, and stay for "
                f"more than 0 and at most {span_h} hours. Correct arrive_h or depart_h."
            )
        if trip_kwh < 0 or battery_kwh <= 0:
            problems.append(f"{table.place(row)}: trip_kwh must be 0 or more, and battery_kwh above 0.")
    if problems:
        raise InputError(*problems)
    buses = table.text("bus")
    return [[_car(table, name, own, buses, numbers, span_h) for name, own in cars.items()] for cars in rows.values()]


def _car(table: Table, name: str, rows: list[int], buses: list[str], numbers: np.ndarray, span_h: int) -> Car:
    rows = sorted(rows, key=lambda row: numbers[row, 0])
    arrive_h, depart_h, trip_kwh, battery_kwh = numbers[rows].T
    for at in np.flatnonzero(depart_h > np.append(arrive_h[1:], arrive_h[0] + span_h) + 1e-9):
        raise InputError(f"{table.place(rows[at])}: car {name} is still here when its next stay begins. Shorten one.")
    for at in np.flatnonzero(battery_kwh != battery_kwh[0]):
        raise InputError(f"{table.place(rows[at])}: car {name} has another battery_kwh elsewhere. Give it one.")
    start, end = np.ceil(arrive_h - 1e-9).astype(int), np.floor(depart_h + 1e-9).astype(int)
    kept = np.flatnonzero(end > start)
    if not len(kept):
        raise InputError(f"{table.place(rows[0])}: car {name} never parks for a whole hour. Add a longer stay.")
    # A stop without a whole hour is part of the trip round it.
    trips = np.add.reduceat(np.roll(trip_kwh, -kept[0]), kept - kept[0])
    stays = [
        Stay(buses[rows[at]], int(start[at] % span_h), int(end[at] - start[at]), float(kwh))
        for at, kwh in zip(kept, trips, strict=True)
    ]
    return Car(name, float(battery_kwh[0]), tuple(sorted(stays, key=lambda stay: stay.start_h)))
