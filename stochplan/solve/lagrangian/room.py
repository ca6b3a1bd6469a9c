"""How far each use can go down and up before the cost of the linear rest turns steeply upwards."""

import numpy as np

from stochplan.solve.lagrangian.hedging import Hedging
from stochplan.solve.lagrangian.subproblem import Pull

# In typical prices: what a unit of room may cost more than now, and what makes a unit in use count as beyond a limit.
ROOM_PRICE, LIMIT_PRICE = 0.1, 10.0
REACH_SHARE = 0.1


class Room:
    """Arrays are subproblems by resources. Where uses share a limit, each gets a part of the room under it."""

    def __init__(self, hedging: Hedging, plan: np.ndarray) -> None:
        self._hedging, self._plan, self._is_soft = hedging, plan, hedging.is_soft[:, : hedging.width]
        self._typical = hedging.rho()[:, : hedging.width] * hedging.resources.size
        self._marginal = hedging.now.marginal[:, : hedging.width]
        self.low, self.high = np.full(self._is_soft.shape, -np.inf), np.full(self._is_soft.shape, np.inf)
        self._random = np.random.default_rng(0)
        self.update(np.ones(len(self.low), dtype=bool))

    def update(self, which: np.ndarray, prices: np.ndarray | None = None) -> None:
        """Share the room out anew in these subproblems, around their present use.

        With true `prices`, its worth beyond those is drawn at random, so that now one use gets it all and now another.
        """
        hedging, width = self._hedging, self._hedging.width
        centre = hedging.quantities(self._plan, hedging.market.use)
        reach = 2 * hedging.resources.step + REACH_SHARE * hedging.resources.size
        rho = np.full(centre.shape, np.inf)
        rho[:, :width][self._is_soft] = (ROOM_PRICE * self._typical / reach)[self._is_soft]
        for sign, end, own in ((1, self.high, which), (-1, self.low, which & hedging.can_want_more)):
            onward, back = np.zeros((2, *centre.shape))
            onward[:, :width] = self._furthest_price(sign)
            back[:, :width] = onward[:, :width] + sign * LIMIT_PRICE * self._typical
            if prices is not None:
                onward[:, :width] += (prices - onward[:, :width]) * self._random.random(prices.shape)
            up, down = (onward, back)[::sign]
            if own.any():
                copy = hedging.market.solve(Pull(centre, up, down, rho), own).copy[:, :width]
                np.copyto(end, copy, where=self._is_soft & own[:, None])
        np.minimum(self.low, self.high, out=self.low)

    def prices_within(self, marginal: np.ndarray) -> np.ndarray:
        """Marginal costs without the steep ones of uses that stand just at a limit."""
        return np.where(self._is_soft, np.clip(marginal, self._furthest_price(-1), self._furthest_price(1)), marginal)

    def _furthest_price(self, sign: int) -> np.ndarray:
        return np.asarray(sign * (np.maximum(sign * self._marginal, 0.0) + ROOM_PRICE * self._typical))
