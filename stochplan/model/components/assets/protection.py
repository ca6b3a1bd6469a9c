"""Protective devices, stepped by current (Cui et al.)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from stochplan.case.assets import CATALOGUE, Device, DeviceType
from stochplan.errors import InputError, suggest
from stochplan.findings import Finding, Severity, Topic
from stochplan.grid.circuits import conductor_rating_pu
from stochplan.grid.network import Circuit, Grid
from stochplan.inputs.given import Row, plain
from stochplan.model.components.assets.reinforcement import Candidate
from stochplan.model.components.assets.renewals import invest_until_removed
from stochplan.model.components.assets.steps import Steps, add_steps, weighted
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import MOST_MARGIN, Findings, Limit, Operation
from stochplan.model.formulations.network import Network, SteppedLimit

NO_DEVICE = DeviceType(steps=((1.0, 0.0),))


@dataclass(frozen=True)
class _Option:
    type: str
    terms: DeviceType
    rating_a: float
    price: float

    @property
    def label(self) -> str:
        return f"{self.type} {self.rating_a:g} A"

    def fits(self, conductors_a: np.ndarray) -> np.ndarray:
        """Marks the conductors that are rated at least as high as this device."""
        return np.asarray(self.rating_a <= conductors_a * (1 + 1e-9))


@dataclass(frozen=True)
class _Protected:
    branch: int
    name: str
    amperes_per_pu: float
    options: list[_Option]
    steps: Steps
    limit: SteppedLimit
    conductors_a: np.ndarray
    """By state of its branch: the highest rating that a new device may have."""
    candidate: Candidate | None
    chosen_freely: list[_Option]
    """The new devices that the case does not commit to."""


def find_devices(model: Builder) -> dict[int, tuple[Device, str]]:
    """By branch: its device, and the place where the case or a given plan names it."""
    table, grid, devices = model.case.protection, model.grid, {}
    for key, device in table.devices.items() if table else ():
        if (branch := grid.branch_index(key, "protection.devices")) in devices:
            raise InputError(f"protection.devices.{key}: this branch is listed twice. Keep one device on it.")
        devices[branch] = device, f"protection.devices.{key}"
    for name in model.given.locations("protection"):
        branch = grid.branch_index(name, "given")
        for row in model.given.replacements("protection", name):
            devices[branch] = _existing_device(row, devices[branch][0] if branch in devices else None), row.place
    return devices


def add_protection(
    model: Builder, network: Network, devices: dict[int, tuple[Device, str]], candidates: dict[int, Candidate]
) -> None:
    types = model.case.protection.types if model.case.protection else CATALOGUE
    protected = [
        _protect(model, network, branch, _options(device, types, place), candidates.get(branch))
        for branch, (device, place) in devices.items()
    ]
    if not protected:
        return
    model.inspections.append(partial(_list_devices, protected))
    model.grid_changes.append(partial(_rate_branches, protected))


def _existing_device(row: Row, listed: Device | None) -> Device:
    named = re.fullmatch(r"(.+?)\s*(\d+\.?\d*)\s*A", row.option)
    if not named or not float(named[2]):
        raise InputError(f"{row.place}: the option '{row.option}' should be a type and a rating, such as 'fuse 80 A'.")
    return Device(type=named[1], rating_a=float(named[2]), may_become=listed.may_become if listed else ())


def _options(device: Device, types: dict[str, DeviceType], place: str) -> list[_Option]:
    """The existing device, then each that may replace it."""

    def steps(name: str, above_a: float) -> list[_Option]:
        if name not in types:
            raise InputError(f"{place}: there is no device type '{name}'. {suggest(name, types)}")
        return [_Option(name, types[name], *step) for step in sorted(types[name].steps) if step[0] > above_a]

    present_a = device.rating_a or 0.0
    options = [option for name in (device.type, *device.may_become) for option in steps(name, present_a)]
    own = types[device.type]
    for name in own.successors:
        options += steps(name, max(present_a, max(own.steps)[0]))
    existing = _Option(device.type, own, present_a, 0.0) if present_a else _Option("none", NO_DEVICE, 0.0, 0.0)
    return [existing, *dict.fromkeys(options)]


def _protect(
    model: Builder, network: Network, branch: int, options: list[_Option], candidate: Candidate | None
) -> _Protected:
    grid, current = model.grid, network.currents[branch]
    name, amperes = grid.branches[branch].name, grid.amperes_per_pu(branch)
    limit = Limit("protection", name)
    if not model.adjustments.any_plan and all(row.is_existing for row in model.given.at("protection", name)):
        options = _without_oversized(options, current.highest * amperes / (1 - MOST_MARGIN))
    states = candidate.choice.states if candidate else [grid.circuits[branch]]
    assert model.case.protection
    is_free = model.case.protection.rule == "load_only"
    conductors_a = np.array([np.inf if is_free else _conductor_rating_pu(each) * amperes for each in states])
    chosen_freely = _not_committed(model, name, options)
    bound = [] if model.adjustments.any_plan else chosen_freely
    options = [each for each in options if each not in bound or each.fits(conductors_a).any()]
    if not options[-1].rating_a:
        raise InputError(
            f"protection.devices: '{name}' needs a device, but its conductor carries {conductors_a.max():.0f} A at "
            "most, and every step is rated higher. Add a lower one to protection.catalogue, or offer a conductor."
        )
    labels = [option.label for option in options[1:]]
    steps = add_steps(model, "protection", name, labels, bus=grid.buses[grid.branches[branch].to_bus].name)
    if candidate:
        _keep_within_conductor(model, name, options, steps, bound, conductors_a, candidate)
    if not options[0].rating_a:
        model.plan.at_most(steps.in_service[0], 0, f"protection at {name}: the branch needs a device from the start")
    for option, installed, removed in zip(options[1:], steps.installed[1:], steps.removed[1:], strict=True):
        life_years = option.terms.life_years or model.case.protection.life_years
        price = option.price + option.terms.installation_cost
        invest_until_removed(model, "protection", price, life_years, installed, removed)
    model.invest("protection", weighted([option.terms.removal_cost for option in options], steps.removed))
    model.maintain(
        "protection_upkeep", weighted([each.terms.upkeep_cost_per_year for each in options], steps.in_service)
    )
    ratings_pu = np.array([option.rating_a for option in options]) / amperes
    stepped = SteppedLimit(model, current, limit, weighted(ratings_pu, steps.in_service), ratings_pu)
    return _Protected(branch, name, amperes, options, steps, stepped, conductors_a, candidate, chosen_freely)


def _conductor_rating_pu(circuits: Sequence[Circuit]) -> float:
    """What lines can carry, before any `max_loading_percent`.

    A transformer sets no limit, since its device is rated above it to pass the inrush current.
    """
    if circuits[0].branch.is_transformer:
        return np.inf
    branches = (replace(each.branch, rating_pu=each.branch.rating_pu / each.branch.usable_share) for each in circuits)
    return conductor_rating_pu([Circuit(each) for each in branches])


def _not_committed(model: Builder, name: str, options: list[_Option]) -> list[_Option]:
    """The new devices that the plan may have only within the conductor's rating. What the user has decided stands."""
    committed = {plain(row.option) for row in model.given.at("protection", name) if not row.is_existing}
    return [each for each in options[1:] if plain(each.label) not in committed]


