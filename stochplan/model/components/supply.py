"""Energy bought and sold at the substations."""

import numpy as np

from stochplan.grid.ac.power_flow import zip_factor
from stochplan.model.components.existing import CURTAILED
from stochplan.model.components.tariff import EXPORT, IMPORT, Tariff
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Findings, Meter, Operation
from stochplan.model.core.stage import Expr
from stochplan.model.formulations.hourly import steered_parts
from stochplan.model.formulations.network import Network

TIE_BREAK = "loss_surcharge"
"""A cost part of the model alone. Where energy is free, it keeps a dispatch from wasting any."""
TIE_BREAK_PER_KWH = 1e-6
SIMULTANEOUS_KW = 0.1
# No grid that keeps its voltage limits loses more than this share of all that is drawn and fed in.
MOST_LOST_SHARE = 0.25


def add_supply(model: Builder, network: Network) -> list[Meter]:
    """Exports earn the lower of the two prices, so that trading with oneself cannot pay, and any rest as a bonus."""
    tariff = Tariff.of(model)
    export_price = tariff.capped_export_per_kwh
    import_per_mwh, export_per_mwh = energy_prices(model)
    meters = []
    for number, (source, supply) in enumerate(zip(model.grid.sources, network.supplies, strict=True)):
        imported, exported = model.operation.variable(), model.operation.variable()
        model.operation.equal(imported - exported, supply.p)
        model.operation.cost(IMPORT, import_per_mwh * imported)
        model.operation.cost(EXPORT, -export_per_mwh * exported)
        if (bonus := tariff.export_per_kwh - export_price).any():
            model.operation.cost(
                EXPORT, -_per_mwh(model, "export_bonus", bonus) * _most_export(model, number, imported - exported)
            )
        model.emit(tariff.co2_kg_per_kwh, imported)
        name = model.grid.buses[source.bus].name
        model.record("import_kw", name, imported * KW_PER_MW)
        model.record("export_kw", name, exported * KW_PER_MW)
        meters.append(Meter("import_kw", name, source.bus, supply.highest))
    model.record("losses_kw", "", network.losses_mw * KW_PER_MW)
    if model.is_optimistic and (np.abs(export_price) < TIE_BREAK_PER_KWH).any():
        curtailed_mw = sum(each.p_mw for each in model.injections if each.asset == CURTAILED)
        model.operation.cost(TIE_BREAK, TIE_BREAK_PER_KWH * KW_PER_MW * (network.losses_mw + 2 * curtailed_mw))
    model.inspections.append(_count_both_directions)
    return meters


def energy_prices(model: Builder) -> tuple[Expr, Expr]:
    """Per MWh, by step: what an import costs, and what an export earns, up to that.

    They are sums of series that are never negative, so that the operation is bounded at any mix of those.
    """
    tariff = Tariff.of(model)
    export_price = tariff.capped_export_per_kwh
    earning = _per_mwh(model, "export_price", np.maximum(export_price, 0.0))
    paying = _per_mwh(model, "export_charge", np.maximum(-export_price, 0.0))
    premium = _per_mwh(model, "import_premium", tariff.import_per_kwh - export_price)
    return earning - paying + premium, earning - paying


def _per_mwh(model: Builder, name: str, per_kwh: np.ndarray) -> Expr:
    return model.profile(f"{name}_per_kwh", per_kwh, "energy", is_price=True).steps * KW_PER_MW


def _most_export(model: Builder, source: int, net_mw: Expr) -> Expr:
    """A variable that can be as high as a source's export. In an hour whose direction is certain, no higher."""
    stage, is_behind, limits = model.operation, model.feeders.source == source, model.case.grid
    load_mw, generation_mw, draws_mw, feeds_mw = np.zeros((4, len(model.horizon.period), len(model.inputs.hours)))
    for power in model.fixed_power:
        power_mw = np.outer(power.profile.growth, power.profile.values) * power.power_mva.real[is_behind].sum()
        (load_mw if power.is_load else generation_mw)[:] += power_mw
    fed_mw: Expr = 0.0
    for injection in (each for each in [*model.injections, *model.shunts] if is_behind[each.bus]):
        for part in (part for part in steered_parts(model, injection) if part.kind[0] == 0):
            (draws_mw if part.kind[1] > 0 else feeds_mw)[:] += model.by_slice(part.most)
            fed_mw = fed_mw + part.amount * float(part.kind[1] < 0)
    by_voltage = (
        load_mw * zip_factor(model.case.load, np.array([limits.min_voltage_pu, limits.max_voltage_pu]))[:, None, None]
    )
    most_import_mw = by_voltage.max(axis=0) - generation_mw + draws_mw
    most_import_mw += MOST_LOST_SHARE * (np.abs(load_mw) + generation_mw + draws_mw)
    surplus_mw = generation_mw - by_voltage.min(axis=0)
    export_mw = stage.variable(-np.inf)
    stage.at_most(export_mw, model.at_least(f"most_import:{source}", most_import_mw.clip(0)) - net_mw)
    stage.at_most(export_mw, model.at_least(f"surplus:{source}", surplus_mw.clip(0)) + fed_mw)
    stage.at_most(export_mw, model.at_least(f"most_export:{source}", (surplus_mw + feeds_mw).clip(0)))
    if model.adjustments.is_exact:
        exports, most_mw = (
            stage.variable(0.0, 1.0, integer=True),
            float(np.max([most_import_mw, surplus_mw + feeds_mw])),
        )
        stage.at_most(export_mw, most_mw * exports)
        stage.at_most(export_mw, most_mw * (1 - exports) - net_mw)
    return export_mw


def _count_both_directions(operation: Operation) -> Findings:
    both_kw = np.minimum(operation.everywhere("import_kw")[1], operation.everywhere("export_kw")[1])
    return Findings(figures={"hours_importing_and_exporting": int((both_kw.max(axis=2) > SIMULTANEOUS_KW).sum())})
