"""The building blocks of every table in a case."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, ValidationInfo, model_validator

from stochplan.case.asset_kind import AssetKind
from stochplan.case.held import HeldFile
from stochplan.errors import suggest

EXAMPLES = Path(__file__).parent.parent / "examples"
SERIES_SOURCES = ("value", "daily", "weather", "file")

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
PowerFactor = Annotated[float, Field(gt=0, le=1)]
Count = Annotated[int, Field(ge=0)]
Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
ByPeriod = Annotated[
    tuple[NonNegative, ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    Field(min_length=1),
]


def find_file(value: Any, info: ValidationInfo) -> Path:
    """An existing path: beside the case file, or bundled (`example:NAME`, `pvlib:NAME`)."""
    if isinstance(value, HeldFile) and value.folder:
        return value
    if not isinstance(value, str | Path) or not str(value).strip():
        raise ValueError("should be a path, in quotes")
    text = str(value).strip().replace("\\", "/")
    scheme, _, name = text.partition(":")
    if scheme == "example":
        path = EXAMPLES / name
    elif scheme == "pvlib" and (package := find_spec("pvlib")) and package.origin:
        path = Path(package.origin).parent / "data" / name
    else:
        path = (info.context or {}).get("folder", Path()) / Path(text).expanduser()
    if not path.exists():
        nearby = (each.name for each in path.parent.iterdir()) if path.parent.is_dir() else ()
        raise ValueError(f"there is no file {path}. {suggest(path.name, nearby)}")
    return path.resolve()


File = Annotated[Path, BeforeValidator(find_file)]
# A site inherits what it does not set, so its defaults must not be written out.
OnlyWhatIsSet = PlainSerializer(lambda at: {name: site.model_dump(exclude_unset=True) for name, site in at.items()})


class Table(BaseModel):
    """A table of the case file: frozen, and without unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)
    asset_kinds: ClassVar[tuple[AssetKind, ...]] = ()
    """The kinds of row that this table adds to a plan."""

    @model_validator(mode="before")
    @classmethod
    def _no_truth_as_number(cls, values: Any) -> Any:
        for key, value in values.items() if isinstance(values, dict) else ():
            field = cls.model_fields.get(key)
            if field and isinstance(value, bool) and bool not in (field.annotation, *get_args(field.annotation)):
                raise ValueError(f"{key}: cannot be true or false")
        return values

    def changed(self, *keys: str) -> list[str]:
        """Those of `keys` that differ from their default."""
        fields = type(self).model_fields
        return [key for key in keys if getattr(self, key) != fields[key].get_default(call_default_factory=True)]

    def refuse_unused(self, keys: tuple[str, ...], when: str) -> None:
        """Refuse settings that would have no effect."""
        if unused := self.changed(*keys):
            raise ValueError(f"{', '.join(unused)} would have no effect {when}. Remove it")

    def walk(self) -> Iterator[Any]:
        """Every value in this table and those below it."""
        pending = [value for _, value in self]
        while pending:
            value = pending.pop(0)
            yield value
            if isinstance(value, Table):
                pending += [inner for _, inner in value]
            elif isinstance(value, dict | tuple):
                pending += value.values() if isinstance(value, dict) else value


class DatedFile(Table):
    """How to read a table with dates, where the file leaves it open."""

    timezone: str | None = None
    """The zone of stamps that name none, such as `Europe/Paris` or `UTC`."""
    sheet: Name | None = None
    """The sheet of a workbook; needed when several hold data."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark; needed when every number is like `1,234`."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year; needed when every date is like `01/02/2024`."""
    encoding: str | None = None
    """A legacy code page other than Windows-1252, such as `cp1250`."""


class SeriesFile(DatedFile):
    """The same for a table with a row for each step of time."""

    where: dict[str, Name] = {}
    """Keep only the rows with these values, for files in long format."""
    time_column: str | None = None
    """The column of stamps; by default the first that holds dates."""
    stamps: Literal["start", "end"] | None = None
    """Which end of its step a stamp marks. The default is the start, unless the file says otherwise."""
    clock: Literal["wall", "standard"] | None = None
    """Whether the stamps follow summer time. By default they do, unless the days of a clock change have 24 hours."""
    fill_gaps: Literal["interpolate", "previous_day", "zero"] | None = None
    """How to fill missing values. Without it they are refused."""


class Series(SeriesFile):
    """A value for every hour. Short forms: a number, a list of 24, a path, `weather:pv` or `weather:wind`."""

    value: float | None = None
    """The same in every hour."""
    daily: tuple[float, ...] | None = Field(None, min_length=24, max_length=24)
    """One value for each hour of the day."""
    weather: Literal["pv", "wind"] | None = None
    """Output per unit of rated power, from the `weather` table."""
    file: File | None = None
    """A CSV or xlsx file with a time column."""
    column: Name | None = None
    """The file's column; needed when it has several with numbers."""
    meter_readings: bool | None = None
    """Whether the values are a running total of energy. By default, those that keep rising are."""
    normalise: bool = False
    """Divide by the largest hourly value of the whole file or list, whichever hours the study has."""
    scale: float = 1.0
    """A factor applied last, such as 0.001 for prices per MWh."""

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, value: Any) -> Any:
        return cls.long_form(value)

    @staticmethod
    def long_form(value: Any) -> Any:
        """The table that a short form stands for."""
        if isinstance(value, str):
            return {"weather": value[8:]} if value.startswith("weather:") else {"file": value}
        if isinstance(value, list | tuple):
            return {"daily": value}
        return {"value": value} if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(self.changed(*SERIES_SOURCES)) != 1:
            raise ValueError("give exactly one of value, daily, weather and file")
        if self.file is None:
            self.refuse_unused(tuple(self.reading_options), "without a file")
        return self

    @property
    def reading_options(self) -> dict[str, Any]:
        """The keys that go to the file reader."""
        own = (*SERIES_SOURCES, "normalise", "scale")
        return {key: value for key, value in self if key not in own}


class Sites(Table):
    """Candidate buses. Short forms: a list of buses, a path, or `"all"`. No rule picks a source bus."""

    buses: tuple[Name, ...] | None = Field(None, min_length=1)
    """These buses, by name or id."""
    file: File | None = None
    """A table with a `bus` column, and any keys that the asset allows per site."""
    voltage_kv: Positive | None = None
    """Rule: only the buses of this voltage level."""
    with_load: bool = False
    """Rule: only buses that have load."""
    every: int = Field(1, ge=1)
    """Rule: of the buses left, keep every n-th, in their order along the feeders."""

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {} if value == "all" else {"file": value}
        return {"buses": value} if isinstance(value, list | tuple) else value

    @model_validator(mode="after")
    def _list_or_rule(self) -> Self:
        if self.buses and self.file:
            raise ValueError("give buses or a file, not both")
        if self.buses or self.file:
            self.refuse_unused(("voltage_kv", "with_load", "every"), "beside a list of buses")
        return self
