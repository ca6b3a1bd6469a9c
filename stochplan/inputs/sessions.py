"""The charging sessions of pooled demand: simulated or drawn from a record, for each zone and for the homes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property

import numpy as np
import pandas as pd

from scenario_gen.charging import ChargingSessions
from scenario_gen.ev import WEEKDAY_ARRIVALS, WEEKEND_ARRIVALS, EvDemand, VehicleType, simulate_ev_demand
from scenario_gen.measured import Sessions, draw_sessions, drawn_demand_kw
from scenario_gen.reading.sessions import read_arrivals, read_sessions
from scenario_gen.words import counted
from stochplan.case.pooled import ArrivalShares, Pooled
from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.inputs.horizon import Horizon

HOMES = -1
# Assumed relative numbers of cars that plug in at home in each hour of the day.
HOME_ARRIVALS = (10, 4, 2, 1, 1, 1, 1, 3, 5, 7, 10, 14, 20, 26, 38, 66, 98, 100, 92, 88, 82, 68, 48, 26)
# More would take gigabytes, and minutes to queue.
MOST_SESSIONS = 10_000_000
# A simulated car charges about this often.
SESSIONS_PER_CAR_DAY = 0.6
# Keeps the streams of the homes and of the drivers' traits apart from those of the zones.
HOMES_STREAM, TRAITS_STREAM = 10_000, 10_001


@dataclass(frozen=True)
class DrawnSessions:
    """Those of some places at the highest growth. This can go to other ranks."""

    by_place: dict[int, ChargingSessions]
    calendar: pd.DatetimeIndex

    def at(self, place: int, growth: float) -> ChargingSessions:
        """Those within the study's hours. The column `is_smart` marks the ones that may be shifted."""
        drawn = self.by_place[place]
        thinned = ChargingSessions.wrapped(drawn.table[drawn.table["growth"] < growth], drawn.hours, drawn.timezone)
        return thinned if self.calendar.equals(drawn.hours) else thinned.window(self.calendar)


