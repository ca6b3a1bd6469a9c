"""Two-stage stochastic planning of EV charging, renewables and grid upgrades."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stochplan.case.schema import Case
    from stochplan.errors import InputError
    from stochplan.report.alternatives import Alternatives
    from stochplan.report.result import Result, load_result
    from stochplan.run.api import alternatives, evaluate, plan
    from stochplan.run.loading import load_case

__all__ = [
    "Alternatives",
    "Case",
    "InputError",
    "Result",
    "alternatives",
    "evaluate",
    "load_case",
    "load_result",
    "plan",
]

# Each is imported on first use, so that the command starts its ranks without delay.
_MODULES = {
    "Alternatives": "report.alternatives",
    "Case": "case.schema",
    "InputError": "errors",
    "Result": "report.result",
    "alternatives": "run.api",
    "evaluate": "run.api",
    "load_case": "run.loading",
    "load_result": "report.result",
    "plan": "run.api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'stochplan' has no attribute '{name}'")
    return getattr(import_module(f"stochplan.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
