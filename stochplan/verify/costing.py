"""What an operation really costs: with the energy of AC, the true peaks, and none of the model's own devices."""

from dataclasses import replace

import numpy as np

from stochplan.assess.ac.check import AcCheck
from stochplan.assess.assessment import Assessment
from stochplan.inputs.horizon import Horizon
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.components.demand_charges import PART as DEMAND_CHARGES
from stochplan.model.components.demand_charges import peaks_kw
from stochplan.model.components.existing import UNSERVED_LOAD
from stochplan.model.components.supply import TIE_BREAK
from stochplan.model.components.tariff import EXPORT, IMPORT, Tariff
from stochplan.model.core.builder import KW_PER_MW, VIOLATION, Builder
from stochplan.model.core.compile import cost_factor
from stochplan.model.core.declarations import Operation
from stochplan.model.formulations.voltages import VOLTAGE_COST, deviation_price
from stochplan.solve.partition.scenarios import every_sample
from stochplan.solve.recourse.costing import expected_parts
from stochplan.solve.recourse.results import part_names
from stochplan.solve.search import Candidate


def truly_costed(assessment: Assessment, ac: AcCheck | None) -> Assessment:
    """The same dispatch at its true cost. Its records of the sources and the losses become those of AC.

    A linearised power flow keeps its own energy, since its bound is for that.
    """
    model, declared, operation, year = (
        assessment.model,
        assessment.model.declared,
        assessment.operation,
        assessment.year,
    )
    program, results, names = model.program, year.operated.results, part_names(model.program)
    parts, capped, tariff = (
        dict(zip(names, results.parts.transpose(2, 0, 1), strict=True)),
        results.capped,
        Tariff.of(declared),
    )

    def by_sample(hourly: np.ndarray) -> np.ndarray:
        return np.asarray(hourly.reshape(*results.capped.shape, -1).sum(axis=2))

    takes_ac = ac is not None and declared.is_optimistic
    if ac and takes_ac:
        more_kg = by_sample(_more_imported_kw(operation, ac) * tariff.co2_kg_per_kwh)
        capped = capped + more_kg
        if "co2" in parts:
            per_kg = declared.case.energy.co2_cost_per_t / 1000 * cost_factor(declared, "co2")
            parts["co2"] = parts["co2"] + more_kg * per_kg * declared.horizon.growth["co2"][:, None]
        if VOLTAGE_COST in parts:
            priced = (
                by_sample(ac.extremes.deviation_pu2) * deviation_price(declared) * cost_factor(declared, VOLTAGE_COST)
            )
            parts[VOLTAGE_COST] = np.where(np.isnan(priced), parts[VOLTAGE_COST], priced)
        _record_ac(operation, ac)
    if takes_ac or (tariff.export_per_kwh > tariff.import_per_kwh).any():
        growth = declared.horizon.growth["energy"][:, None]
        net_kw = operation.everywhere("import_kw")[1].astype(float) - operation.everywhere("export_kw")[1]
        parts[IMPORT] = by_sample(net_kw.clip(0).sum(axis=2) * tariff.import_per_kwh * growth)
        parts[EXPORT] = by_sample(net_kw.clip(None, 0).sum(axis=2) * tariff.export_per_kwh * growth)
    if ac and VIOLATION in parts:
        parts[VIOLATION] = _penalties(
            declared,
            parts[VIOLATION],
            by_sample(ac.extremes.penalty),
            by_sample(operation.total(f"{UNSERVED_LOAD}_kw")),
        )
    if declared.bills:
        parts[DEMAND_CHARGES] = np.broadcast_to(_beyond_declared(assessment)[:, None], capped.shape)
    columns = [0 * capped if name == TIE_BREAK else parts[name] for name in names]
    results = replace(results, parts=np.stack(columns, axis=2), capped=capped)
    # A cap is a limit like any other, so the emissions of AC keep it within the tolerance.
    room = 1 + declared.case.ac.rating_tolerance * takes_ac
    tolerant = replace(program, slices=tuple(replace(each, cap=each.cap * room) for each in program.slices))
    expected = expected_parts(tolerant, every_sample(program), results)
    operated = replace(
        year.operated, parts={name: each for name, each in expected.items() if name != TIE_BREAK}, results=results
    )
    return Assessment(model, Candidate(year.plan, float(program.first.cost @ year.plan) + operated.cost, operated), ac)


def energy_cost_error(model: Builder, operation: Operation, ac: AcCheck) -> float:
    """What the energy of AC costs more than the model's, weighted as the cost is. Hours without AC count nothing."""
    tariff = Tariff.of(model)
    more_exported_kw = np.nansum(np.maximum(-ac.extremes.source_kw, 0) - operation.everywhere("export_kw")[1], axis=2)
    per_hour = _more_imported_kw(operation, ac) * tariff.import_per_kwh - more_exported_kw * tariff.export_per_kwh
    return float(energy_worth(operation.horizon) @ per_hour.mean(axis=1) * HOURS_PER_YEAR)


def tangent_error(model: Builder) -> float:
    """Roughly what the losses cost that lie above the model's tangents."""
    per_kwh = np.abs(Tariff.of(model).import_per_kwh).mean()
    return float(energy_worth(model.horizon).sum() * HOURS_PER_YEAR * per_kwh * model.missed_losses_mw * KW_PER_MW)


def energy_worth(horizon: Horizon) -> np.ndarray:
    """By slice: the weight in the cost of a year's energy bill."""
    return np.asarray(horizon.probability * horizon.yearly_worth[horizon.period] * horizon.growth["energy"])


def _more_imported_kw(operation: Operation, ac: AcCheck) -> np.ndarray:
    return np.asarray(np.nansum(np.maximum(ac.extremes.source_kw, 0) - operation.everywhere("import_kw")[1], axis=2))


def _record_ac(operation: Operation, ac: AcCheck) -> None:
    source_kw, losses_kw = ac.extremes.source_kw, ac.extremes.losses_kw[:, :, None]
    for quantity, values_kw in (
        ("import_kw", source_kw.clip(0)),
        ("export_kw", (-source_kw).clip(0)),
        ("losses_kw", losses_kw),
    ):
        for number, location in enumerate(operation.everywhere(quantity)[0]):
            np.copyto(
                operation.recorded(quantity, location), values_kw[:, :, number], where=np.isfinite(losses_kw[:, :, 0])
            )


def _penalties(model: Builder, modelled: np.ndarray, in_ac: np.ndarray, shed_kwh: np.ndarray) -> np.ndarray:
    """By sample. AC alone says whether a limit of the grid is broken. If so, the higher of the two penalties counts."""
    for_shedding = shed_kwh * model.case.load.must_serve * model.violation_price("demand") / KW_PER_MW
    return np.where(in_ac > 0, np.maximum(modelled, in_ac + for_shedding), for_shedding)


def _beyond_declared(assessment: Assessment) -> np.ndarray:
    """By slice: what the bills for the true peaks cost more than those that the plan declares, for each sample."""
    declared, operation, program = assessment.model.declared, assessment.operation, assessment.model.program
    horizon = declared.horizon
    per_year = sum(peaks_kw(bill, operation) * bill.cost_per_kw_year for bill in declared.bills)
    per_year -= sum(operation.planned(bill.declared_kw) * bill.cost_per_kw_year for bill in declared.bills)
    factor = horizon.growth["energy"] * cost_factor(declared, DEMAND_CHARGES)
    return np.asarray(
        per_year * factor * horizon.yearly_worth[horizon.period] / [each.worth for each in program.slices]
    )
