"""pandapower's standard lines and transformers."""

from functools import cache
from typing import Any


@cache
def standard_types() -> dict[str, dict[str, Any]]:
    """By kind, such as `line` or `trafo`, and then by name."""
    from pandapower.std_types import basic_std_types

    return dict(basic_std_types())
