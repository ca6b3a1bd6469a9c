"""The losses inside the folded parts, as a few series. Being data, they keep the bound that clusters give."""

import numpy as np
from scipy.linalg import qr

from stochplan.grid.folding import Fold
from stochplan.grid.radial import Radial
from stochplan.model.builder import Builder
from stochplan.model.declarations import InnerLosses, Profile
from stochplan.model.folding.flows import WholeGrid

MOST_SERIES = 4
# Series are added until what they misplace is this share of the losses, in root mean square.
MISPLACED_SHARE = 0.02


def inner_losses(model: Builder, whole: WholeGrid, fold: Fold) -> InnerLosses:
    """The total of the active losses is exact in every hour. Their places follow their principal components."""
    terms: list[tuple[np.ndarray, Profile]] = []
    most_mva = np.zeros(len(fold.kept), dtype=complex)
    for at, factors in _basis(whole.growth) if whole.has_losses else ():
        key = f"inner losses {at} {fold.kept.tolist()}"
        places, series, largest = model.inputs.once(key, lambda: _compressed(_by_hour(whole, fold, at)))  # noqa: B023
        for place, values in zip(places.T, series, strict=True):
            terms.append((place, model.derived(f"inner_losses:{len(terms)}", values, factors)))
        most_mva = np.maximum(most_mva.real, largest.real) + 1j * np.maximum(most_mva.imag, largest.imag)
    return InnerLosses(terms, most_mva)


def _basis(growth: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Losses are nearly quadratic in the growth, so those of a few slices give all others: each with its factors."""
    kinds = np.unique(growth, axis=1)
    products = (kinds[:, :, None] * kinds[:, None, :]).reshape(len(kinds), -1)
    _, triangle, order = qr(products.T, mode="economic", pivoting=True)
    chosen = np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9 * abs(triangle[0, 0]))])
    factors = np.linalg.lstsq(products[chosen].T, products.T, rcond=None)[0].round(12)
    return list(zip(chosen.tolist(), factors, strict=True))


def _by_hour(whole: WholeGrid, fold: Fold, at: int) -> np.ndarray:
    """Kept buses by hours: what the folded branches lose beyond the branches that stand for chains.

    On the voltages, a branch's losses act as a load of which half is at each end.
    """
    radial, reduced = whole.radial, Radial(fold.grid, fold.feeders)
    is_folded = ~np.isin(radial.feeders.branch, [-1, *fold.branch_places])
    is_chain = np.append(fold.branches < 0, False)[fold.feeders.branch]
    shares = fold.active_shares, fold.reactive_shares
    active, reactive = ((each + each[:, radial.parent]) * (is_folded / 2) for each in shares)
    active, reactive = active.tocsr(), reactive.tocsr()
    chain_level, parts = reduced.sending_levels(whole.loss_level[fold.kept]), []
    for hours in whole.batches():
        net_load_mva = whole.net_load_mva(at, hours)
        lost = whole.flows(net_load_mva)[1]
        inner = active @ lost.real + 1j * (reactive @ lost.imag)
        own = lost[fold.kept] * ~is_folded[fold.kept, None]
        middle = reduced.below(fold.lump(net_load_mva) + inner + own)
        per_squared = (reduced.z / chain_level * is_chain)[:, None]
        half = per_squared * np.abs(middle + per_squared * np.abs(middle) ** 2 / 2) ** 2 / 2
        np.subtract.at(inner, reduced.parent[is_chain], half[is_chain])
        parts.append(inner - half)
    return np.hstack(parts)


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
