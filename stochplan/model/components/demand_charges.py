"""Prices on the monthly or yearly peak.

A peak joins the hours, so the plan declares it, and pays for it in the first stage. An hour above it pays the whole
charge on its excess. So the best plan declares its true peak. Whatever it declares, it is billed for the true one.
"""

import calendar
from functools import partial

import numpy as np
import pandas as pd

from stochplan.case.asset_kinds import assets_that
from stochplan.case.economics import DemandCharge
from stochplan.errors import InputError
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Bill, Findings, Meter, Operation
from stochplan.model.core.stage import Expr

PEAK, PART, EXCESS = "peak", "demand_charges", "above_peak"
METERS = ("import_kw", "station_meter_kw")
BEHIND_METER = assets_that(lambda kind: kind.feeds_station_meter)


def add_demand_charges(model: Builder, sources: list[Meter]) -> None:
    excess_kw = []
    for name, charge in model.case.energy.demand_charges.items():
        if model.blocks:
            raise InputError(f"energy.demand_charges.{name}: a fleet's schedules cannot answer to it. Remove it.")
        meters = sources if charge.at == "source" else _station_meters(model, name)
        excess_kw += [_bill(model, name, charge, meter) for meter in meters]
    if model.bills:
        model.record(f"{EXCESS}_kw", "", sum(excess_kw))
        model.inspections.append(partial(_list_peaks, model.bills))


def _station_meters(model: Builder, name: str) -> list[Meter]:
    stations = {each.location: each for each in model.injections if each.asset == "ev"}
    if not stations:
        raise InputError(f"energy.demand_charges.{name}.at: the case has no stations. Use 'source'.")
    meters = []
    for location, station in stations.items():
        own = [
            station,
            *(each for each in model.injections if each.bus == station.bus and each.asset in BEHIND_METER),
        ]
        if ("station_meter_kw", location) not in model.records:
            model.record(
                "station_meter_kw",
                location,
                sum(each.p_mw * (1.0 if each.is_load else -1.0) for each in own) * KW_PER_MW,
            )
        most_mw = station.box.p_max - sum(each.box.p_min for each in own)
        meters.append(Meter("station_meter_kw", location, station.bus, most_mw))
    return meters


def _spans(model: Builder, charge: DemandCharge) -> dict[str, tuple[np.ndarray, float]]:
    """For each month or year that is billed: its hours, and how many bills a year it stands for.

    Years count from the first hour. Within one, the two ends of a month that it starts in are one month.
    """
    hours, spans = model.inputs.hours, {}
    years = max(round(len(hours) / HOURS_PER_YEAR), 1)
    year = np.searchsorted([hours[0] + pd.DateOffset(years=each) for each in range(1, years)], hours, side="right")
    if charge.per == "year":
        return {
            f"year {each + 1}" if years > 1 else "year": (year == each, float(np.mean(year == each)))
            for each in range(years)
        }
    share = 1 / hours.days_in_month.to_numpy()
    month = hours.month.to_numpy() + (12 * (hours.year.to_numpy() - hours.year[0]) if len(hours) > 24 * 366 else 0)
    for each in np.unique(month).tolist():
        name = calendar.month_abbr[(each - 1) % 12 + 1].lower()
        name += f" {hours.year[0] + (each - 1) // 12}" * (len(hours) > 24 * 366)
        spans[name] = month == each, 12 * share[month == each].sum() / share.sum()
    return spans


def _bill(model: Builder, name: str, charge: DemandCharge, meter: Meter) -> Expr:
    """Returns the excess in kW."""
    horizon, hours = model.horizon, len(model.inputs.hours)
    declared_mw: Expr = np.zeros(model.operation.size)
    excess_per_kwh = np.zeros(hours)
    for span, (is_within, bills) in _spans(model, charge).items():
        excess_per_kwh[is_within] = charge.cost_per_kw * bills * hours / HOURS_PER_YEAR
        declared_kw = np.empty(len(horizon.period), dtype=object)
        model.bills.append(Bill(name, span, meter, is_within, charge.cost_per_kw * bills, declared_kw))
        for future, future_name in enumerate(horizon.future_names):
            is_own = horizon.future == future
            option = f"{name} {span}" + f" {future_name}" * (len(horizon.future_names) > 1)
            most_kw = np.ceil(meter.most_mw * KW_PER_MW) * np.isin(np.arange(model.plan.size), horizon.node[is_own])
            peak_kw = model.set_point(PEAK, meter.location, option, most_kw)
            declared_kw[is_own] = peak_kw[horizon.node[is_own]]
            worth = horizon.probability * horizon.yearly_worth[horizon.period] * horizon.growth["energy"] * is_own
            model.plan.cost(PART, peak_kw * np.bincount(horizon.node, worth * charge.cost_per_kw * bills))
            needed = partial(_peak_mw, meter, np.outer(is_own, is_within))
            peak_mw = model.link(peak_kw / KW_PER_MW, most_kw.max() / KW_PER_MW, needed, any_size=True)
            declared_mw = declared_mw + model.derived(f"billed:{option}", is_within * 1.0, is_own * 1.0).steps * peak_mw
    excess_mw = model.operation.variable()
    model.operation.at_most(model.records[meter.quantity, meter.location] / KW_PER_MW, declared_mw + excess_mw)
    # One price for all months, since prices that differ would keep their hours out of one cluster.
    model.operation.cost(PART, excess_mw * model.price("energy") * (float(excess_per_kwh.max()) * KW_PER_MW))
    return excess_mw * KW_PER_MW


def _peak_mw(meter: Meter, is_billed: np.ndarray, operation: Operation) -> np.ndarray:
    return operation.peak_by_node(operation.recorded(meter.quantity, meter.location) * is_billed) / KW_PER_MW


def peaks_kw(bill: Bill, operation: Operation) -> np.ndarray:
    """By slice."""
    readings_kw = operation.recorded(bill.meter.quantity, bill.meter.location)[:, bill.is_within]
    return np.asarray(readings_kw.max(axis=1).clip(0), dtype=float)


def _list_peaks(bills: list[Bill], operation: Operation) -> Findings:
    horizon = operation.horizon
    rows = [
        (
            horizon.period[at] + 1,
            horizon.future_names[horizon.future[at]],
            bill.charge,
            bill.meter.location,
            bill.span,
            kw,
        )
        for bill in bills
        for at, kw in enumerate(peaks_kw(bill, operation).round(2).tolist())
        if kw > 0
    ]
    return Findings(
        tables={"peaks": pd.DataFrame(rows, columns=["period", "future", "charge", "location", "span", "peak_kw"])}
    )
