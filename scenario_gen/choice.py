"""Drivers' choice of a station and a provider: the nested logit of Cui et al. (equations 26 to 31)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from scenario_gen.errors import InputError

BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class Provider:
    """A nest. The weights are illustrative: the paper prints none."""

    charging_time_h: float
    price_per_kwh: float = 0.4
    independence: float = 0.7
    """Of the sites within this nest: 1 gives the plain logit."""
    speed_weight_h: float = 0.3
    """On 1 over the charging time."""
    price_weight: float = -2.0
    """On the price over the driver's income, relative to a typical one."""
    detour_weight_per_km: float = -0.3
    destination_weight: float = 0.5
    """On a site being near the destination."""


def choice_probabilities(utility: np.ndarray, independence: np.ndarray) -> np.ndarray:
    """For utilities as (..., providers, sites). A site that cannot be reached has utility minus infinity."""
    scaled = (utility - utility.max(axis=(-2, -1), keepdims=True)) / independence[:, None]
    inclusive = logsumexp(scaled, axis=-1, keepdims=True)
    nest = independence[:, None] * inclusive
    within = scaled - np.where(np.isfinite(inclusive), inclusive, 0.0)
    return np.asarray(np.exp(within + nest - logsumexp(nest, axis=-2, keepdims=True)))


def site_shares(
    providers: Sequence[Provider],
    appeal: np.ndarray,
    incomes: Sequence[tuple[float, float]] = ((1.0, 1.0),),
    *,
    trips: np.ndarray | None = None,
    distance_km: np.ndarray | None = None,
    site_nodes: np.ndarray | None = None,
    access_km: np.ndarray | None = None,
    near_km: float = 1.0,
) -> np.ndarray:
    """The share of all charges at each provider and site.

    `appeal` is the utility of each site's amenities, and `incomes` are pairs of a relative income and its
    share of drivers. With roads, `trips` and `distance_km` are by pair of nodes, and each site lies
    `access_km` from its node. Without them, no site is out of anyone's way.
    """
    if trips is None or distance_km is None or site_nodes is None or access_km is None:
        trips, distance_km = np.ones((1, 1)), np.zeros((1, 1))
        site_nodes, access_km = np.zeros(len(appeal), dtype=int), np.zeros(len(appeal))

    def column(name: str) -> np.ndarray:
        return np.array([getattr(provider, name) for provider in providers])[:, None]

    shares = np.zeros((len(providers), len(appeal)))
    pairs = np.argwhere(trips > 0)
    for origin, destination in (each.T for each in np.array_split(pairs, len(pairs) * shares.size // BATCH_VALUES + 1)):
        onward_km = distance_km[site_nodes][:, destination].T + access_km
        detour_km = distance_km[origin][:, site_nodes] + access_km + onward_km - distance_km[origin, destination, None]
        is_reachable = np.isfinite(detour_km)[:, None]
        if not is_reachable.any(axis=2).all():
            raise InputError("Some trips can reach no station site by road. Add a site on their part of the roads.")
        place = appeal + column("detour_weight_per_km") * np.where(is_reachable, detour_km[:, None], 0.0)
        place = np.where(is_reachable, place + column("destination_weight") * (onward_km <= near_km)[:, None], -np.inf)
        for income, drivers in incomes:
            offer = column("speed_weight_h") / column("charging_time_h")
            offer = offer + column("price_weight") * column("price_per_kwh") / income
            chosen = choice_probabilities(place + offer, column("independence")[:, 0])
            shares += drivers * np.tensordot(trips[origin, destination], chosen, 1)
    return np.asarray(shares / shares.sum())
