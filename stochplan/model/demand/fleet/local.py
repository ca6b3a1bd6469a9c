"""Charging beside the other power at its own bus."""

import numpy as np

from stochplan.case.fleet import Fleet
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Findings, Limit, Operation
from stochplan.model.existing import CURTAILED, UNSERVED_LOAD
from stochplan.model.shapes import radius_needed


def existing_generation_kw(model: Builder) -> np.ndarray:
    """Hours by buses."""
    return np.maximum(_fixed_kva(model, is_load=False)[0].real, 0.0)


def keep_to_headroom(model: Builder, bus: int, counts: dict[str, np.ndarray], sizes_kva: dict[str, complex]) -> None:
    """Bound the cars that charge at once by the whole number that fits under the node's rating.

    The relaxation would use the fraction of a car that is left over. No load is shed to make room for one more.
    """
    node, loads, steps = model.grid.buses[bus], model.case.load, model.operation.size
    is_steered = any(each.bus == bus and each.asset not in ("ev", UNSERVED_LOAD) for each in model.injections)
    if is_steered or np.isinf(node.rating_mva) or loads.impedance_share or loads.current_share:
        return
    hours = slice(model.run * steps, (model.run + 1) * steps)
    net_kva = (_fixed_kva(model, is_load=True) - _fixed_kva(model, is_load=False))[:, hours, bus]
    rating_kva = node.rating_mva * KW_PER_MW * (1 - model.margin(Limit("node", node.name)))
    for name, size_kva in sizes_kva.items():
        for count, base_kva in zip(counts[name], net_kva.T, strict=True):
            if len(sizes_kva) > 1 and min(base_kva.real.min(), base_kva.imag.min()) < 0:
                continue  # another type's load could make room
            power = base_kva[:, None] + size_kva * np.arange(count.ub + 1)
            fits = (radius_needed(power.real, power.imag) <= rating_kva * (1 + 1e-9)).any(axis=0)
            if fits.any():
                count.setub(float(np.flatnonzero(fits)[-1]))


def self_consumption(model: Builder, table: Fleet, operation: Operation) -> Findings:
    """The papers' term, and the share of PV that the load and the cars of its own bus take."""

    def by_bus(asset: str) -> np.ndarray:
        power_kw = np.zeros((*operation.values.shape[:2], len(model.grid.buses)))
        for each in model.injections:
            if each.asset == asset:
                power_kw[:, :, each.bus] += operation.recorded(f"{asset}_kw", each.location)
        return power_kw

    def expected(values: np.ndarray) -> float:
        return float(np.average(values.sum(axis=(1, 2)), weights=operation.horizon.probability))

    existing_kw, charging_kw = existing_generation_kw(model), by_bus("ev")
    made_kw = existing_kw - by_bus(CURTAILED) + by_bus("pv")
    if expected(made_kw) <= 0:
        return Findings()
    load_kw = np.maximum(_fixed_kva(model, is_load=True).real - by_bus(UNSERVED_LOAD), 0.0)
    runs = len(operation.hours) // model.operation.size
    figures = {
        "pv_consumed_locally_share": expected(np.minimum(made_kw, load_kw + charging_kw)) / expected(made_kw),
        "pv_matched_by_charging_share": expected(np.minimum(made_kw, charging_kw)) / expected(made_kw),
    }
    if existing_kw.any():
        figures["pv_mismatch"] = expected(charging_kw / (existing_kw + table.pv_offset_kw)) / runs
    return Findings(figures=figures)


def _fixed_kva(model: Builder, is_load: bool) -> np.ndarray:
    """Slices by hours by buses."""
    total = np.zeros((len(model.horizon.period), len(model.inputs.hours), len(model.grid.buses)), dtype=complex)
    for power in model.fixed_power:
        if power.is_load == is_load:
            total += np.outer(power.profile.growth, power.profile.values)[:, :, None] * power.power_mva * KW_PER_MW
    return total
