"""Upper bounds on the squared currents, which hold in every plan that keeps its limits.

Tangents bound a loss only from below, so a dispatch could invent some: to lower a voltage or a reverse flow, or to
earn a negative price. In each hour a flow lies within a box, and a plane through the worst corner caps its square.
"""

from collections.abc import Iterator

import numpy as np

from stochplan.inputs.time_axis import BATCH_VALUES, hour_batches
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box, Limit
from stochplan.model.core.stage import Expr
from stochplan.model.formulations.hourly import HourlyPower, steered_parts
from stochplan.model.formulations.losses import Flow, Span
from stochplan.model.formulations.tree import Tree

# A cap follows the hour if that moves a squared voltage by this much, for at most so many branches.
NOTABLE_LEVEL, MOST_SERIES = 1e-4, 40
# A current that is within its tolerance stays within this share of its rating.
RATING_HEADROOM = 1.02
# With its losses, the power of a site changes a flow by less than this many times itself.
SITE_HEADROOM = 1.25


def cap_losses(model: Builder, tree: Tree, spans: dict[int, Span], flows: dict[int, list[Flow]]) -> None:
    """For each conductor: `current squared <= a p + b q + c level + rest`, where only the rest follows the hour.

    A finer model has a second plane, over the box without new sites. It rises with the power that those really move.
    """
    whole = _Planes(model, tree, spans, with_sites=True)
    planes: list[tuple[_Planes, dict[int, Expr], dict[int, Expr]]] = [(whole, _rests(model, tree, whole, "all"), {})]
    if model.fineness > 1 and (moved_mva := _moved_by_sites(model, tree)):
        bare = _Planes(model, tree, spans, with_sites=False)
        rises = {
            bus: moved * float(2 * spans[bus].size / spans[bus].lowest_level + np.abs(bare.slopes[:2, bus]).max())
            for bus, moved in moved_mva.items()
        }
        planes.append((bare, _rests(model, tree, bare, "bare"), rises))
    for bus, span in spans.items():
        beyond = model.slack(Limit("flow_range", span.name), "voltage") / max(abs(tree.worst_z[bus]), 1e-3)
        for own, rests, rises in (each for each in planes if each[0] is whole or bus in each[2]):
            on_p, on_q, on_level = own.slopes[:, bus].tolist()
            for option, flow in zip(span.options, flows[bus], strict=True):
                plane = on_p * flow.p + on_q * flow.q + on_level * option.level + rests[bus] * option.in_service
                model.operation.at_most(flow.current_squared, plane + rises.get(bus, 0.0) + beyond)


def _rests(model: Builder, tree: Tree, planes: "_Planes", name: str) -> dict[int, Expr]:
    rests, growth = np.hstack(list(planes.rests())).astype(float), model.horizon.growth["none"]
    effect = np.abs(tree.worst_z * tree.path_impedance) * np.ptp(rests, axis=1)
    is_hourly = (effect > NOTABLE_LEVEL * (model.fineness == 1)) & (effect >= np.sort(effect)[-MOST_SERIES:][0])
    return {
        bus: model.derived(f"loss_cap:{name}:{bus}", rests[bus], growth).steps if is_hourly[bus] else rests[bus].max()
        for bus in tree.buses
    }


def _moved_by_sites(model: Builder, tree: Tree) -> dict[int, Expr]:
    """For each bus that feeds any site: a bound on the apparent power that those draw or feed in."""
    moved: dict[int, Expr] = {}
    for injection in (each for each in [*model.injections, *model.shunts] if each.box != Box()):
        amount = SITE_HEADROOM * sum(part.amount for part in steered_parts(model, injection))
        for bus in tree.feeders.path(injection.bus)[:-1]:
            moved[bus] = moved.get(bus, 0.0) + amount
    return moved


class _Planes:
    """Boxes are arrays of two ends by buses by hours, with active power as the real part."""

    def __init__(self, model: Builder, tree: Tree, spans: dict[int, Span], with_sites: bool) -> None:
        self._model, self._tree, count = model, tree, len(tree.parent)
        self._hourly, self._varying = (
            HourlyPower(model, tree.shunt_mva, with_sites),
            np.array(tree.remainders(has_losses=False)),
        )
        self._levels, self._most_mva = np.ones((2, count, 1)), np.full((count, 1), np.inf)
        for bus, span in spans.items():
            index = int(tree.feeders.branch[bus])
            rating_pu = model.highest_ratings_pu.get(index, model.grid.branches[index].rating_pu)
            share = max(1 - model.margin(Limit("current", span.name)), 1.0) * RATING_HEADROOM
            self._levels[:, bus, 0] = span.lowest_level, span.highest_level
            self._most_mva[bus] = share * rating_pu * span.highest_level**0.5 / tree.series_weight(bus)
        self._batches = hour_batches(np.arange(len(model.inputs.hours)), count, 10 * BATCH_VALUES)
        self.slopes = self._slopes()
        """On p, q and the level, by bus: those of the box that lies furthest towards the source."""

    def rests(self) -> Iterator[np.ndarray]:
        """Buses by hours, batch by batch. The square is convex, so it is furthest above a plane at a corner."""
        on_p, on_q, on_level = self.slopes[:, :, None]
        for box in map(self._box, self._batches):
            at_levels = [
                sum(
                    (ends**2 / level - slope * ends).max(axis=0) for ends, slope in ((box.real, on_p), (box.imag, on_q))
                )
                - on_level * level
                for level in self._levels
            ]
            yield np.maximum(*at_levels).astype(np.float32) + np.float32(1e-6) * np.abs(at_levels[0])

    def _slopes(self) -> np.ndarray:
        buses, found = np.arange(len(self._most_mva)), []
        for box in map(self._box, self._batches):
            found.append(box[:, buses, box.real.sum(axis=0).argmin(axis=1)])
        box = np.array(found)[np.real(found).sum(axis=1).argmin(axis=0), :, buses].T
        low, high = self._levels[:, :, 0]
        middle = box.sum(axis=0) * 2 / (low + high)
        return np.array([middle.real, middle.imag, -(np.abs(box) ** 2).min(axis=0) / (low * high)])

    def _box(self, hours: np.ndarray) -> np.ndarray:
        """The power that enters each bus's branch, over all slices."""
        tree, (p_low, p_high, q_low, q_high) = self._tree, self._varying.T[:, :, None]
        lossless = self._hourly.box(hours) + np.array([p_low + 1j * q_low, p_high + 1j * q_high])
        highest_z = tree.worst_z.real + 1j * np.maximum(tree.worst_z.imag, 0)
        lowest_z = tree.best_z.real + 1j * np.maximum(tree.best_z.imag, 0)
        # A flow of twice its lossless size is past the collapse. From there, each round narrows the losses.
        box = 2 * lossless
        for _ in range(3):
            most = sum((np.minimum(np.abs(ends), self._most_mva) ** 2).max(axis=0) for ends in (box.real, box.imag))
            box = np.array([lossless[0], lossless[1] + tree.below(highest_z[:, None] * most / self._levels[0])])
        least = sum(np.clip(0, *ends) ** 2 for ends in (box.real, box.imag)) / self._levels[1]
        box[0] += tree.below(lowest_z[:, None] * least)
        return np.clip(box.real, -self._most_mva, self._most_mva) + 1j * np.clip(
            box.imag, -self._most_mva, self._most_mva
        )
