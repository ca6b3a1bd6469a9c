"""Equipment that is in exactly one of several states, and is replaced as a whole."""

from dataclasses import dataclass

import numpy as np

from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Operation


@dataclass(frozen=True)
class Steps:
    """Arrays of options by nodes. Option 0 is what exists; it can only be removed."""

    installed: np.ndarray
    removed: np.ndarray
    in_service: np.ndarray

    def chosen(self, operation: Operation) -> np.ndarray:
        """The option in service at each node."""
        return np.array([operation.planned(option) for option in self.in_service]).argmax(axis=0)


def add_steps(model: Builder, asset: str, location: str, options: list[str], **details: str) -> Steps:
    """`details` are further columns of the plan, such as its `bus`."""
    plan = model.plan
    new = (model.decide(asset, location, each, 1, integer=True, implied=False, **details) for each in options)
    installed = np.array([np.zeros(plan.size), *new])
    removed = np.array([plan.variable(0, 1) for _ in installed])
    in_service = model.in_service(installed - removed)
    in_service[0] += 1.0
    plan.at_most(removed, model.horizon.tree.before(in_service, np.eye(len(installed))[0]))
    rule = f"{asset} at {location}: more than one option in one period"
    plan.at_most(installed.sum(axis=0), removed.sum(axis=0), rule)
    plan.at_most(removed.sum(axis=0), installed.sum(axis=0))
    return Steps(installed, removed, in_service)


def weighted(values: list[float] | np.ndarray, options: np.ndarray) -> np.ndarray:
    """The sum over options of a value times an array of options by nodes."""
    return sum(float(value) * option for value, option in zip(values, options, strict=True))  # type: ignore[return-value]
