"""Linear stand-ins for a convex function, a circle and a product. Each admits every point of the real thing."""

from collections.abc import Callable

import numpy as np

from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box
from stochplan.model.core.stage import Expr, Stage

# A polygon of 32 sides around a circle admits at most 0.48% more than the radius, and no more on the axes.
SIDES = 32
EXACT_SIDES = 256
FAR = 1000.0

Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""The values and the slopes of a function at some points."""


def tangents(
    stage: Stage, curve: Curve, centre: float, up: np.ndarray, down: np.ndarray, share: Expr = 1.0
) -> tuple[Expr, Expr]:
    """A variable, and the highest of the tangents to a convex function of it that is 0 and least at `centre`.

    `up` and `down` are the points of contact on either side, moving away. The outermost pieces have no end, so the
    value can also be anything higher. A `share`, an expression in links, scales the pieces: the function's perspective.
    """
    (up_widths, up_slopes), (down_widths, down_slopes) = (_pieces(curve, centre, each) for each in (up, down))
    level = stage.variable(0.0, float(up_widths[0] + down_widths[0]) * share)
    argument, value = (centre - float(down_widths[0])) * share + level, 0.0
    for sign, points, widths, slopes in ((1.0, up, up_widths, up_slopes), (-1.0, down, down_widths, down_slopes)):
        # With a share, the last piece must vanish with it too.
        last = FAR * abs(points[-1] - centre) if isinstance(share, np.ndarray) else np.inf
        for width, slope in zip([*widths[1:], last], slopes, strict=True):
            piece = stage.variable(0.0, float(width) * share)
            argument, value = argument + sign * piece, value + float(slope) * piece
    return argument, value


def _pieces(curve: Curve, centre: float, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The width of each tangent's piece but the last, from the flat one outwards, and the steepness of the others."""
    points = np.append(centre, points)
    values, slopes = curve(points)
    corners = -np.diff(values - slopes * points) / np.diff(slopes)
    return np.abs(np.diff(corners, prepend=centre)), np.abs(slopes[1:])


def square(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return points**2, 2 * points


def product(stage: Stage, amount: Expr, most: float, level: Expr, low: float, high: float) -> Expr:
    """McCormick's envelope of `amount x level`, for an amount from 0 to `most`. It is exact at both of those."""
    if high <= low:
        return amount * low
    above = stage.variable()
    stage.at_most(above, (high - low) * amount)
    stage.at_most(above, most * (level - low))
    stage.at_most(most * (level - low) - above, (high - low) * (most - amount))
    return low * amount + above


def reach(box: Box, sides: int = SIDES) -> np.ndarray:
    """For each side of the polygon, the radius of the box's furthest point within that side's sector."""
    corners = np.array([complex(p, q) for p in box[:2] for q in box[2:]])
    angles = 2 * np.pi * np.arange(sides)[:, None] / sides
    edges = np.exp(1j * (angles + np.array([-1, 1]) * np.pi / sides))
    with np.errstate(divide="ignore", invalid="ignore"):
        along = [
            np.where(np.abs(part) < 1e-9, np.inf, np.where(part > 0, max(high, 0), min(low, 0)) / part)
            for part, low, high in ((edges.real, box.p_min, box.p_max), (edges.imag, box.q_min, box.q_max))
        ]
    inside = np.abs(np.angle(corners * np.exp(-1j * angles))) <= np.pi / sides
    return np.asarray(np.maximum(np.minimum(*along).max(axis=1), (np.abs(corners) * inside).max(axis=1)))


def keep_in_circle(model: Builder, p: Expr, q: Expr, radius: Expr, box: Box, least_radius: float) -> None:
    """The polygon around `p^2 + q^2 <= radius^2`, without the sides that `box` cannot reach."""
    stage, sides = model.operation, EXACT_SIDES if model.adjustments.is_exact else SIDES
    angles = 2 * np.pi * np.flatnonzero(reach(box, sides) > least_radius) / sides
    if len(angles) > 2:  # a solve takes time in proportion to the entries of the matrix
        p, q, radius = stage.shortened(p), stage.shortened(q), stage.define(radius)
    for angle in angles:
        stage.at_most(round(float(np.cos(angle)), 15) * p + round(float(np.sin(angle)), 15) * q, radius)


def radius_needed(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The least radius with which `keep_in_circle` admits these points."""
    sector = 2 * np.pi / SIDES
    return np.asarray(np.hypot(p, q) * np.cos((np.arctan2(q, p) + sector / 2) % sector - sector / 2))


def reactive_ratio(power_factor: float) -> float:
    return float(np.tan(np.arccos(power_factor)))
