"""Discounting, growth and futures."""

from dataclasses import dataclass

import numpy as np

from stochplan.case.economics import Future, Levelised
from stochplan.case.schema import Case


def annuity_factor(rate: float, years: float) -> float:
    """The present value of 1 paid at the end of each year. Its inverse is the capital recovery factor."""
    return (1 - (1 + rate) ** -years) / rate if rate else years


def levelised_factor(rates: Levelised) -> float:
    """The present value of 1 paid in equal parts from year 0 on (Cui et al., equations 17 to 21)."""
    return float(np.mean(((1 + rates.inflation_rate) / (1 + rates.discount_rate)) ** np.arange(rates.years + 1)))


@dataclass(frozen=True)
class Horizon:
    """Every period in every future, and what money is worth in each period."""

    investment_worth: np.ndarray
    """By period: of 1 paid at its start."""
    yearly_worth: np.ndarray
    """By period: of 1 paid in each of its years."""
    future_names: list[str]
    period: np.ndarray
    """By slice, as are the rest."""
    future: np.ndarray
    probability: np.ndarray
    growth: dict[str, np.ndarray]

    @classmethod
    def of(cls, case: Case) -> "Horizon":
        money, periods = case.economics, case.economics.periods
        worth = (1 + money.discount_rate) ** (-money.years_per_period * np.arange(periods))
        if money.annualised:
            worth /= annuity_factor(money.discount_rate, money.years_per_period * periods)
        futures = case.futures or {"base": Future(probability=1)}
        shares = np.array([each.probability for each in futures.values()])

        def grown(base: tuple[float, ...], key: str) -> np.ndarray:
            return np.concatenate([np.ones(periods) * base * getattr(each, key) for each in futures.values()])

        return cls(
            investment_worth=worth,
            yearly_worth=worth * annuity_factor(money.discount_rate, money.years_per_period),
            future_names=list(futures),
            period=np.tile(np.arange(periods), len(futures)),
            future=np.repeat(np.arange(len(futures)), periods),
            probability=np.repeat(shares / shares.sum(), periods),
            growth={
                "none": np.ones(periods * len(futures)),
                "load": grown(case.load.scale_by_period, "load_scale_by_period"),
                "ev": grown(case.ev.scale_by_period if case.ev else (1.0,), "ev_scale_by_period"),
            },
        )

    def highest_growth(self, kind: str) -> np.ndarray:
        """By period: the largest factor of any future."""
        return self.growth[kind].reshape(len(self.future_names), -1).max(axis=0)
