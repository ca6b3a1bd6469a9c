"""Three ways to tie a branch's squared current to its power flow: not at all, by pieces, or by a cone's planes.

Both of the latter only bound it from below, by tangents. A higher `fineness` adds tangents and takes none away.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from stochplan.model.components.tariff import Tariff
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Box, Findings, Operation
from stochplan.model.core.program import LEAST_INVESTMENT_SHARE
from stochplan.model.core.shapes import square, tangents
from stochplan.model.core.stage import Expr

# Far from 0, each piece is wider than the last by this, over the number of segments.
WIDENING = 2.5
# The first pieces miss at most this share of the gap that the case is likely to ask for.
SHARE_OF_GAP = 0.3
# A band of flows spans this ratio. It is added where it matters this much, relative to the mean branch's worst error.
BAND_RATIO, LEAST_BAND_SHARE = 2.5, 0.03


@dataclass(frozen=True)
class Option:
    """A conductor that a branch may have. Most branches have one."""

    resistance: float
    in_service: Expr
    level: Expr
    """That at the sending end if the conductor is in service, and else 0."""
    flow: tuple[Expr, Expr] | None = None
    """What it must carry, active and reactive, where there is a choice."""


@dataclass(frozen=True)
class Span:
    """A branch as the radial flows see it, from the end nearer to the source."""

    name: str
    options: list[Option]
    """The existing one first."""
    box: Box
    sending_level: Expr
    lowest_level: float
    highest_level: float
    mean_mva: complex
    """The mean flow with nothing built."""
    existing_size: float
    """The most that flows with nothing built."""
    furthest: float
    """Roughly the most that can flow within the voltage limits."""

    @property
    def size(self) -> float:
        return max(self.box.most_mva, 1e-4)


@dataclass(frozen=True)
class Flow:
    """In one conductor, at the sending end."""

    p: Expr
    q: Expr
    current_squared: Expr = 0.0


def lossless_flows(model: Builder, spans: list[Span]) -> list[list[Flow]]:
    """Baran and Wu's linear model."""
    stage = model.operation
    return [
        [
            Flow(*map(stage.define, each.flow)) if each.flow else Flow(stage.variable(-np.inf), stage.variable(-np.inf))
            for each in span.options
        ]
        for span in spans
    ]


def piecewise_flows(model: Builder, spans: list[Span]) -> list[list[Flow]]:
    """The pieces of de Lima et al., equation 10, laid below the squares.

    Near 0, they are so wide that all branches together understate their losses by at most 4 / segments^2 of the peak
    losses. Further out, each is a fixed share wider than the last.
    """
    segments = model.case.grid.loss_segments
    planned = max((span.options[0].resistance * min(span.size, span.furthest) ** 2 for span in spans), default=0.0)
    peak_losses = max(sum(span.options[0].resistance * span.existing_size**2 for span in spans), 0.1 * planned, 1e-9)

    def width(span: Span, option: Option) -> float:
        # Two tangents miss a square by at most a quarter of their distance squared, and there are two squares.
        wanted = float(np.sqrt(8 * peak_losses / len(spans) / max(option.resistance, 1e-12))) / segments
        return min(wanted, span.size / 2, span.furthest / 2)

    # On average they miss a twelfth of it.
    missed_mw = (
        sum(
            span.options[0].resistance
            * (2 * width(span, span.options[0]) ** 2 + abs(WIDENING / segments * span.mean_mva) ** 2)
            for span in spans
        )
        / 12
    )
    fineness = model.fineness * _fineness_for_gap(model, missed_mw)
    model.missed_losses_mw = missed_mw / fineness**2
    least_mw = LEAST_BAND_SHARE * sum(_level_error_mw(span) for span in spans) / len(spans) if spans else 0.0
    return [
        [_pieces(model, span, each, width(span, each), fineness, least_mw) for each in span.options] for span in spans
    ]


def _level_error_mw(span: Span) -> float:
    """The most of the losses that is missed by taking the highest level for the true one."""
    return (
        span.options[0].resistance * min(span.size, span.furthest) ** 2 * (1 - span.lowest_level / span.highest_level)
    )


def _fineness_for_gap(model: Builder, missed_mw: float) -> int:
    """Where little can be built, the target gap is a tiny share of the energy. It then pays to start finer."""
    case, table = model.case, model.case.solve
    if case.stations or case.pv or case.wind or not (case.ac.check and Tariff.of(model).import_per_kwh.any()):
        return 1
    gap = (
        table.gap
        if table.target_investment_gap is None
        else min(table.gap, LEAST_INVESTMENT_SHARE * table.target_investment_gap)
    )
    mean_mw = sum(abs(each.power_mva.real.sum()) * each.profile.mean for each in model.fixed_power)
    return next((each for each in (1, 2) if missed_mw / each**2 <= SHARE_OF_GAP * gap * mean_mw), 4)


