"""A radial grid reduced to some of its buses.

A *lateral* has no kept bus, and is lumped where it leaves the rest. A *chain* joins two kept buses, and becomes one
branch. Its active loads are shared between its ends by resistance, and its reactive loads by reactance, which leaves
the voltage drop as it was.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from stochplan.grid.network import Branch, Grid
from stochplan.grid.radial import Radial
from stochplan.grid.topology import Feeders, find_feeders


@dataclass(frozen=True)
class Fold:
    grid: Grid
    """The reduced grid. It has no loads or generators."""
    kept: np.ndarray
    """The position in the whole grid of each of its buses."""
    branches: np.ndarray
    """The same for its branches, and -1 for a chain."""
    active_shares: sparse.csr_array
    """Kept buses by all buses, as is `reactive_shares`."""
    reactive_shares: sparse.csr_array
    chain_end: np.ndarray
    """For each bus inside a chain, the kept bus at its far end. For the others, -1."""

    @cached_property
    def feeders(self) -> Feeders:
        return find_feeders(self.grid)

    @cached_property
    def bus_places(self) -> dict[int, int]:
        return {bus: place for place, bus in enumerate(self.kept.tolist())}

    @cached_property
    def branch_places(self) -> dict[int, int]:
        return {branch: place for place, branch in enumerate(self.branches.tolist()) if branch >= 0}

    def lump(self, power_mva: np.ndarray) -> np.ndarray:
        """Power at all buses as power at the kept ones."""
        return np.asarray(self.active_shares @ power_mva.real + 1j * (self.reactive_shares @ power_mva.imag))


def with_junctions(grid: Grid, radial: Radial, is_wanted: np.ndarray) -> np.ndarray:
    """Marks the wanted buses, the sources, the junctions between them, and the ends of what no chain can hold."""
    parent, is_kept = radial.parent, is_wanted | (radial.parent < 0)
    trunk = np.flatnonzero((radial.below(is_kept.astype(int)) > 0) & (parent >= 0))
    is_kept |= np.bincount(parent[trunk], minlength=len(parent)) > 1
    for bus in trunk.tolist():
        branch = grid.branches[radial.feeders.branch[bus]]
        if branch.is_transformer or branch.ratio != 1 or min(branch.impedance_pu.real, branch.impedance_pu.imag) < 0:
            is_kept[[bus, parent[bus]]] = True
    return is_kept


def fold_grid(grid: Grid, radial: Radial, is_kept: np.ndarray, typical_level: np.ndarray) -> Fold:
    """`is_kept` must hold its own junctions. Folded shunts draw what they would at the typical levels."""
    parent, kept, place = radial.parent, np.flatnonzero(is_kept), np.cumsum(is_kept) - 1
    near, far, chain_end = place.copy(), place.copy(), np.full(len(parent), -1)
    far_share = np.zeros(len(parent), dtype=complex)
    branches, origins = [], []
    for end in (bus for bus in radial.buses if is_kept[bus]):
        path = [end]
        while not is_kept[start := int(parent[path[-1]])]:
            path.append(start)
        inner, own = path[:0:-1], grid.branches[radial.feeders.branch[end]]
        if inner:
            so_far = np.cumsum(radial.z[path[::-1]])
            far_share[inner] = _shares(so_far.real) + 1j * _shares(so_far.imag)
            near[inner], far[inner], chain_end[inner] = place[start], place[end], end
            name = f"{grid.buses[start].name} to {grid.buses[end].name}"
            branches.append(Branch(name, int(place[start]), int(place[end]), complex(so_far[-1])))
        else:
            branches.append(replace(own, from_bus=int(place[own.from_bus]), to_bus=int(place[own.to_bus])))
        origins.append(-1 if inner else int(radial.feeders.branch[end]))
    for bus in (bus for bus in radial.buses if not is_kept[bus] and chain_end[bus] < 0):
        near[bus], far[bus], far_share[bus] = near[parent[bus]], far[parent[bus]], far_share[parent[bus]]
    where, shape = (np.concatenate([near, far]), np.tile(np.arange(len(parent)), 2)), (len(kept), len(parent))
    active, reactive = (
        sparse.csr_array((np.concatenate([1 - share, share]), where), shape)
        for share in (far_share.real, far_share.imag)
    )
    bare = Grid(
        grid.name,
        tuple(replace(grid.buses[bus], shunt_pu=0j) for bus in kept.tolist()),
        tuple(branches),
        tuple(replace(each, bus=int(place[each.bus])) for each in grid.sources),
    )
    fold = Fold(bare, kept, np.array(origins, dtype=int), active, reactive, chain_end)
    shunts = fold.lump(radial.shunt * typical_level) / typical_level[kept] - Radial(bare, fold.feeders).shunt
    buses = tuple(replace(bus, shunt_pu=shunt) for bus, shunt in zip(bare.buses, shunts.tolist(), strict=True))
    return replace(fold, grid=replace(bare, buses=buses))


def _shares(so_far: np.ndarray) -> np.ndarray:
    return np.asarray(so_far[:-1] / so_far[-1] if so_far[-1] else 0 * so_far[:-1])
