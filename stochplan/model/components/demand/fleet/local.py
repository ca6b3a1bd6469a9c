"""Charging beside the other power at its own bus."""

import numpy as np

from stochplan.case.fleet import Fleet
from stochplan.model.components.existing import CURTAILED, UNSERVED_LOAD
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Findings, Limit, Operation
from stochplan.model.core.shapes import radius_needed


def existing_generation_kw(model: Builder) -> np.ndarray:
    """Hours by buses."""
    return np.maximum(_fixed_kva(model, is_load=False)[0].real, 0.0)


def most_at_full_power(model: Builder, bus: int, sizes_kva: np.ndarray, parked: int) -> np.ndarray:
    """Slices by hours by types: the whole number of cars that fits under the node's rating, or infinity.

    A bound would otherwise use the fraction of a car that is left over. No load is shed to make room for one more.
    """
    node, loads = model.grid.buses[bus], model.case.load
    net_kva = _fixed_kva(model, True, [bus]) - _fixed_kva(model, False, [bus])
    most = np.full((*net_kva.shape[:2], len(sizes_kva)), np.inf)
    is_steered = any(each.bus == bus and each.asset not in ("ev", UNSERVED_LOAD) for each in model.injections)
    if is_steered or np.isinf(node.rating_mva) or loads.impedance_share or loads.current_share:
        return most
    rating_kva = node.rating_mva * KW_PER_MW * (1 - model.margin(Limit("node", node.name)))
    # Beside generation, another type's load could make room.
    is_alone = (len(sizes_kva) == 1) | (np.minimum(net_kva.real, net_kva.imag) >= 0)[:, :, 0]
    for kind, size_kva in enumerate(sizes_kva):
        power = net_kva + size_kva * np.arange(parked + 1)
        fits = radius_needed(power.real, power.imag) <= rating_kva * (1 + 1e-9)
        most[:, :, kind] = np.where(fits.any(axis=2) & is_alone, parked - fits[:, :, ::-1].argmax(axis=2), np.inf)
    return most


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
    samples = len(operation.hours) // model.operation.size
    figures = {
        "pv_consumed_locally_share": expected(np.minimum(made_kw, load_kw + charging_kw)) / expected(made_kw),
        "pv_matched_by_charging_share": expected(np.minimum(made_kw, charging_kw)) / expected(made_kw),
    }
    if existing_kw.any():
        figures["pv_mismatch"] = expected(charging_kw / (existing_kw + table.pv_offset_kw)) / samples
    return Findings(figures=figures)


def _fixed_kva(model: Builder, is_load: bool, buses: list[int] | slice = slice(None)) -> np.ndarray:
    """Slices by hours by buses."""
    count = len(np.arange(len(model.grid.buses))[buses])
    total = np.zeros((len(model.horizon.period), len(model.inputs.hours), count), dtype=complex)
    for power in model.fixed_power:
        if power.is_load == is_load:
            total += np.outer(power.profile.growth, power.profile.values)[:, :, None] * power.power_mva[buses]
    return total * KW_PER_MW