def _keep_within_conductor(
    model: Builder,
    name: str,
    options: list[_Option],
    steps: Steps,
    bound: list[_Option],
    conductors_a: np.ndarray,
    candidate: Candidate,
) -> None:
    """For each rating: a device of that or more is in service only with a conductor of that or more."""
    rule = f"protection at {name}: a new device is rated above the conductor"
    for least in {
        each.rating_a: each for each in options if each in bound and not each.fits(conductors_a).all()
    }.values():
        is_as_high = np.array([each in bound and each.rating_a >= least.rating_a for each in options])
        strong_enough = candidate.choice.in_service[least.fits(conductors_a)].sum(axis=0)
        model.plan.at_most(steps.in_service[is_as_high].sum(axis=0), strong_enough, rule)


def _without_oversized(options: list[_Option], highest_a: float) -> list[_Option]:
    """Drop each step that is no cheaper than a lower one of its type that carries any current of any plan."""
    enough = [option for option in options if option.rating_a >= highest_a]
    return [
        option
        for option in options
        if not any(
            other.type == option.type and other.rating_a < option.rating_a and other.price <= option.price
            for other in enough
        )
    ]


def _list_devices(protected: list[_Protected], operation: Operation) -> Findings:
    findings, rows = Findings(), []
    for device in protected:
        peaks_a = device.limit.peak_current(operation) * device.amperes_per_pu
        chosen = device.steps.chosen(operation)
        for node, earlier in enumerate(operation.horizon.tree.before(chosen, 0)):
            before, after = device.options[earlier], device.options[chosen[node]]
            details = {
                "old_type": before.type,
                "old_rating_a": before.rating_a,
                "new_rating_a": after.rating_a,
                "peak_current_a": round(float(peaks_a[node]), 1),
            }
            findings.plan_details[node, "protection", device.name] = details
            row = {"branch": device.name, "type": after.type, **details}
            rows += [place | row for place in operation.horizon.places(node)]
        findings.warnings += _above_conductor(device, operation)[:1]
    findings.tables["protection"] = pd.DataFrame(rows)
    return findings


def _above_conductor(device: _Protected, operation: Operation) -> list[Finding]:
    """A plan that the user gives fails with such a device, unless the case itself commits to it."""
    chosen, conductor_a = device.steps.chosen(operation), np.full(len(operation.horizon.tree), device.conductors_a[0])
    if device.candidate:
        in_service = np.array([operation.planned(each) for each in device.candidate.choice.in_service])
        conductor_a = device.conductors_a[in_service.argmax(axis=0)]
    return [
        Finding(
            *(
                (Topic.BROKEN_LIMIT, Severity.SERIOUS)
                if device.options[option] in device.chosen_freely
                else (Topic.INPUT, Severity.NOTABLE)
            ),
            f"The given {device.options[option].label} on branch {device.name} does not protect its conductor of "
            f"{rating_a:.0f} A. Give it a lower step or a stronger conductor, or plan again.",
        )
        for option, rating_a in zip(chosen, conductor_a, strict=True)
        if option and not device.options[option].fits(rating_a)
    ]


def _rate_branches(protected: list[_Protected], grid: Grid, operation: Operation, node: int) -> Grid:
    branches = list(grid.branches)
    for device in protected:
        rating_a = device.options[device.steps.chosen(operation)[node]].rating_a
        branches[device.branch] = replace(branches[device.branch], protection_pu=rating_a / device.amperes_per_pu)
    return replace(grid, branches=tuple(branches))
