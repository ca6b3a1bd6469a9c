"""Linear stand-ins for a convex function and for a circle."""

from collections.abc import Callable

import numpy as np

from stochplan.model.declarations import Box
from stochplan.model.stage import Expr, Stage

# An inscribed polygon of 24 sides gives up at most 0.86% of the radius, and nothing on the axes.
SIDES = 24
INRADIUS = float(np.cos(np.pi / SIDES))
ANGLES = 2 * np.pi * (np.arange(SIDES) + 0.5) / SIDES
FAR = 1000.0


def secants(
    stage: Stage,
    function: Callable[[np.ndarray], np.ndarray],
    centre: float,
    up: np.ndarray,
    down: np.ndarray,
    share: Expr = 1.0,
) -> tuple[Expr, Expr]:
    """A variable and the secants of a convex function of it that is 0 and least at `centre`.

    `up` and `down` are the breakpoints on either side, moving away. The outermost pieces have no end.
    A `share`, an expression in links, scales the pieces, which gives the function's perspective.
    """
    argument: Expr = centre
    value: Expr = 0.0
    for sign, points in ((1.0, up), (-1.0, down)):
        points = np.concatenate([[centre], points])
        widths = np.abs(np.diff(points))
        slopes = np.diff(function(points)) / widths
        # With a share, the last piece must vanish with it too.
        last = FAR * abs(points[-1] - centre) if isinstance(share, np.ndarray) else np.inf
        for width, slope in zip([*widths[:-1], last], slopes, strict=False):
            piece = stage.variable(0.0, float(width) * share)
            argument = argument + sign * piece
            value = value + float(slope) * piece
    return argument, value


def reach(box: Box) -> np.ndarray:
    """For each side of the polygon, a bound on the radius that the box needs within that side's sector."""
    corners = np.array([complex(p, q) for p in box[:2] for q in box[2:]])
    edges = np.exp(1j * (ANGLES[:, None] + np.array([-1, 1]) * np.pi / SIDES))
    with np.errstate(divide="ignore", invalid="ignore"):
        along = [
            np.where(np.abs(part) < 1e-9, np.inf, np.where(part > 0, max(high, 0), min(low, 0)) / part)
            for part, low, high in ((edges.real, box.p_min, box.p_max), (edges.imag, box.q_min, box.q_max))
        ]
    inside = np.abs(np.angle(corners * np.exp(-1j * ANGLES[:, None]))) <= np.pi / SIDES
    return np.maximum(np.minimum(*along).max(axis=1), (np.abs(corners) * inside).max(axis=1)) / INRADIUS


def keep_in_circle(stage: Stage, p: Expr, q: Expr, radius: Expr, box: Box, least_radius: float) -> None:
    """`p^2 + q^2 <= radius^2`, safely, leaving out the sides that `box` cannot reach."""
    angles = ANGLES[reach(box) > least_radius]
    if len(angles) > 2:  # a solve takes time in proportion to the entries of the matrix
        p, q, radius = stage.shortened(p), stage.shortened(q), stage.define(radius)
    for angle in angles:
        stage.at_most(float(np.cos(angle) / INRADIUS) * p + float(np.sin(angle) / INRADIUS) * q, radius)


def radius_needed(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The least radius with which `keep_in_circle` admits these points."""
    sector = 2 * np.pi / SIDES
    return np.hypot(p, q) * np.cos(np.arctan2(q, p) % sector - sector / 2) / INRADIUS


def reactive_ratio(power_factor: float) -> float:
    return float(np.tan(np.arccos(power_factor)))
