"""Cars that get a faster charger than they need, and so draw their energy sooner."""

from itertools import pairwise

import numpy as np

from stochplan.model.components.assets.stations import Station, station_table
from stochplan.model.components.demand.pooled.queues import convex_pieces, notable_counts
from stochplan.model.components.demand.pooled.streams import Stream, queue_losses
from stochplan.model.core.builder import Builder
from stochplan.model.core.stage import Expr, Stage

# Faster chargers that would lose no more than this share of a stream are taken to serve all of it.
NEARLY_NONE = 0.1
# The cars that overflow are the last to arrive, so their load is more peaked than the stream's.
CROWDING = 1.5


def overflow_shares(model: Builder, stream: Stream, ratings_kw: list[float], stations: list[Station]) -> list[Expr]:
    """By step, for each of these rising ratings: the share of a stream that charges at it or at a higher one."""
    shares = [_share(model, stream, rating_kw, stations) for rating_kw in ratings_kw]
    for slower, faster in pairwise(shares) if not model.adjustments.cars.estimates_overflow else ():
        model.plan.at_most(faster, slower)
    return [model.link(each, 1.0) for each in shares]


def _share(model: Builder, stream: Stream, rating_kw: float, stations: list[Station]) -> Expr:
    """By node: the share of a stream that charges at this rating or a higher one.

    For the bound it may be anything up to what the faster chargers would carry if the whole stream came to them. The
    estimate is what the slower chargers lack at the stream's peak, as far as faster ones are there.
    """
    types = station_table(model).chargers
    own = [station for station in stations if station.bus in stream.zone.buses]
    losses = queue_losses(model, [([stream], growth) for growth in model.horizon.highest_growth("ev").tolist()])

    model.has_overflow = True
    if not model.adjustments.cars.estimates_overflow:
        faster = [name for name, charger in types.items() if charger.rating_kw >= rating_kw]
        share = model.plan.variable(0.0, 1.0)
        count: Expr = sum(station.chargers[name] for station in own for name in faster)
        for node, lost_kwh in enumerate(each.kwh[0] for each in losses):
            counts = notable_counts(lost_kwh)
            for at_none, slope in convex_pieces(counts, lost_kwh[counts] / max(lost_kwh[0], 1e-9)):
                model.plan.at_most(share[node], 1 - at_none - slope * count[node])
        return share

    def share_of(needed: list[int], lowest_kw: float, highest_kw: float) -> tuple[Expr, np.ndarray]:
        """These chargers as a share of those needed at each node, and the most that it can be."""
        names = [name for name, charger in types.items() if lowest_kw <= charger.rating_kw < highest_kw]
        per_charger = 1 / np.maximum(needed, 1)
        count = sum(station.chargers[name] for station in own for name in names)
        return count * per_charger, sum(station.most_chargers(names) for station in own) * per_charger

    slower, most_slower = share_of([each.most_cars for each in losses], stream.rating_kw, rating_kw)
    for_most = [int((each.kwh[0] > NEARLY_NONE * each.kwh[0, 0]).sum()) for each in losses]
    lacking = _least(model.plan, CROWDING * (1 - _least(model.plan, slower, most_slower, 1.0)), CROWDING, 1.0)
    return _least(model.plan, *share_of(for_most, rating_kw, np.inf), lacking)


def _least(plan: Stage, value: Expr, most: np.ndarray | float, share: Expr) -> np.ndarray:
    """By node: the lower of a value from 0 to `most`, and a share from 0 to 1."""
    least, is_share = plan.variable(0.0, 1.0), plan.variable(0.0, 1.0, integer=True)
    plan.at_most(least, value)
    plan.at_most(least, share)
    plan.at_most(value - most * is_share, least)
    plan.at_most(share - (1 - is_share), least)
    return least