class StudySessions:
    """A *place* is a zone's number or `HOMES`. Sessions are drawn for the highest growth, and thinned for less."""

    def __init__(
        self,
        case: Case,
        calendar: pd.DatetimeIndex,
        zones: tuple[tzinfo | None, tzinfo | None],
        warn: Callable[[str], None],
    ) -> None:
        """`zones` are the study's time zone, and the one that has its summer time."""
        assert isinstance(case.ev, Pooled)
        self.table, self._seed, self._calendar, self._warn = case.ev, case.seed, calendar, warn
        self._zone, self._clock_rule = zones
        self._start = calendar[0].normalize()
        self._days = (calendar[-1].normalize() - self._start).days + 1
        self.highest_growth = max(float(Horizon.of(case).growth["ev"].max()), 1.0)
        shares = {name: zone.share for name, zone in self.table.zones.items()} or {"all": 1.0}
        self.zone_names = list(shares) if self.table.station_share else []
        self.shares = {at: shares[name] * self.table.station_share for at, name in enumerate(self.zone_names)}
        self.shares |= {HOMES: self.table.home.share} if self.table.home else {}
        self._simulated: dict[tuple[int, float], EvDemand] = {}
        self._drawn: dict[int, ChargingSessions] = {}

    def are_too_many(self, places: list[int]) -> bool:
        cars, share = self.table.cars, sum(self.shares[place] for place in places)
        per_day = self._per_day if cars is None else cars * SESSIONS_PER_CAR_DAY
        return per_day * share * self.highest_growth * self._days > MOST_SESSIONS

    def at(self, place: int, growth: float) -> ChargingSessions:
        return self._drawn_at([place]).at(place, growth)

    @property
    def in_zones(self) -> DrawnSessions:
        return self._drawn_at(range(len(self.zone_names)))

    def _drawn_at(self, places: Sequence[int]) -> DrawnSessions:
        self._drawn |= {place: self._draw(place) for place in places if place not in self._drawn}
        return DrawnSessions({place: self._drawn[place] for place in places}, self._calendar)

    def demand_kw(self, place: int, growth: float = 1.0) -> np.ndarray:
        """If every car charges at once at its own power. This keeps no session in memory."""
        if self.table.cars is None:
            demand_kw = drawn_demand_kw(self._measured, **self._drawing(place, growth))
        else:
            demand_kw = self._simulate(place, growth).demand_kw
        return demand_kw.loc[self._calendar].to_numpy()

    def state_of_charge(self, growth: float) -> pd.DataFrame:
        names = {place: "homes" if place == HOMES else self.zone_names[place] for place in self.shares}
        tables = {name: self._simulate(place, growth).soc for place, name in names.items()}
        return pd.concat(tables, names=["zone"]).reset_index()

    def crossing_shares(self) -> np.ndarray:
        """For each time of day, the share of the energy that belongs to sessions which could shift it across."""
        if self.are_too_many(list(self.shares)):
            raise InputError(
                f"ev.charging: 'smart' follows at most {MOST_SESSIONS:,} sessions. Use fewer cars, or fewer time.hours."
            )
        table = pd.concat([self.at(place, self.highest_growth).table for place in self.shares])
        stay_h = table["unplug_h"] - table["plug_in_h"]
        can_wait = table["is_smart"] & (stay_h > table["energy_kwh"] / table["power_kw"] + 1e-6)
        if not can_wait.any():
            cure = "Set ev.sessions.charger_kw" if self.table.sessions else "Give ev.vehicles a stay_h, or add ev.home"
            raise InputError(
                f"ev.charging: 'smart' has nothing to shift, as no car stays longer than it charges. {cure}."
            )
        crossing = [
            table["energy_kwh"] @ (can_wait & ((hour - table["plug_in_h"]) % 24 < stay_h)) for hour in range(24)
        ]
        return np.asarray(crossing / table["energy_kwh"].to_numpy().sum())

    def _draw(self, place: int) -> ChargingSessions:
        """Those that begin in the study's days, each with the growth from which it is there."""
        if self.table.cars is None:
            sessions = draw_sessions(self._measured, **self._drawing(place, self.highest_growth))
        else:
            sessions = self._simulate(place, self.highest_growth).sessions
        table = sessions.table[sessions.table["plug_in_h"] >= 0]
        growth, willing = np.random.default_rng((*self._stream(place), TRAITS_STREAM)).random((2, len(table)))
        growth = table.get("level", growth)  # a measured day grows evenly, and is itself at 1
        smart_share = self.table.smart_share * (self.table.charging == "smart")
        return replace(
            sessions, table=table.assign(growth=growth * self.highest_growth, is_smart=willing < smart_share)
        )

    def _stream(self, place: int) -> tuple[int, int]:
        return self._seed, HOMES_STREAM if place == HOMES else place

    def _drawing(self, place: int, growth: float) -> dict:
        """The places share each measured day out between them."""
        days = {"start": self._start, "days": self._days, "zone": self._clock_rule}
        ends, at = np.cumsum([0, *self.shares.values()]) / sum(self.shares.values()), list(self.shares).index(place)
        return {"per_day": self._per_day * growth, "seed": self._seed, "part": (ends[at], ends[at + 1]), **days}

    @property
    def _per_day(self) -> float:
        assert self.table.sessions
        return self.table.sessions.per_day or self._measured.mean_per_day

    @cached_property
    def _measured(self) -> Sessions:
        table = self.table.sessions
        assert table
        sessions = read_sessions(table.file, **table.model_dump(exclude={"file", "per_day"}), local_zone=self._zone)
        for warning in sessions.warnings:
            self._warn(warning)
        if gaps := int(np.count_nonzero(sessions.gap_days)):
            self._warn(
                f"{table.file.name}: has {counted(gaps, 'day')} without a session, taken as gaps in the record. "
                f"The others have {sessions.mean_per_day:.3g} sessions a day."
            )
        return sessions

    def _simulate(self, place: int, growth: float) -> EvDemand:
        if (place, growth) not in self._simulated:
            table = self.table
            totals = np.round(np.cumsum([0, *self.shares.values()]) * (table.cars or 0) * growth)
            self._simulated[place, growth] = simulate_ev_demand(
                int(np.diff(totals)[list(self.shares).index(place)]),
                seed=self._stream(place),
                start=self._start,
                days=self._days,
                daily_distance_km=table.daily_distance_km,
                reserve_soc=table.reserve_soc,
                efficiency=table.efficiency,
                timezone=self._clock_rule,
                **self._habits(place),
            )
        return self._simulated[place, growth]

    def _habits(self, place: int) -> dict:
        table, home = self.table, self.table.home
        vehicles = [VehicleType(**vehicle.model_dump()) for vehicle in table.vehicles.values()]
        if home and place == HOMES:
            stay: dict = {"stay_h": None, "departure_hour": home.departure_hour, "stay_spread_h": home.stay_spread_h}
            vehicles = [replace(each, charger_kw=min(each.charger_kw, home.charger_kw), **stay) for each in vehicles]
            weekday = weekend = home.arrivals or HOME_ARRIVALS
        else:
            weekday = _shares(table.weekday_arrivals_from) or table.weekday_arrivals or WEEKDAY_ARRIVALS
            weekend = _shares(table.weekend_arrivals_from) or table.weekend_arrivals or WEEKEND_ARRIVALS
        return {"vehicles": vehicles, "weekday_arrivals": weekday, "weekend_arrivals": weekend}


def _shares(table: ArrivalShares | None) -> tuple[float, ...]:
    return read_arrivals(table.file, table.column, table.sheet) if table else ()
