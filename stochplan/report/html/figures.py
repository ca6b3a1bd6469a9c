"""The charts of a run. Each function gives None where the run has nothing for it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from scenario_gen.words import counted
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.report.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, in_money, new_figure
from stochplan.report.text.answer import whole_cost
from stochplan.report.text.words import label
from stochplan.store.result import StoredResult

MOST_BARS, MOST_DOTS, MOST_LINES = 30, 300, 2000


def costs(result: StoredResult) -> Figure | None:
    parts = pd.Series(whole_cost(result.summary)["costs"], dtype=float)
    parts = parts[parts.abs() > 5e-5 * parts.abs().sum()].sort_values()
    if parts.empty:
        return None
    figure, axes = new_figure(height=0.9 + 0.27 * len(parts))
    colours = [RED if "unserved" in name or "violation" in name else BLUE for name in parts.index]
    axes.barh([label(name) for name in parts.index], parts, color=colours)
    in_money(axes.xaxis, result.summary["currency"])
    axes.grid(axis="y", visible=False)
    return figure


def emissions(result: StoredResult) -> Figure | None:
    tonnes = (result.summary["full_year"] or {}).get("co2_t_per_year", [])
    if not any(tonnes):
        return None
    figure, axes = new_figure(height=1.0 + 0.35 * len(tonnes))
    bars = axes.barh([f"period {at}" for at in range(1, len(tonnes) + 1)], tonnes, color=GREY)
    axes.bar_label(bars, fmt="{:,.0f}", padding=3)
    axes.set(xlabel="t of CO₂ a year")
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    return figure


def voltages(result: StoredResult) -> Figure | None:
    if "bus_voltages" not in result.tables:
        return None
    how = {"distance_km": "first", "fed_from": "first", "min_voltage_pu": "min", "max_voltage_pu": "max"}
    buses = result.tables["bus_voltages"].groupby("bus").agg(how)
    fed = buses[buses["fed_from"] != ""]
    feeding = buses.loc[fed["fed_from"]]
    figure, axes = new_figure()
    for column, colour, name in (("max_voltage_pu", ORANGE, "highest"), ("min_voltage_pu", BLUE, "lowest")):
        x, y = (np.c_[feeding[key], fed[key], np.full(len(fed), np.nan)].ravel() for key in ("distance_km", column))
        # Thousands of lines would make the page slow to write and to open, so they become a picture.
        style: dict[str, Any] = {"marker": "."} if len(buses) <= MOST_DOTS else {"rasterized": len(buses) > MOST_LINES}
        axes.plot(x, y, color=colour, linewidth=1, markersize=4, label=name, **style)
    for at, limit in enumerate(result.summary["limits"].values()):
        axes.axhline(limit, color=RED, linestyle="--", linewidth=0.9, label=None if at else "limits")
    axes.set(xlabel="km from the substation (a line without a length counts 1)", ylabel="voltage, p.u.")
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def worst_day(result: StoredResult) -> Figure | None:
    """The day with the most unserved energy, or else with the highest import."""
    dispatch = result.tables.get("dispatch", pd.DataFrame())
    if len(dispatch) < 2 or dispatch["time"].nunique() < 2:
        return None
    dispatch = dispatch.assign(unserved_kw=dispatch.filter(like="unserved_").sum(axis=1))
    days = dispatch.groupby(["period", "future", dispatch["time"].dt.date])
    is_short = dispatch["unserved_kw"].max() > 0.01
    period, future, date = (days["unserved_kw"].sum() if is_short else days["import_kw"].max()).idxmax()
    day = days.get_group((period, future, date)).sort_values("time")
    edges = np.append(day["time"].dt.hour, day["time"].dt.hour.iloc[-1] + 1)
    figure, axes = new_figure()
    day = day.assign(battery_kw=day["storage_kw"].clip(lower=0) if "storage_kw" in day else 0.0)
    supplies = {"existing_generation": PURPLE, "wind": SKY, "pv": ORANGE, "battery": GREEN, "import": "#c4c9d1"}
    floor = np.zeros(len(day))
    for name, colour in (supplies | {"unserved": RED}).items():
        if (kw := day.get(f"{name}_kw", floor * 0)).max() > 0.01:
            axes.stairs(floor + kw, edges, baseline=floor, fill=True, color=colour, label=label(name))
            floor = floor + np.asarray(kw)
    axes.stairs(day["load_kw"], edges, baseline=None, color="black", linestyle=":", label="load")
    if len((charging := day.filter(["ev_kw", "home_ev_kw", "home_charging_kw"])).columns):
        axes.stairs(day["load_kw"] + charging.sum(axis=1), edges, baseline=None, color="black", label="load and EVs")
    named = f", future {future}" if dispatch["future"].nunique() > 1 else ""
    axes.set(xlabel=f"hour of {date}, period {period}{named}", ylabel="kW", xlim=edges[[0, -1]])
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 3, 6]))
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def charger_use(result: StoredResult) -> Figure | None:
    """By bus, in the last period."""
    plan, sites = result.built, result.tables.get("site_operation", pd.DataFrame(columns=["asset"]))
    sites = sites[sites["asset"] == "ev"]
    if sites.empty:
        return None
    sites = sites[sites["period"] == sites["period"].max()].groupby(["bus", "future"])
    use = sites[["energy_kwh_per_year", "peak_kw"]].sum().groupby("bus").max()
    chargers = plan[plan["asset"] == "charger"]
    by_future = [chargers[chargers["future"].isin(["", each])] for each in {"", *chargers["future"]}]
    use["installed_kw"] = pd.concat([each.groupby("bus")["size_kw"].sum() for each in by_future], axis=1).max(axis=1)
    use = use.astype(float).fillna(0.0).nlargest(MOST_BARS, "installed_kw").iloc[::-1]
    figure, axes = new_figure(height=1.2 + 0.27 * len(use))
    names = list(use.index)
    axes.barh(names, use["installed_kw"], color="#d5d9df", label="installed")
    axes.barh(names, use["peak_kw"], height=0.5, color=SKY, label="peak")
    axes.barh(names, use["energy_kwh_per_year"] / HOURS_PER_YEAR, height=0.5, color=BLUE, label="mean")
    axes.set(xlabel="kW", ylabel="bus")
    axes.grid(axis="y", visible=False)
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def claimed_cost(result: StoredResult) -> Figure | None:
    summary, year = result.summary, result.summary["full_year"] or {}
    if summary.get("claimed_cost") is None or year.get("cost") is None:
        return None
    figures = {
        "proven lower bound": year["lower_bound"],
        f"on {counted(summary['scenarios'], 'scenario')}": summary["claimed_cost"],
    }
    figures = {name: cost for name, cost in figures.items() if cost is not None} | {"over all hours": year["cost"]}
    figure, axes = new_figure(height=1.9)
    bars = axes.barh(list(figures), list(figures.values()), color=[*[GREY] * (len(figures) - 1), BLUE])
    axes.bar_label(bars, fmt="{:,.0f}", padding=3)
    axes.margins(x=0.2)
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    in_money(axes.xaxis, summary["currency"])
    return figure


def convergence(result: StoredResult) -> Figure | None:
    history = result.tables.get("convergence", pd.DataFrame())
    if len(history) < 2 or result.cost is None:
        return None
    figure, axes = new_figure()
    axes.plot(history["seconds"], history["estimate"], ".", color=GREY, markersize=4, label="estimate")
    axes.step(history["seconds"], history["lower_bound"], where="post", color=BLUE, label="lower bound")
    axes.step(history["seconds"], history["cost"], where="post", color=ORANGE, marker=".", label="best plan")
    window = max(0.12, 2 * (result.gap or 0)) * max(abs(result.cost), 1)
    axes.set(xlabel="seconds of search", ylim=(result.cost - window, result.cost + window))
    in_money(axes.yaxis, result.summary["currency"])
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def sweep_curve(table: pd.DataFrame, keys: list[str], column: str) -> Figure | None:
    """A column against the last key, with a line for each combination of the others."""
    if column not in table or table[column].isna().all():
        return None
    figure, axes = new_figure()
    x = table[keys[-1]] if pd.api.types.is_numeric_dtype(table[keys[-1]]) else table[keys[-1]].astype(str)
    for values, rows in table.groupby(keys[:-1], sort=False) if keys[:-1] else [((), table)]:
        name = ", ".join(f"{key} = {value}" for key, value in zip(keys, values, strict=False))
        axes.plot(x[rows.index], rows[column], marker="o", label=name)
    axes.set(xlabel=keys[-1])
    in_money(axes.yaxis, label(column))
    if keys[:-1]:
        axes.legend()
    return figure
