"""Energy bought and sold at the substations."""

import numpy as np

from scenario_gen.words import counted
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Findings, Meter, Operation
from stochplan.model.economics import part_factor
from stochplan.model.power_flow.network import Network

LEAST_LOSS_PRICE_PER_KWH = 1e-4
SIMULTANEOUS_KW = 0.1
PRICED_PARTS = ("energy_import", "energy_export")


def add_supply(model: Builder, network: Network) -> list[Meter]:
    """Price imports and exports so that neither trading with oneself nor inventing losses can pay."""
    export_price, spread = prices_per_kwh(model)

    def per_mwh(name: str, per_kwh: np.ndarray) -> np.ndarray:
        return model.profile(f"{name}_per_kwh", per_kwh, "energy", is_price=True).steps * KW_PER_MW

    # Three parts that are never negative, so that the operation is bounded at any mix of them.
    earning = per_mwh("export_price", np.maximum(export_price, 0.0))
    paying = per_mwh("export_charge", np.maximum(-export_price, 0.0))
    premium = per_mwh("import_premium", spread)
    intensity = model.inputs.series(model.case.energy.co2_kg_per_kwh, "energy.co2_kg_per_kwh", lowest=0.0)
    meters = []
    for source, supply in zip(model.grid.sources, network.supplies, strict=True):
        imported, exported = model.operation.variable(), model.operation.variable()
        model.operation.equal(imported - exported, supply.p)
        model.operation.cost("energy_import", (earning - paying + premium) * imported)
        model.operation.cost("energy_export", (paying - earning) * exported)
        model.emit(intensity, imported)
        name = model.grid.buses[source.bus].name
        model.record("import_kw", name, imported * KW_PER_MW)
        model.record("export_kw", name, exported * KW_PER_MW)
        meters.append(Meter("import_kw", name, source.bus, supply.highest))
    model.record("losses_kw", "", network.losses_mw * KW_PER_MW)
    if network.can_invent_losses and export_price.min() < LEAST_LOSS_PRICE_PER_KWH:
        model.operation.cost("loss_surcharge", (paying + LEAST_LOSS_PRICE_PER_KWH * KW_PER_MW) * network.losses_mw)
    model.inspections.append(_check_one_direction)
    return meters


def prices_per_kwh(model: Builder) -> tuple[np.ndarray, np.ndarray]:
    """The export price, and what an import costs more."""
    table = model.case.energy
    price = model.inputs.series(table.price_per_kwh, "energy.price_per_kwh")
    export_price = price * table.export_price_share
    if table.export_price_per_kwh:
        export_price = model.inputs.series(table.export_price_per_kwh, "energy.export_price_per_kwh")
        if hours := int((export_price > price).sum()):
            model.inputs.warn(
                f"energy.export_price_per_kwh is above the import price in {counted(hours, 'hour')}, which would "
                "pay for importing and exporting at once. In those hours exports earn the import price."
            )
    # Levelled rates go into the prices, so that the rule below holds for them too.
    for_import, for_export = (part_factor(model.case.economics, part, True) for part in PRICED_PARTS)
    price, export_price = (
        price * for_import,
        np.minimum(np.minimum(export_price, price) * for_export, price * for_import),
    )
    return export_price, price - export_price


def _check_one_direction(operation: Operation) -> Findings:
    both_kw = np.minimum(operation.everywhere("import_kw")[1], operation.everywhere("export_kw")[1])
    hours = int((both_kw.max(axis=2) > SIMULTANEOUS_KW).sum())
    warnings = (
        [f"The dispatch imports and exports at once at one substation in {counted(hours, 'hour')}."] if hours else []
    )
    return Findings(warnings, {"hours_importing_and_exporting": hours})
