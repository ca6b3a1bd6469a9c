"""The whole case."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from stochplan.case.assets import Protection, Pv, Stations, Wind
from stochplan.case.base import Name, Series, Table
from stochplan.case.economics import Economics, Energy, Future, Growth, Risk
from stochplan.case.fleet import Fleet
from stochplan.case.given import Given
from stochplan.case.grid import GridTable
from stochplan.case.highway import Highway
from stochplan.case.hours import Generation, Load, Time, Weather
from stochplan.case.method import AcCheck, Scenarios, Solve
from stochplan.case.pooled import Pooled
from stochplan.case.remedies import Capacitors, Regulators, Reinforcement, Substation, TapChangers
from stochplan.case.storage import Storage
from stochplan.case.urban import Urban
from stochplan.errors import InputError

CASE_FORMAT = 2


def _pooled_by_default(value: Any) -> Any:
    return {"model": "pooled", **value} if isinstance(value, dict) else value


Ev = Annotated[Pooled | Fleet | Highway | Urban, Field(discriminator="model"), BeforeValidator(_pooled_by_default)]


class Case(Table):
    """Everything that defines a study. Get one from `load_case`."""

    format: Annotated[Literal[1, 2], AfterValidator(lambda _: CASE_FORMAT)]
    """The version of this file format, 1 or 2. Both have the same keys and defaults. Only a run's own
    `case.resolved.toml` of format 1 keeps the defaults of its time."""
    name: str = "case"
    """The title of the report; by default the file's name."""
    seed: int = Field(0, ge=0, lt=2**32)
    """The seed of every random draw."""
    currency: str = "USD"
    """The label of all costs."""
    grid: GridTable
    time: Time = Time()
    load: Load = Load()
    generation: Generation = Generation()
    weather: Weather | None = None
    energy: Energy = Energy()
    economics: Economics = Economics()
    ev: Ev | None = None
    stations: Stations | None = None
    pv: Pv | None = None
    wind: Wind | None = None
    storage: Storage | None = None
    protection: Protection | None = None
    reinforcement: Reinforcement | None = None
    tap_changers: TapChangers | None = None
    regulators: Regulators | None = None
    capacitors: Capacitors | None = None
    substation: Substation | None = None
    given: Given = Given()
    futures: dict[Name, Future] = {}
    growth: Growth | None = None
    risk: Risk = Risk()
    scenarios: Scenarios = Scenarios()
    solve: Solve = Solve()
    ac: AcCheck = AcCheck()

    @property
    def all_futures(self) -> dict[str, Future]:
        """Those that are listed or drawn."""
        years = self.economics.years_per_period
        return self.growth.futures(years, bool(self.ev), self.seed) if self.growth else self.futures

    @property
    def has_true_cones(self) -> bool:
        """HiGHS approximates the cones of `socp`, and other solvers take them as they are."""
        return self.grid.power_flow == "socp" and self.solve.solver != "highs"

    @property
    def files(self) -> list[Path]:
        """The files that the case points to."""
        return list(dict.fromkeys(value for value in self.walk() if isinstance(value, Path)))

    @model_validator(mode="before")
    @classmethod
    def _days_for_smart_charging(cls, values: Any) -> Any:
        ev, scenarios = (values.get(key, {}) if isinstance(values, dict) else None for key in ("ev", "scenarios"))
        if isinstance(ev, dict) and ev.get("charging") == "smart" and isinstance(scenarios, dict):
            return values | {"scenarios": {"length_hours": 24} | scenarios}
        return values

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        if problems := [*self._period_problems(), *self._missing_tables(), *self._growth_problems()] or [
            *self._risk_problems()
        ]:
            raise ValueError("\n".join(problems))
        return self

    def _period_problems(self) -> Iterator[str]:
        lists = {
            "load.scale_by_period": self.load.scale_by_period,
            "ev.scale_by_period": self.ev and self.ev.scale_by_period,
            "energy.co2_cap_t_per_year": self.energy.co2_cap_t_per_year,
        }
        for name, future in self.futures.items():
            lists[f"futures.{name}.ev_scale_by_period"] = future.ev_scale_by_period
            lists[f"futures.{name}.load_scale_by_period"] = future.load_scale_by_period
        for place, table in (
            {"economics": self.economics} | {f"futures.{k}": v for k, v in self.futures.items()}
        ).items():
            lists |= {f"{place}.price_scale_by_period.{key}": each for key, each in table.price_scale_by_period.items()}
        periods = self.economics.periods
        for key, values in lists.items():
            if values and len(values) not in (1, periods):
                yield f"{key}: has {len(values)} values. Give one, or one for each of the {periods} periods"
        total = sum(future.probability for future in self.futures.values())
        if self.futures and abs(total - 1) > 1e-6:
            yield f"futures: the probabilities add up to {total:g}. Make them add up to 1"

    def _missing_tables(self) -> Iterator[str]:
        is_all_at_home = isinstance(self.ev, Pooled) and not self.ev.station_share
        if self.ev and not (self.stations or is_all_at_home):
            at_home = ", or ev.home.share = 1 if all cars charge at home" * isinstance(self.ev, Pooled)
            yield f"ev: needs a [stations] table with the chargers that could serve it{at_home}"
        if self.stations and is_all_at_home:
            yield "stations: would serve nobody, since ev.home.share is 1. Lower that, or remove the table"
        if isinstance(self.ev, Pooled) and self.ev.charging == "smart" and self.scenarios.length_hours % 24:
            yield "ev.charging: 'smart' shifts within whole days. Set scenarios.length_hours to a multiple of 24"
        if self.stations and not self.ev:
            yield "stations: needs an [ev] table with the demand to serve"
        if self.substation and not self.stations:
            for key in self.substation.changed("surplus_kva", "rule", "per", "surplus_kva_at"):
                yield f"substation.{key}: is about chargers, and needs a [stations] table. Add one, or remove the key"
        for key, table in (("tap_changers", self.tap_changers), ("regulators", self.regulators)):
            if table and table.set_point_pu and self.grid.taps == "dispatched":
                yield f"{key}.set_point_pu: would have no effect with grid.taps = 'dispatched'. Remove it"
        if not self.weather and any(isinstance(value, Series) and value.weather for value in self.walk()):
            yield "weather: PV and wind output come from it. Add [weather], or give each a profile"

    def _growth_problems(self) -> Iterator[str]:
        if self.economics.adaptive and isinstance(self.ev, Fleet):
            yield "economics.adaptive: a fleet's schedules need one plan for all futures. Remove it"
        if not self.growth:
            return
        if self.futures:
            yield "growth: draws the futures, and [futures] lists them. Keep one of the two"
        if len(self.growth.branching) != self.economics.periods:
            yield f"growth.branching: needs one value for each of the {self.economics.periods} periods"
        for key in self.growth.changed("ev_ceiling", "ev_midpoint_year", "ev_rise_years") if not self.ev else ():
            yield f"growth.{key}: would have no effect without an [ev] table. Remove it"
        try:
            _ = self.all_futures
        except InputError as error:
            yield f"growth.{str(error).removesuffix('.')}"

    def _risk_problems(self) -> Iterator[str]:
        if not self.risk.weight:
            return
        hours = {"hour": 1, "day": 24}.get(self.risk.outcome)
        if hours and self.scenarios.length_hours != hours:
            yield f"risk.outcome: '{self.risk.outcome}' needs scenarios.length_hours = {hours}"
        if self.risk.outcome == "future" and len(self.all_futures) < 2:
            yield "risk.outcome: 'future' needs two or more [futures.NAME] tables"
        if self.energy.co2_cap_t_per_year:
            yield "risk: cannot be combined with a CO2 cap. Use energy.co2_cost_per_t in its place"
