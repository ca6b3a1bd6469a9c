"""Linear under-estimates of the second-stage cost."""

from dataclasses import dataclass

import numpy as np

from stochplan.model.core.program import Program


@dataclass(frozen=True)
class CostToGo:
    """The cost terms that cuts bound: one per slice and group of scenarios, then the terms that join them.

    A cap adds a term per slice, for what meeting it costs on top. Risk aversion adds one for the CVaR.
    """

    groups: int
    weight: np.ndarray
    """Of each term in the objective."""
    covers: np.ndarray
    """The terms whose sum the cuts of each owner bound."""
    is_cap: np.ndarray
    shared: int
    """How many terms, at the end, belong to no group."""

    @classmethod
    def of(cls, program: Program, groups: int) -> "CostToGo":
        slices, risk = len(program.slices), program.risk.weight
        caps = slices * any(np.isfinite(each.cap) for each in program.slices)
        weight = np.concatenate([np.full(slices * groups, 1 - risk), np.ones(caps), [risk] * (risk > 0)])
        covers = np.eye(len(weight), dtype=bool)
        is_cap = np.zeros(len(weight), dtype=bool)
        for at in range(caps):
            covers[slices * groups + at, at * groups : (at + 1) * groups] = True
            is_cap[slices * groups + at] = True
        return cls(groups, weight, covers, is_cap, len(weight) - slices * groups)


@dataclass(frozen=True)
class Cuts:
    """Each says that its owner's terms add up to at least `constant + slope @ links`."""

    owner: np.ndarray
    constant: np.ndarray
    slope: np.ndarray

    @classmethod
    def none(cls, links: int) -> "Cuts":
        return cls(np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, links)))

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, which: np.ndarray | slice) -> "Cuts":
        return Cuts(self.owner[which], self.constant[which], self.slope[which])

    def __add__(self, other: "Cuts") -> "Cuts":
        return Cuts(
            np.concatenate([self.owner, other.owner]),
            np.concatenate([self.constant, other.constant]),
            np.vstack([self.slope, other.slope]),
        )

    def at(self, links: np.ndarray) -> np.ndarray:
        return self.constant + self.slope @ links.ravel()

    def highest(self, links: np.ndarray, thetas: int) -> np.ndarray:
        """The highest cut of each owner at these links."""
        values = np.full(thetas, -np.inf)
        np.maximum.at(values, self.owner, self.at(links))
        return values

    def terms(self, links: np.ndarray, thetas: CostToGo) -> np.ndarray:
        """The least value of each term that all cuts allow."""
        values = self.highest(links, len(thetas.weight))
        for at in np.flatnonzero(thetas.is_cap):
            values[at] = max(values[at] - values[thetas.covers[at] & ~thetas.is_cap].sum(), 0.0)
        return values

    def tightest(self, links: np.ndarray, count: int) -> np.ndarray:
        """The positions of each owner's `count` highest cuts at these links."""
        order = np.lexsort((-self.at(links), self.owner))
        owner = self.owner[order]
        return order[np.arange(len(order)) - np.searchsorted(owner, owner) < count]
