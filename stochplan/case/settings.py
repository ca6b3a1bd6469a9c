"""Settings from the command line. This imports next to nothing, since it is read before the ranks start."""

import tomllib
from collections.abc import Iterable
from typing import Any


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` texts as overrides."""
    overrides = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or not key.strip():
            from stochplan.errors import InputError

            raise InputError(f"--set {setting}: write it as KEY=VALUE, such as solve.gap=0.01.")
        overrides[key.strip()] = parse_value(value)
    return overrides


def parse_value(text: str) -> Any:
    """A TOML value; `none` for None; anything else as text."""
    if text.strip().lower() == "none":
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
