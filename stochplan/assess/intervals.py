"""Confidence intervals from independent replications."""

from collections.abc import Sequence

import numpy as np
from scipy import stats


def mean_interval(costs: Sequence[float], confidence: float) -> tuple[float, float]:
    """Student's two-sided interval for the mean."""
    half = stats.t.ppf((1 + confidence) / 2, len(costs) - 1) * stats.sem(costs)
    return float(np.mean(costs) - half), float(np.mean(costs) + half)


def gap_interval(costs: Sequence[float], lower_bounds: Sequence[float], confidence: float) -> tuple[float, float]:
    """The multiple-replications interval of Mak, Morton and Wood for how much more a plan costs than the best.

    Each replication gives the plan's cost, and a lower bound on the best plan for that replication alone.
    """
    gaps = np.maximum(np.subtract(costs, lower_bounds), 0.0)
    return 0.0, float(gaps.mean() + stats.t.ppf(confidence, len(gaps) - 1) * stats.sem(gaps))
