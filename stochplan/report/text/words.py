"""Names and numbers as a reader sees them."""

from typing import Any

import pandas as pd

from scenario_gen.words import counted

WORDS = {"co2": "CO₂", "ev": "EV", "pv": "PV", "ac": "AC", "kwh": "kWh", "kw": "kW", "a": "A"}
UNKNOWN = "\N{EN DASH}"


def label(name: str) -> str:
    return " ".join(WORDS.get(word, word) for word in name.split("_"))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def number(value: Any, style: str = ",.0f") -> str:
    if isinstance(value, str):
        return value
    return format(value, style) if isinstance(value, int | float) and pd.notna(value) else UNKNOWN


def count_of(count: Any, noun: str) -> str:
    return counted(count, noun) if isinstance(count, int) else f"{number(count)} {noun}s"


def amount(value: float | None, is_estimate: bool = False) -> str:
    """Whole, unless that would read as 0 and is more than a solver's tolerance. An estimate keeps three digits."""
    if value is not None and is_estimate:
        value = float(f"{value:.3g}")
    return number(value, ".2g" if value and 1e-3 <= abs(value) < 1 else "z,.0f")


def percent(share: float | None) -> str:
    """With two digits or more, so that a small share does not read as 0."""
    if share is None:
        return UNKNOWN
    if 0 < share < 1e-5:
        return "under 0.001%"
    return f"{100 * share:,.0f}%" if abs(share) >= 0.0995 else f"{100 * share:.2g}%"
