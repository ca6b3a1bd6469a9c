"""On-load tap changers and line regulators: those that the grid has, and those that a plan may add."""

from dataclasses import replace

from scenario_gen.words import listed
from stochplan.case.remedies import TapChangers
from stochplan.errors import InputError
from stochplan.grid.ac.taps import regulated_bus
from stochplan.grid.network import Branch, TapChanger
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Changer


def add_changers(model: Builder) -> None:
    if model.case.grid.taps != "fixed":
        _let_taps_move(model)
    for asset, table in (("tap_changer", model.case.tap_changers), ("regulator", model.case.regulators)):
        if table:
            _offer(model, asset, table)


def _let_taps_move(model: Builder) -> None:
    grid, table = model.grid, model.case.grid
    tapped = {index: branch.tap for index, branch in enumerate(grid.branches) if branch.tap}
    moving = {index: (tap, None) for index, tap in tapped.items() if tap.is_on_load}
    if not moving and not table.tap_ranges and not model.case.tap_changers and tapped:
        moving = {index: (tap, None) for index, tap in tapped.items()}
        names = listed((grid.branches[index].name for index in moving), 4)
        model.inputs.warn(
            f"grid.taps: no transformer is marked as on-load, so all that have a range move: {names}. "
            "Name those that really can in grid.tap_ranges."
        )
    changers: dict[int, tuple[TapChanger, float | None]] = dict(moving)
    for name, own in table.tap_ranges.items():
        index = grid.branch_index(name, "grid.tap_ranges")
        if not (own.steps or index in tapped):
            raise InputError(f"grid.tap_ranges.{name}: the grid gives it no range. Add steps and step_pu.")
        tap = _new_tap(model, index, own.steps, own.step_pu) if own.steps and own.step_pu else tapped[index]
        changers[index] = tap, own.set_point_pu
    if not (changers or model.case.tap_changers or model.case.regulators):
        raise InputError(
            f"grid.taps: {grid.name} has no transformer with a tap range. "
            "Describe one in grid.tap_ranges, or remove grid.taps."
        )
    for index, (tap, set_point_pu) in changers.items():
        target_pu = _target_pu(model, set_point_pu or table.tap_set_point_pu or tap.set_point_pu, "grid.taps")
        branch = replace(grid.branches[index], tap=replace(tap, is_on_load=True))
        model.changers[index] = Changer(branch, target_pu, table.taps != "dispatched")


def _offer(model: Builder, asset: str, table: TapChangers) -> None:
    grid, key, given = model.grid, f"{asset}s", model.given.locations(asset)
    named = {grid.branch_index(name, f"{key}.branches"): f"{key}.branches" for name in table.branches or ()}
    named |= {grid.branch_index(name, place): place for name, place in given.items()}
    for index, place in named.items():
        if obstacle := _obstacle(model, asset, index):
            raise InputError(f"{place}: '{grid.branches[index].name}' {obstacle}.")
    chosen = [index for index in range(len(grid.branches)) if not _obstacle(model, asset, index)]
    chosen = chosen if table.branches is None else sorted(named)
    if not chosen:
        raise InputError(f"{key}: no branch can take one. Remove the table, or see grid.taps for those that exist.")
    target_pu, holds_target = _target_pu(model, table.set_point_pu, key), model.case.grid.taps != "dispatched"
    for index in chosen:
        branch = replace(grid.branches[index], tap=_new_tap(model, index, table.steps, table.step_pu))
        model.changers[index] = Changer(branch, target_pu, holds_target)
        if not model.given.count(asset, branch.name)[0]:
            bus = grid.buses[regulated_bus(grid, model.inputs.feeders, index)].name
            built = model.decide(asset, branch.name, "", 1, bus=bus)
            model.invest(key, built * table.cost, table.life_years)
            in_service = model.link(model.in_service(built), 1.0, interior=0.5)
            model.changers[index] = Changer(branch, target_pu, holds_target, in_service, model.in_service(built))


def _obstacle(model: Builder, asset: str, index: int) -> str | None:
    """Why a branch cannot take a new changer, with the cure."""
    branch: Branch = model.grid.branches[index]
    if branch.is_transformer != (asset == "tap_changer"):
        return (
            "is a transformer. List it in [tap_changers]"
            if branch.is_transformer
            else "is a line. List it in [regulators]"
        )
    if index in model.changers:
        return "has a changer that moves already. Remove it from the list"
    if index in model.inputs.feeders.ties and not branch.is_transformer:
        return "closes a loop, so it has no far end. Choose another line"
    return None


def _new_tap(model: Builder, index: int, steps: int, step_pu: float) -> TapChanger:
    at_to_bus = regulated_bus(model.grid, model.inputs.feeders, index) == model.grid.branches[index].to_bus
    return TapChanger.even(steps, step_pu, at_to_bus)


def _target_pu(model: Builder, set_point_pu: float | None, key: str) -> float:
    table = model.case.grid
    if set_point_pu is None or table.taps == "dispatched":
        return (table.min_voltage_pu + table.max_voltage_pu) / 2
    if not table.min_voltage_pu < set_point_pu < table.max_voltage_pu:
        cure = "grid.tap_set_point_pu" if key == "grid.taps" else f"{key}.set_point_pu"
        raise InputError(f"{key}: the set point of {set_point_pu:g} p.u. is not inside the voltage limits. Set {cure}.")
    return set_point_pu
