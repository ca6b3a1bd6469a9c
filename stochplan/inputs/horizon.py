"""Discounting, growth and futures."""

from dataclasses import dataclass
from typing import get_args

import numpy as np

from stochplan.case.economics import Economics, Future, Levelised, Running
from stochplan.case.schema import Case
from stochplan.inputs.scenario_tree import ScenarioTree


def annuity_factor(rate: float, years: float) -> float:
    """The present value of 1 paid at the end of each year. Its inverse is the capital recovery factor."""
    return (1 - (1 + rate) ** -years) / rate if rate else years


def levelised_factor(rates: Levelised) -> float:
    """The present value of 1 paid in equal parts from year 0 on (Cui et al., equations 17 to 21)."""
    return float(
        np.mean(((1 + rates.inflation_rate) / (1 + (rates.discount_rate or 0.0))) ** np.arange(rates.years + 1))
    )


def rising_worth(rate: float, rise: float, start: np.ndarray | float, years: float) -> np.ndarray:
    """The present value of `(1 + rise)^t`, paid at the end of each year t from `start` on. The first year is t = 0."""
    net_rate = (1 + rate) / (1 + rise) - 1
    return np.asarray((1 + net_rate) ** -np.asarray(start) * annuity_factor(net_rate, years) / (1 + rise))


def part_factor(money: Economics, part: str, is_running: bool) -> float:
    """What `levelised` multiplies a cost part by.

    A running cost that the case discounts already is discounted at its own rate in place of the case's, not at both.
    """
    if (rates := money.levelised.get(part)) is None:
        return 1.0
    if not (is_running and money.discount_rate):
        return levelised_factor(rates)
    years = money.periods * money.years_per_period
    own_rate = money.discount_rate if rates.discount_rate is None else rates.discount_rate
    return float(rising_worth(own_rate, rates.inflation_rate, 0.0, years)) / annuity_factor(money.discount_rate, years)


def share_of_life(money: Economics, life_years: float) -> np.ndarray:
    """By period: the share of its price that a purchase costs up to the horizon, if use is paid as an annuity."""
    years_left = money.years_per_period * np.arange(money.periods, 0, -1)
    return np.array([annuity_factor(money.discount_rate, each) for each in years_left.tolist()]) / annuity_factor(
        money.discount_rate, life_years
    )


def horizon_years(money: Economics) -> float:
    """The present value of 1 paid in every year. A cost that counts once for the horizon is spread by this."""
    return annuity_factor(money.discount_rate, money.years_per_period * money.periods)


@dataclass(frozen=True)
class Horizon:
    """Every period in every future, and what money is worth in each period."""

    investment_worth: np.ndarray
    """By period: of 1 paid at its start."""
    yearly_worth: np.ndarray
    """By period: of 1 paid in each of its years."""
    future_names: list[str]
    tree: ScenarioTree
    period: np.ndarray
    """By slice, which is one period of one future, as are the rest."""
    future: np.ndarray
    probability: np.ndarray
    growth: dict[str, np.ndarray]
    """The factors on `load`, on `ev`, on that as a share of its node's highest, and on each price that changes."""

    @classmethod
    def of(cls, case: Case) -> "Horizon":
        money, periods = case.economics, case.economics.periods
        worth = (1 + money.discount_rate) ** (-money.years_per_period * np.arange(periods))
        if money.annualised:
            worth /= annuity_factor(money.discount_rate, money.years_per_period * periods)
        futures = case.all_futures or {"base": Future(probability=1)}
        shares = np.array([each.probability for each in futures.values()])

        def grown(base: tuple[float, ...], key: str) -> np.ndarray:
            return np.concatenate([np.ones(periods) * base * getattr(each, key) for each in futures.values()])

        def priced(name: str) -> np.ndarray:
            base = np.ones(periods) * money.price_scale_by_period.get(name, 1.0)
            if rise := {str(key): rate for key, rate in money.escalation_rate.items()}.get(name):
                terms = (money.years_per_period * np.arange(periods), money.years_per_period)
                base *= rising_worth(money.discount_rate, rise, *terms) / rising_worth(money.discount_rate, 0.0, *terms)
            return np.concatenate([base * each.price_scale_by_period.get(name, 1.0) for each in futures.values()])

        prices = {*get_args(Running), *scaled_prices(case)}
        ev = grown(case.ev.scale_by_period if case.ev else (1.0,), "ev_scale_by_period").reshape(len(futures), -1)
        growth = {name: priced(name) for name in sorted(prices)}
        growth |= {"load": grown(case.load.scale_by_period, "load_scale_by_period"), "ev": ev.ravel()}
        is_idle = {"ev": not case.ev, "co2": not case.energy.co2_cost_per_t}
        seen = np.array([each for name, each in growth.items() if not is_idle.get(name)]).T.reshape(
            len(futures), periods, -1
        )
        tree = ScenarioTree.of(seen * money.adaptive, shares / shares.sum())
        highest = np.zeros(len(tree))
        np.maximum.at(highest, tree.nodes, ev)
        growth["ev_of_highest"] = np.divide(ev, highest[tree.nodes], out=0 * ev, where=ev > 0).ravel()
        return cls(
            investment_worth=worth,
            yearly_worth=worth * annuity_factor(money.discount_rate, money.years_per_period),
            future_names=list(futures),
            tree=tree,
            period=np.tile(np.arange(periods), len(futures)),
            future=np.repeat(np.arange(len(futures)), periods),
            probability=np.repeat(tree.future_probability, periods),
            growth=growth | {"none": np.ones(periods * len(futures))},
        )

    @property
    def node(self) -> np.ndarray:
        """By slice: the node whose investments it is operated with."""
        return self.tree.nodes.ravel()

    def mean_growth(self, kind: str) -> np.ndarray:
        """By node: the expected factor, which is 1 for a price that never changes."""
        factors = self.growth.get(kind, self.growth["none"])
        if (factors == 1).all():
            return np.ones(len(self.tree))
        return np.asarray(np.bincount(self.node, self.probability * factors) / self.tree.probability)

    def highest_growth(self, kind: str) -> np.ndarray:
        """By node: the largest factor of any of its futures."""
        return self.highest_by_node(self.growth[kind])

    def highest_by_node(self, by_slice: np.ndarray) -> np.ndarray:
        return np.array([by_slice[self.node == node].max() for node in range(len(self.tree))])

    @property
    def highest_leaf(self) -> int:
        """The last period's node with the most load, and then with the most charging."""
        load, ev = self.highest_growth("load"), self.highest_growth("ev")
        return int(max(self.tree.leaves, key=lambda node: (load[node], ev[node])))

    def futures_of(self, node: int) -> list[str]:
        """Their names, or one empty name for all futures."""
        own = self.tree.futures(node)
        return [""] if len(own) == len(self.future_names) else [self.future_names[future] for future in own]

    def places(self, node: int) -> list[dict[str, int | str]]:
        """The columns that place a node's rows in a table. It has a row for each future, if the tree branches."""
        period = int(self.tree.period[node]) + 1
        return [{"period": period} | ({"future": name} if self.tree.branches else {}) for name in self.futures_of(node)]


def scaled_prices(case: Case) -> dict[str, str]:
    """Each price that the case scales, with a key that does so."""
    tables = {"economics": case.economics} | {f"futures.{name}": each for name, each in case.futures.items()}
    return {
        name: f"{key}.price_scale_by_period.{name}"
        for key, each in tables.items()
        for name in each.price_scale_by_period
    }