def _pieces(model: Builder, span: Span, option: Option, width: float, fineness: int, least_mw: float) -> Flow:
    """For any c, `p^2 / v >= (p + c (top - v))^2 / top - c^2 (top - v)`, with equality where the current is c.

    So the pieces need only the highest level `top` and a usual current, and the level itself stays linear. A refined
    model gives the bands of high flow a c of their own, wherever the usual one misses `least_mw` of the losses.
    """
    stage, top, growth = model.operation, span.highest_level, WIDENING / model.case.grid.loss_segments
    below_top, usual = top * option.in_service - option.level, span.mean_mva / top

    def bound(current: float, up: np.ndarray, down: np.ndarray) -> tuple[Expr, Expr]:
        shifted, squared = tangents(stage, square, 0.0, up, down, option.in_service)
        return shifted - current * below_top, squared / top - current**2 * below_top

    powers, squares = [], []
    for ends, current in ((span.box[:2], usual.real), (span.box[2:], usual.imag)):
        contacts, bands = [], []
        for sign, end in zip((-1, 1), np.minimum(np.abs(ends), span.furthest).tolist(), strict=True):
            points = _contacts(end, width, growth, fineness)
            is_kept = np.ones(len(points), dtype=bool)
            for highest in (end, end / BAND_RATIO) if model.fineness > 1 else ():
                own, middle = (points > highest / BAND_RATIO) & is_kept, sign * highest / BAND_RATIO**0.4 / top
                missed_mw = option.resistance * (middle - current) ** 2 * (1 - span.lowest_level / top)
                if missed_mw > least_mw and own.any():
                    bands.append((middle, sign * points[own]))
                    is_kept &= ~own
            is_kept[model.fineness - 1 :: model.fineness] = True
            contacts.append(sign * points[is_kept])
        power, squared = bound(current, contacts[1], contacts[0])
        powers.append(stage.define(power))
        if bands:
            squared = stage.define(squared + stage.variable(0.0, span.size**2 * option.in_service))
        for middle, points in bands:
            far = -points[-1:]
            power, in_band = bound(middle, *((points, far) if middle > 0 else (far, points)))
            stage.equal(power, powers[-1])
            stage.at_most(in_band, squared)
        squares.append(squared)
    current_squared = stage.define(sum(squares))
    if model.adjustments.is_exact:
        model.cones += zip(current_squared, stage.define(option.level), *powers, strict=True)
    return _carrying(model, option, Flow(powers[0], powers[1], current_squared))


def _contacts(end: float, width: float, growth: float, fineness: int) -> np.ndarray:
    """Where the tangents touch: `width` apart near 0 and ever further apart beyond, up to about `end`."""
    count = max(int(np.ceil(np.arcsinh(end * growth / width) / growth - 0.25)), 1) * fineness
    return np.asarray(width / growth * np.sinh(growth * np.arange(1, count + 1) / fineness))


def _carrying(model: Builder, option: Option, flow: Flow) -> Flow:
    for own, wanted in zip((flow.p, flow.q), option.flow, strict=True) if option.flow else ():
        model.operation.equal(own, wanted)
    return flow


def conic_flows(model: Builder, spans: list[Span]) -> list[list[Flow]]:
    """Zhang et al., equation 17, from outside: tangent planes, as many as the tolerance needs."""
    for span in spans:
        model.record("cone_level", span.name, span.sending_level)
    largest_mw = sum(span.options[0].resistance * min(span.size, span.furthest) ** 2 for span in spans)
    model.missed_losses_mw = model.case.grid.cone_tolerance / 3 * largest_mw / model.fineness**2
    model.inspections.append(partial(_measure_cones, spans))
    return [[_carrying(model, each, _cone(model, span, each)) for each in span.options] for span in spans]


def _cone(model: Builder, span: Span, option: Option) -> Flow:
    stage, powers, parts, level = model.operation, [], [], model.operation.define(option.level, 0.0)
    # Tangents this far apart miss each of the two squares by at most half of the tolerance.
    spacing = np.sqrt(2 * model.case.grid.cone_tolerance) * min(span.size, span.furthest) / model.fineness
    for ends in (span.box[:2], span.box[2:]):
        power, part = stage.variable(-np.inf), stage.variable()
        low, high = np.clip(ends, -span.furthest, span.furthest) / span.lowest_level / spacing / model.fineness
        for slope in spacing * np.arange(np.floor(low) * model.fineness, np.ceil(high) * model.fineness + 1):
            if slope:
                stage.at_most(2 * float(slope) * power - float(slope) ** 2 * level, part)
        powers.append(power)
        parts.append(part)
    current_squared = stage.define(parts[0] + parts[1], 0.0)
    model.cones += zip(current_squared, level, *powers, strict=True)
    for name, value in (("p", powers[0]), ("q", powers[1]), ("current", current_squared)):
        model.record(f"cone_{name}", span.name, value)
    return Flow(powers[0], powers[1], current_squared)


def _measure_cones(spans: list[Span], operation: Operation) -> Findings:
    """How far the squared currents are from the cone's surface: outside by the planes, inside by the relaxation."""
    p, q, level, current = (operation.everywhere(f"cone_{name}")[1] for name in ("p", "q", "level", "current"))
    surplus = current - (p**2 + q**2) / level
    resistance, size = np.array([(span.options[0].resistance, span.size) for span in spans]).reshape(-1, 2).T
    # Nothing presses the current of a branch without resistance down, and nothing is lost by it.
    share = np.where(resistance > 0, surplus / size**2 / level, 0.0)
    figures = {
        "cone_shortfall": float(-share.min(initial=0.0)),
        "cone_slack": float(share.max(initial=0.0)),
        "cone_missed_losses_kw": float((np.maximum(-surplus, 0.0) @ resistance).max() * KW_PER_MW),
        "cone_invented_losses_kw": float((np.maximum(surplus, 0.0) @ resistance).max() * KW_PER_MW),
    }
    return Findings(figures=figures)
