"""The losses inside the folded parts, as a few series. Being data, they keep the bound that clusters give."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import qr

from stochplan.grid.folding import Fold
from stochplan.grid.radial import Radial
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import InnerLosses, Profile
from stochplan.model.reduction.flows import WholeGrid
from stochplan.model.reduction.highest_levels import HighestLevels
from stochplan.parallel.cores import in_threads

MOST_SERIES = 4
MOST_MARGINAL_LOSS = 0.3
# Series are added until what they misplace is this share of the losses, in root mean square.
MISPLACED_SHARE = 0.02
# The currents are the same for every fold, so up to this many of them are kept for the next.
MOST_KEPT_CURRENTS = 50_000_000


def inner_losses(model: Builder, whole: WholeGrid, fold: Fold) -> InnerLosses:
    """The total of the active losses is exact in every hour. Their places follow their principal components."""
    terms: list[tuple[np.ndarray, Profile]] = []
    ceiling = HighestLevels(model, whole)
    most_mva = np.zeros(len(fold.kept), dtype=complex)
    basis = _basis(whole.growth) if whole.has_losses else []
    keeps_currents = len(basis) * len(model.grid.buses) * len(model.inputs.hours) <= MOST_KEPT_CURRENTS

    def squared_currents(at: int, hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        compute = partial(_squared_currents, whole, ceiling, at, hours)
        return model.inputs.once(f"squared currents {at} {hours[0]}", compute) if keeps_currents else compute()

    def compressed(at: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _compressed(_by_hour(whole, fold, at, partial(squared_currents, at)))

    for at, factors in basis:
        places, series, largest = model.inputs.once(f"inner losses {at} {fold.kept.tolist()}", partial(compressed, at))
        for place, values in zip(places.T, series, strict=True):
            terms.append((place, model.derived(f"inner_losses:{len(terms)}", values, factors)))
        most_mva = np.maximum(most_mva.real, largest.real) + 1j * np.maximum(most_mva.imag, largest.imag)
    load_mw = sum(fold.lump(each.power_mva).real * each.profile.highest for each in model.fixed_power if each.is_load)
    # Losses are quadratic, so the last unit of load causes twice its share.
    per_load = 2 * most_mva / np.maximum(load_mw, 2 * np.abs(most_mva) / MOST_MARGINAL_LOSS + 1e-12)
    return InnerLosses(terms, 2 * most_mva, per_load)


def _basis(growth: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Losses are nearly quadratic in the growth, so those of a few slices give all others: each with its factors."""
    kinds = np.unique(growth, axis=1)
    products = (kinds[:, :, None] * kinds[:, None, :]).reshape(len(kinds), -1)
    _, triangle, order = qr(products.T, mode="economic", pivoting=True)
    chosen = np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9 * abs(triangle[0, 0]))])
    factors = np.linalg.lstsq(products[chosen].T, products.T, rcond=None)[0].round(12)
    return list(zip(chosen.tolist(), factors, strict=True))


def _squared_currents(
    whole: WholeGrid, ceiling: HighestLevels, at: int, hours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Buses by hours, and the levels at which they flow."""
    net_load_mva = whole.net_load_mva(at, hours)
    levels = ceiling.levels(at, hours, net_load_mva)
    squared = whole.radial.flows(net_load_mva, whole.radial.sending_levels(levels))[1]
    return squared.astype(np.float32), levels.astype(np.float32)


def _by_hour(
    whole: WholeGrid, fold: Fold, at: int, squared_currents: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Kept buses by hours: what the folded branches lose beyond the branches that stand for chains.

    On the voltages, a branch's losses act as a load of which half is at each end.
    """
    radial, reduced = whole.radial, Radial(fold.grid, fold.feeders)
    is_folded = ~np.isin(radial.feeders.branch, [-1, *fold.branch_places])
    is_chain = np.append(fold.branches < 0, False)[fold.feeders.branch]
    shares = fold.active_shares, fold.reactive_shares
    active, reactive = (
        ((each + each[:, radial.parent]) * (is_folded * part / 2)).tocsr()
        for each, part in zip(shares, (radial.z.real, radial.z.imag), strict=True)
    )
    lumped_mva = fold.lump(whole.per_unit_mva.toarray())

    def lost_mva(hours: np.ndarray) -> np.ndarray:
        squared, levels = squared_currents(hours)
        inner = active @ squared + 1j * (reactive @ squared)
        own = squared[fold.kept] * (radial.z * ~is_folded)[fold.kept, None]
        middle = reduced.below(lumped_mva @ whole.factors(at, hours) + inner + own)
        per_squared = (reduced.z * is_chain)[:, None] / reduced.sending_levels(levels[fold.kept])
        half = per_squared * np.abs(middle + per_squared * np.abs(middle) ** 2 / 2) ** 2 / 2
        np.subtract.at(inner, reduced.parent[is_chain], half[is_chain])
        return np.asarray(inner - half)

    return np.hstack([part for _, part in in_threads(lost_mva, whole.batches())])


def _compressed(lost_mva: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places (buses by series) and series (by hours) whose product is about these losses, and its largest size."""
    lost, buses = np.vstack([lost_mva.real, lost_mva.imag]), len(lost_mva)
    if not (total := lost_mva.real.sum(axis=0)).any():
        total = lost_mva.imag.sum(axis=0)
    series, places, rest = list[np.ndarray](), [], lost
    while total.any() and len(series) < MOST_SERIES and np.linalg.norm(rest) > MISPLACED_SHARE * np.linalg.norm(lost):
        values = _principal_series(rest) if series else total
        values = values / np.abs(values).max()
        series.append(values)
        places.append(rest @ values / (values @ values))
        rest = rest - np.outer(places[-1], values)
    by_bus, largest = np.reshape(places, (-1, 2 * buses)).T, np.abs(lost - rest).max(axis=1)
    return by_bus[:buses] + 1j * by_bus[buses:], np.array(series), largest[:buses] + 1j * largest[buses:]


def _principal_series(rows: np.ndarray) -> np.ndarray:
    """By power iteration from the largest row."""
    values = rows[np.argmax((rows**2).sum(axis=1))]
    for _ in range(8):
        values = (rows @ values) @ rows
        values /= np.linalg.norm(values)
    return np.asarray(values)
