"""What a search is asked for."""

from dataclasses import dataclass, replace

from stochplan.model.core.program import LEAST_INVESTMENT_SHARE

# Solver tolerances keep a cost and a bound this far apart at best.
LEAST_GAP = 1e-7


@dataclass(frozen=True)
class Settings:
    method: str = "ph"
    gap: float = 0.005
    refine: bool = False
    """Split clusters until the gap holds over all samples."""
    solver: str = "highs"
    bundles: int = 4
    investment_gap: float | None = None

    def target_gap(self, cost: float, investment: float) -> float:
        """The share of a plan's cost by which it may exceed the bound and meet both gaps."""
        if self.investment_gap is None:
            return max(self.gap, LEAST_GAP)
        share = max(investment / max(abs(cost), 1.0), LEAST_INVESTMENT_SHARE)
        return max(min(self.gap, self.investment_gap * share), LEAST_GAP)

    def tightened(self, share: float) -> "Settings":
        return replace(self, gap=self.gap * share, investment_gap=self.investment_gap and self.investment_gap * share)
