"""A branch with a choice of conductors: each option carries its own copy of the flow (Balas's disjunctive form).

The existing load and generation are data, and data times the choice is exact. Only what the dispatch steers is
copied, within bounds that follow the hour and are scaled by the choice. So a relaxed plan with a fraction of a new
conductor gets about that fraction of its benefit.
"""

import numpy as np

from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box, BranchChoice, Limit, Shunt
from stochplan.model.core.stage import Expr
from stochplan.model.formulations.hourly import KINDS, HourlyPower, Kind

SHUNT = "conductor_shunt"


def add_conductor_shunts(model: Builder) -> Expr:
    """What each option's charging and magnetising differ from the old branch's. Returns the active part, a loss."""
    losses_mw: Expr = 0.0
    for choice in model.branch_choices.values():
        old = choice.options[0]
        for new, in_service in zip(choice.options[1:], choice.in_service[1:], strict=True):
            fed_mva = -((new.shunt_pu - old.shunt_pu) / 2).conjugate()
            for bus in (old.from_bus, old.to_bus) if fed_mva else ():
                model.shunts.append(Shunt.of(SHUNT, old.name, bus, fed_mva, [(in_service, 1.0)], is_slight=True))
                losses_mw = losses_mw - model.shunts[-1].p_mw
    return losses_mw


def copy_radial_flows(model: Builder, hourly: HourlyPower, remainders: list[Box]) -> dict[int, list[tuple[Expr, Expr]]]:
    """For each bus that is fed by a choice: the active and reactive power that each option carries.

    `remainders` bound what a bus's flow has beyond data and steered power: losses, and what goes with the voltage.
    """
    feeders, stage, copies = model.feeders, model.operation, {}
    steered: list[dict[Kind, list[Expr]]] = [
        {kind: [part.amount for part in parts if part.kind == kind] for kind in KINDS} for parts in hourly.parts
    ]
    for bus in (bus for bus in reversed(feeders.order) if feeders.parent[bus] >= 0):
        if choice := model.branch_choices.get(int(feeders.branch[bus])):
            lossless = [[model.mix(hourly.known(bus, axis)) * on for on in choice.in_service] for axis in (0, 1)]
            for (axis, sign), amounts in steered[bus].items():
                if amounts:
                    most = model.mix(hourly.most[axis, sign][bus])
                    shares = [stage.variable(0.0, most * on) for on in choice.in_service]
                    stage.equal(sum(shares), sum(amounts))
                    lossless[axis] = [flow + sign * share for flow, share in zip(lossless[axis], shares, strict=True)]
                    steered[bus][axis, sign] = shares
            total = [
                [flow + rest for flow, rest in zip(flows, within(model, choice, *ends), strict=True)]
                if ends[0] < ends[1]
                else flows
                for flows, ends in zip(lossless, (remainders[bus][:2], remainders[bus][2:]), strict=True)
            ]
            copies[bus] = list(zip(*total, strict=True))
        for kind in KINDS:
            steered[feeders.parent[bus]][kind] += steered[bus][kind]
    return copies


def within(model: Builder, choice: BranchChoice, low: float | np.ndarray, high: float | np.ndarray) -> list[Expr]:
    """For each option, a flow that is 0 out of service and else between two numbers or series."""
    start, width = (model.mix(np.atleast_1d(each)) for each in (low, high - low))
    return [start * on + model.operation.variable(0.0, width * on) for on in choice.in_service]


def spill(model: Builder, branch: str) -> Expr:
    """A flow beyond those bounds, which are estimates. It lets every plan be operated, at the highest of penalties."""
    limit = Limit("flow_range", branch)
    return model.slack(limit, "voltage") - model.slack(limit, "voltage")
