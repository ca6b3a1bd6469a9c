"""Errors that have their own exit code."""

from scenario_gen.errors import InputError, suggest

__all__ = ["InputError", "NoFeasiblePlan", "suggest"]


class NoFeasiblePlan(Exception):
    """The rules on what may be built contradict each other. The message says which."""
