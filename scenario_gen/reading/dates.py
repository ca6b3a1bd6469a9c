"""One date or one time of day, parsed by dateutil with Babel's names of the months."""

import re
from datetime import date, datetime
from functools import cache, lru_cache
from math import nan

from dateutil import parser

LANGUAGES = ("en", "de", "de_AT", "fr", "es", "pt", "it", "nl")
OFFSETS_H: dict[str, float] = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1}
OFFSETS_H |= {"cet": 1, "mez": 1, "cest": 2, "mesz": 2}
OFFSETS_H |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
OFFSETS_H |= {"cdt": -5, "akst": -9, "akdt": -8, "hst": -10, "jst": 9, "awst": 8, "acst": 9.5, "acdt": 10.5}
OFFSETS_H |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
# Each of these is the name of several zones.
UNCLEAR_ZONES = ("cst", "ist", "ast")
FIRST_YEAR, LAST_YEAR = 1900, 2200
ORDERS = ("dmy", "mdy", "ymd")
# What dateutil would refuse or misread in a time of day, and what it is given instead.
RESPELLINGS = (
    (re.compile(r"([-+]\d\d:?\d\d) ?[(\[].*"), r"\1"),  # the zone's name after its offset, as JavaScript has it
    (re.compile(r"(GMT|UTC) ?(?=[-+]\d)"), ""),  # POSIX would put GMT+2 west of Greenwich
    (re.compile(r"[()]|UHR|(?<=:\d\d) ?H$|(?<=[APM])\.|\bDST$"), ""),  # ERCOT flags the repeated hour as DST
    (re.compile(r"^(\d\d?)\.(\d\d)\.(\d\d)"), r"\1:\2:\3"),
    (re.compile(r"^(\d\d?)\.(\d\d)"), r"\1:\2"),
    (re.compile(r"^(\d)(?!\d)"), r"0\1"),
)


class _Words(parser.parserinfo):
    """The months in several languages, and a century that does not depend on today's date."""

    def month(self, name: str) -> int | None:
        if (english := super().month(name)) or not name.isalpha():
            return english
        return _months().get(name[:4].lower()) or _months().get(name[:3].lower())

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified or year > 99 else year + (2000 if year < 70 else 1900)


DATE_PARSER = parser.parser(_Words())


@cache
def _months() -> dict[str, int]:
    """The number of each month by its first three letters, and by its first four, which tell juin from juillet."""
    from babel.dates import get_month_names

    names = [item for language in LANGUAGES for item in get_month_names("wide", locale=language).items()]
    months = {name[:letters].lower(): number for number, name in names for letters in (3, 4)}
    return months | {"mrz": 3, "mrt": 3, "aou": 8}


@lru_cache(maxsize=65536)
def parse_day(text: str, order: str) -> date | None:
    """The date with its parts in this order, if there is one. A month's name or a leading year overrules the order."""
    numbers = re.findall(r"\d+", text)
    order = "ymd" if len(numbers[0]) > 2 else order if len(numbers) == 3 else "dmy"
    try:
        day = DATE_PARSER.parse(text, datetime.min, dayfirst=order == "dmy", yearfirst=order == "ymd").date()
    except (ValueError, ArithmeticError):
        return None
    # To dateutil the order is only a wish: it reads 01/13/2024 in any.
    parts = {"d": day.day, "m": day.month, "y": day.year % 100}
    is_in_order = len(numbers) < 3 or [parts[each] for each in order] == [int(each) % 100 for each in numbers]
    return day if is_in_order and FIRST_YEAR <= day.year <= LAST_YEAR else None


@lru_cache(maxsize=131072)
def parse_clock(text: str) -> tuple[float, float]:
    """The seconds since midnight, up to 24:00, and those ahead of UTC. Each is NaN where the text gives none."""
    text = text.upper()
    for pattern, plain in RESPELLINGS:
        text = pattern.sub(plain, text)
    if not re.match(r"\d\d", text):
        return nan, nan
    zones: list[tuple[str | None, int | None]] = []
    try:
        # After a whole date, every number is part of the time.
        time = parser.parse(f"2000-01-01 {re.sub('^24', '00', text)}", tzinfos=lambda *zone: zones.append(zone))
    except (ValueError, ArithmeticError):
        return nan, nan
    seconds = (time - datetime(2000, 1, 1)).total_seconds() + 86400 * text.startswith("24")
    name, offset_s = (zones[0][0] or "").lower(), zones[0][1]
    if not 0 <= seconds <= 86400 or (name and (offset_s or name not in (*OFFSETS_H, *UNCLEAR_ZONES))):
        return nan, nan
    return seconds, OFFSETS_H.get(name, nan) * 3600 if offset_s is None else offset_s
