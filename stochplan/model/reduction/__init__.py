"""Leaving out of the power flow the parts of a radial grid where nothing is decided.

The folded model lacks the limits inside those parts, and books their losses at the highest voltages of any plan. So
its bound holds for the whole grid. A verifier has the parts unfolded in which a plan meets a limit.
"""

import copy
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from stochplan.grid.ac.power_flow import zip_factor
from stochplan.grid.folding import fold_grid, with_junctions
from stochplan.grid.radial import Radial
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import FixedPower, Folding
from stochplan.model.formulations.typical import typical_point
from stochplan.model.reduction.choice import critical_buses, decided_buses, rated_buses
from stochplan.model.reduction.flows import WholeGrid
from stochplan.model.reduction.losses import inner_losses

# Under `auto`, a fold must leave out this many buses, and this share of them.
LEAST_BUSES, LEAST_SHARE = 25, 0.2


def choose_folding(model: Builder, branches: Iterable[int]) -> Folding | None:
    """Call when all that the plan can steer is declared. `branches` have a limit that the plan can move."""
    if not _can_fold(model):
        return None
    grid, radial = model.grid, Radial(model.grid, model.feeders)
    is_kept = with_junctions(grid, radial, decided_buses(model, branches))
    if not _is_worth_it(model, is_kept):
        return None
    whole = WholeGrid(model, grid, np.abs(typical_point(model).voltage_pu) ** 2)
    is_kept |= model.inputs.once("critical buses", lambda: critical_buses(model, whole))
    is_kept = with_junctions(grid, radial, is_kept | rated_buses(model)[1])
    if not _is_worth_it(model, is_kept):
        return None
    fold = fold_grid(grid, radial, is_kept, whole.typical_level)
    conductance = fold.active_shares @ (radial.branch_conductance * whole.typical_level) / whole.typical_level[is_kept]
    return Folding(fold, inner_losses(model, whole, fold), conductance, whole.typical_level)


def lumped_power(model: Builder) -> list[FixedPower]:
    """The existing loads and generators, by bus of the whole grid, at the buses where the power flow has them."""
    if model.folding is None:
        return model.fixed_power
    fold, lumped = model.folding.fold, []
    drawn = zip_factor(model.case.load, np.sqrt(model.folding.typical_level))
    for power in model.fixed_power:
        factor = drawn if power.is_load else np.ones(len(drawn))
        # Power of the other sign cannot be shed or turned down, so it must not cancel what can.
        for is_part in (power.power_mva.real >= 0, power.power_mva.real < 0):
            power_mva = np.zeros(len(drawn), dtype=complex)
            power_mva[fold.kept] = fold.lump(power.power_mva * is_part * factor) / factor[fold.kept]
            lumped += [replace(power, power_mva=power_mva)] * bool(power_mva.any())
    return lumped


def folded_view(model: Builder) -> Builder:
    """The model with the reduced grid in place of its own. What is declared to the one is declared to both."""
    assert model.folding
    fold, view = model.folding.fold, copy.copy(model)
    buses, branches, is_rated = fold.bus_places, fold.branch_places, rated_buses(model)[0][fold.kept]
    own = (
        bus if rated else replace(bus, rating_mva=np.inf) for bus, rated in zip(fold.grid.buses, is_rated, strict=True)
    )
    view.grid, view.feeders = replace(fold.grid, buses=tuple(own)), fold.feeders
    view.fixed_power = [replace(each, power_mva=each.power_mva[fold.kept]) for each in lumped_power(model)]
    view.injections = [replace(each, bus=buses[each.bus]) for each in model.injections]
    view.shunts = [replace(each, bus=buses[each.bus]) for each in model.shunts]
    view.branch_choices = {branches[index]: each for index, each in model.branch_choices.items()}
    view.highest_ratings_pu = {branches[index]: each for index, each in model.highest_ratings_pu.items()}
    view.changers, view.tap_models = {}, []
    for index, changer in model.changers.items():
        branch = replace(view.grid.branches[branches[index]], tap=changer.branch.tap)
        view.changers[branches[index]] = replace(changer, branch=branch)
    return view


def _can_fold(model: Builder) -> bool:
    case = model.case
    is_radial = case.grid.power_flow != "sensitivity" and not model.feeders.ties
    # A voltage cost and ZIP loads count every bus. Fleets and true cones cannot be operated again on another fold.
    has_zip = model.is_optimistic and (case.load.impedance_share or case.load.current_share)
    is_plain = not (case.grid.voltage_cost_per_pu2 or has_zip or model.after_assets or case.has_true_cones)
    return model.adjustments.may_reshape and case.grid.fold != "never" and is_radial and is_plain


def _is_worth_it(model: Builder, is_kept: np.ndarray) -> bool:
    least = 1 if model.case.grid.fold == "always" else max(LEAST_BUSES, LEAST_SHARE * len(is_kept))
    return bool((~is_kept).sum() >= least)
