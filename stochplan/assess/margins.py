"""The model's error at each limit, measured in AC, as margins that correct it.

A positive margin tightens a limit that AC shows to be broken. A negative one gives back room that the model keeps
only to be safe: for losses, for the corners of its polygons, and for half a tap step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from stochplan.assess.ac import AcCheck
from stochplan.assess.assessment import Assessment
from stochplan.assess.extremes import Worst, replay_all_hours
from stochplan.assess.plans import built_remedies, with_larger_plants, without
from stochplan.assess.probes import Moment, Probe, probe
from stochplan.assess.replay import PlannedGrid
from stochplan.grid.taps import voltage_gains
from stochplan.model.assemble import Model
from stochplan.model.declarations import MOST_MARGIN, Limit, Operation
from stochplan.model.power_flow.taps import STEP_LIMITS
from stochplan.solve.backends.workers import Workers
from stochplan.solve.partition.scenarios import pivot_scale, tour

Margins = dict[Limit, float]

CRITICAL_HOURS = 48
LEAST_CRITICAL_SAMPLES = 4
DRAWN_HOURS = 240
# Room that would save less than this share of the cost is not worth another solve.
NOTABLE_SHARE = 5e-4


@dataclass(frozen=True)
class _Scale:
    """Sizes for one kind of limit: in p.u. for voltages, and as shares of ratings."""

    near: float
    """A limit with more room than this in AC is not looked at."""
    least_room: float
    """Less is not given. A limit that was given room holds in AC to within this."""
    most_room: float
    exact: float
    """Room that is taken back goes with this much to spare."""


VOLTAGE, RATING = _Scale(0.025, 1e-4, 0.025, 1e-5), _Scale(0.25, 2e-3, 0.25, 2e-4)


@dataclass
class Correction:
    tighter: Margins = field(default_factory=dict)
    looser: Margins = field(default_factory=dict)


@dataclass(frozen=True)
class _Measured:
    """One limit in the hours that were probed."""

    modelled: np.ndarray
    in_ac: np.ndarray
    """Its excess, as is `modelled`."""
    binds: bool
    is_broken: bool


def correct(assessment: Assessment, check: AcCheck, workers: Workers) -> Correction:
    """The margins that would make the model agree with AC on this plan."""
    model, operation, worst = assessment.model, assessment.operation, check.extremes.worst
    margins, correction = model.declared.adjustments.margins, Correction()
    moments = list(dict.fromkeys([*assessment.shortfall.worst_moments, *_critical(model, worst)]))
    measured = _measure(model, operation, moments, workers)
    for limit, (excess, _, _) in worst.items():
        old, exact = margins.get(limit, 0.0), _scale(limit).exact
        if limit in check.missed or (old < 0 and excess > _scale(limit).least_room):
            new = old + check.missed.get(limit, -np.inf if limit in measured and measured[limit].is_broken else excess)
            if each := measured.get(limit):
                hour = int(np.nan_to_num(each.in_ac, nan=-np.inf).argmax())
                new = max(new, _error(limit, each.modelled[hour], each.in_ac[hour]))
            if limit not in check.missed:
                new = min(new + exact, 0.0)
            if new > old:
                correction.tighter[limit] = float(min(new, MOST_MARGIN))
    room = {limit: new for limit, new in _room(measured, worst, margins).items() if limit not in correction.tighter}
    if any(measured[limit].is_broken for limit in room):
        correction.looser = room
    elif any(measured[limit].binds for limit in room):
        saving = _saving(model, operation, room, moments, workers)
        correction.looser = room if saving > NOTABLE_SHARE * abs(assessment.year.cost) else {}
    return correction


def room_with_nothing_built(model: Model, plan: np.ndarray, workers: Workers) -> Margins:
    """The room at the limits that hold the grid back as it is, and at those near them. `plan` builds the least."""
    return _room_if_held_back(model, model.idle_operation(plan), _critical_when_idle(model, plan, workers), workers)


def room_with_each_changer(model: Model, plan: np.ndarray, workers: Workers) -> Margins:
    """How much of the half step that the model keeps behind each new changer its whole steps do not need.

    No chosen plan shows this: without the room the changer looks too weak, and it is never chosen.
    """
    new = [each for each in model.declared.decisions if each.asset in ("tap_changer", "regulator")]
    moments, room = _critical_when_idle(model, plan, workers) if new else [], Margins()
    for decision in new if moments else ():
        workers.stop.check()
        trial = plan.copy()
        trial[decision.columns] = np.arange(len(decision.columns)) == 0
        room |= _room_with_changer(model, model.idle_operation(trial), decision.location, moments)
    return room


def _room_with_changer(model: Model, operation: Operation, branch: str, moments: list[Moment]) -> Margins:
    declared, index, zone_pu, held_pu = model.declared, model.declared.grid.branch_index(branch, ""), [], []
    for at in sorted({at for at, _ in moments}):
        hours, grid = _hours(model, moments, at), PlannedGrid(declared, operation, model.program.slices[at].node)
        control = next(each for each in grid.controls if each.branch == index)
        loading = grid.modelled.power.loading(at, hours, operation.values[at, hours])
        voltage_pu = np.abs(grid.solve(loading).solved.voltage_pu)
        zone_pu += [voltage_pu[:, control.zone]]
        held_pu += [voltage_pu[:, [control.bus]]]
    changer, real_pu, table = declared.changers[index], np.vstack(zone_pu), declared.case.grid
    if not real_pu.size or np.isnan(real_pu).any():
        return {}
    gains = voltage_gains(changer.branch, control.bus)
    half_step_pu = float(np.abs(gains[1:] / gains[:-1] - 1).max()) / 2 * changer.target_pu
    spare_pu = real_pu.min() - table.min_voltage_pu, table.max_voltage_pu - real_pu.max()
    if changer.holds_target:
        relaxed_pu = real_pu - (np.vstack(held_pu) - changer.target_pu).clip(-half_step_pu, half_step_pu)
        needed_pu = relaxed_pu.min() - real_pu.min(), real_pu.max() - relaxed_pu.max()
    else:
        needed_pu = (0.0, 0.0) if min(spare_pu) > -VOLTAGE.least_room else (half_step_pu, half_step_pu)
    return {
        Limit(kind, branch): float(needed - half_step_pu)
        for kind, needed, spare in zip(STEP_LIMITS, needed_pu, spare_pu, strict=True)
        if abs(spare) < VOLTAGE.near + half_step_pu and needed < half_step_pu - VOLTAGE.least_room
    }


def _hours(model: Model, moments: Sequence[Moment], at: int) -> np.ndarray:
    """Those of the moments that lie in one slice."""
    steps = model.declared.operation.size
    return np.array([sample * steps + step for own, sample in moments if own == at for step in range(steps)])


def room_behind_remedies(model: Model, plan: np.ndarray, settled: Assessment, workers: Workers) -> Margins:
    """The room at limits for which the plan buys a remedy that its dispatch does without in AC.

    A remedy takes its limit out of sight, so only the plan without it shows whether a safety margin bought it.
    """
    assert settled.ac
    moments, room = _critical(model, settled.ac.extremes.worst, anywhere=True), Margins()
    for columns in built_remedies(model, plan):
        if (smaller := without(model, plan, columns, workers.stop)) is not None:
            operation = model.idle_operation(smaller)
            if _holds_in_ac(model, operation, settled, moments, _records_of(model, columns)):
                room |= _room_if_held_back(model, operation, moments, workers)
    return room


def room_behind_plants(model: Model, plan: np.ndarray, settled: Assessment, workers: Workers) -> Margins:
    """The room at limits that a plant is sized to just reach. They have a price only in a plan with more of it."""
    assert settled.ac
    moments = _critical(model, settled.ac.extremes.worst)
    if not moments or (larger := with_larger_plants(model, plan, workers.stop)) is None:
        return {}
    operation = model.idle_operation(larger)
    room = _room_if_held_back(model, operation, moments, workers)
    least_saving = max(NOTABLE_SHARE, model.declared.case.solve.gap) * abs(settled.year.cost)
    return room if room and _saving(model, operation, room, moments, workers) > least_saving else {}


def _records_of(model: Model, columns: list[int]) -> np.ndarray:
    """Marks the power that the asset with these columns feeds in, as a battery does."""
    asset, location = next(
        (each.asset, each.location) for each in model.declared.decisions if columns[0] in each.columns
    )
    own = {(f"{asset}_{unit}", location) for unit in ("kw", "kvar")}
    return np.array([record in own for record in model.declared.records])


def _holds_in_ac(
    model: Model, operation: Operation, settled: Assessment, moments: list[Moment], is_left_out: np.ndarray
) -> bool:
    """Whether the grid of `operation` carries the settled dispatch in these moments, without some of its records."""
    own = list(settled.model.declared.records)
    columns = [own.index(record) if record in own else 0 for record in model.declared.records]
    for at in {at for at, _ in moments}:
        hours = _hours(model, moments, at)
        grid = PlannedGrid(model.declared, operation, model.program.slices[at].node)
        values = settled.operation.values[at, hours][:, columns] * ~is_left_out
        if not (grid.replay(at, hours, values).excess <= VOLTAGE.least_room).all():
            return False
    return True


def _room_if_held_back(model: Model, operation: Operation, moments: list[Moment], workers: Workers) -> Margins:
    measured = _measure(model, operation, moments, workers)
    room = _room(measured, {}, model.declared.adjustments.margins)
    return room if any(measured[limit].binds for limit in room) else {}


def _scale(limit: Limit) -> _Scale:
    return VOLTAGE if "voltage" in limit.kind else RATING


def _error(limit: Limit, modelled: float, in_ac: float) -> float:
    """The margin at which the model reaches a limit just when AC does."""
    return float(in_ac - modelled if "voltage" in limit.kind else 1 - (1 + modelled) / max(1 + in_ac, 1e-6))


def _room(measured: dict[Limit, _Measured], worst: Mapping[Limit, Worst], margins: Mapping[Limit, float]) -> Margins:
    room = {}
    for limit, each in measured.items():
        scale, in_ac = _scale(limit), max(each.in_ac.max(), worst[limit].excess if limit in worst else -np.inf)
        if in_ac > -scale.near:
            new = max(_error(limit, each.modelled.max(), in_ac), -scale.most_room)
            if new < margins.get(limit, 0.0) - (scale.exact / 10 if each.is_broken else scale.least_room):
                room[limit] = new
    return room


def _critical(model: Model, worst: Mapping[Limit, Worst], anywhere: bool = False) -> list[Moment]:
    """The moments in which AC comes nearest to a limit, the nearest first."""
    steps = model.declared.operation.size
    ranked = sorted(((each.excess / _scale(limit).near, each) for limit, each in worst.items()), reverse=True)
    moments = dict.fromkeys((each.slice, each.hour // steps) for near, each in ranked if anywhere or near > -1)
    return list(moments)[: max(CRITICAL_HOURS // steps, LEAST_CRITICAL_SAMPLES)]


def _critical_when_idle(model: Model, plan: np.ndarray, workers: Workers) -> list[Moment]:
    """With nothing dispatched, the limits are nearest in the slices that grow most or least."""
    growth = [each.profile.growth for each in model.declared.fixed_power]
    ends = {0, *(int(end) for each in growth for end in (each.argmin(), each.argmax()))}
    return _critical(model, replay_all_hours(model.declared, model.idle_operation(plan), workers, ends).worst)


def _measure(model: Model, operation: Operation, moments: Sequence[Moment], workers: Workers) -> dict[Limit, _Measured]:
    declared, table = model.declared, model.declared.case.grid
    found: dict[Limit, list[tuple[np.ndarray, np.ndarray, Probe]]] = {}
    for at in sorted({at for at, _ in moments}):
        workers.stop.check()
        probes = probe(model, operation, [each for each in moments if each[0] == at], workers)
        grid = PlannedGrid(declared, operation, model.program.slices[at].node)
        excess = grid.replay(at, _hours(model, moments, at), np.vstack([each.values for each in probes])).excess
        for each, in_ac in zip(probes, np.split(excess, len(probes)), strict=True):
            for column, limit in enumerate(grid.limits if np.isfinite(in_ac).all() else ()):
                if (reading := each.readings.get(limit)) is not None:
                    bound = {"min_voltage": table.min_voltage_pu, "max_voltage": table.max_voltage_pu}.get(
                        limit.kind, 1
                    )
                    modelled = bound - reading if limit.kind == "min_voltage" else reading - bound
                    found.setdefault(limit, []).append((modelled, in_ac[:, column], each))
    return {
        limit: _Measured(
            np.concatenate([modelled for modelled, _, _ in own]),
            np.concatenate([in_ac for _, in_ac, _ in own]),
            any(limit in each.shadow_prices for _, _, each in own),
            any(limit in each.broken for _, _, each in own),
        )
        for limit, own in found.items()
    }


def _saving(model: Model, operation: Operation, room: Margins, critical: list[Moment], workers: Workers) -> float:
    """What this room would save: by the limits' shadow prices in the critical moments and in some at random."""
    program, declared, samples = model.program, model.declared, len(model.program.data)
    others = [moment for moment in np.ndindex(len(program.slices), samples) if moment not in critical]
    count = min(len(others), max(DRAWN_HOURS // declared.operation.size, 1))
    drawn = [others[at] for at in np.random.default_rng(0).choice(len(others), count, replace=False).tolist()]
    if drawn:  # each is solved from the one before
        scale = pivot_scale(program, operation.plan[program.first.links])
        rows = tour(program.data[[sample for _, sample in drawn]], np.arange(count), scale)
        drawn = sorted((drawn[row] for row in rows.tolist()), key=lambda moment: moment[0])
    grid = PlannedGrid(declared, operation, declared.horizon.highest_leaf)
    per_voltage = 1.0 if declared.case.grid.power_flow == "sensitivity" else 2.0
    per_margin = dict(zip(grid.limits, np.nan_to_num(grid.ratings_mva, nan=per_voltage).tolist(), strict=True))
    worth: dict[Limit, float] = {}
    for moments, stands_for in ((critical, 1.0), (drawn, len(others) / max(count, 1))):
        workers.stop.check()
        for (at, _), each in zip(moments, probe(model, operation, moments, workers), strict=True):
            for limit, price in each.shadow_prices.items():
                weight = stands_for * program.weights[at] / samples * per_margin.get(limit, 0.0)
                worth[limit] = worth.get(limit, 0.0) + price * weight
    margins = declared.adjustments.margins
    return sum(worth.get(limit, 0.0) * (margins.get(limit, 0.0) - new) for limit, new in room.items())
