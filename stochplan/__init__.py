"""Two-stage stochastic planning of EV charging, renewables and grid upgrades."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stochplan.case.schema import Case
    from stochplan.errors import InputError
    from stochplan.jobs.api import alternatives, evaluate, plan
    from stochplan.jobs.running.loading import load_case
    from stochplan.report.result import Result, load_result
    from stochplan.report.text.alternatives import Alternatives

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
    "Alternatives": "report.text.alternatives",
    "Case": "case.schema",
    "InputError": "errors",
    "Result": "report.result",
    "alternatives": "jobs.api",
    "evaluate": "jobs.api",
    "load_case": "jobs.running.loading",
    "load_result": "report.result",
    "plan": "jobs.api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'stochplan' has no attribute '{name}'")
    return getattr(import_module(f"stochplan.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
