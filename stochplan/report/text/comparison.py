"""Results side by side: the tables of `stochplan compare`, and its page."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.errors import InputError
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.report.text import answer
from stochplan.report.text.reasons import PENALTIES
from stochplan.report.text.words import amount, label, number, percent
from stochplan.store.result import StoredResult

COMPARISON_FORMAT = 1
COMPARISON_FILE = "compare.json"
BUILD_KEYS = ["asset", "option", "location", "period", "future"]


def figures_of(name: str, result: StoredResult) -> dict[str, Any]:
    """One row of `compare.csv`, and `costs` by part."""
    summary, horizon = result.summary, result.summary.get("horizon")
    whole, year, ac = answer.whole_cost(summary), summary["full_year"] or {}, summary["ac"] or {}
    costs, unserved_kwh, co2_t = whole["costs"], year.get("unserved_kwh"), year.get("co2_t_per_year")
    return {
        "name": name,
        "status": result.status,
        "currency": summary["currency"],
        "basis": answer.basis(summary),
        "investment": summary.get("investment") if answer.has_plan(summary) else None,
        "cost": whole["cost"],
        "penalty": sum(costs.get(part, 0.0) for part in PENALTIES) if costs else None,
        "gap_money": answer.gap_money(summary),
        "unserved_kwh_per_year": (
            unserved_kwh / horizon["periods"] * HOURS_PER_YEAR / year["hours"]
            if horizon and unserved_kwh is not None
            else None
        ),
        "unserved_share": answer.unserved_share(summary),
        "co2_t_per_year": sum(co2_t) / len(co2_t) if co2_t else None,
        "hours_breaking_limits_per_year": (summary.get("per_year") or {}).get("hours_breaking_limits"),
        "ac_hours_in_violation": ac.get("hours_in_violation"),
        "ac_losses_kwh_per_year": ac.get("losses_kwh_per_year"),
        "ac_energy_cost_error": ac.get("energy_cost_error"),
        "costs": costs,
    }


def builds_of(results: Mapping[str, StoredResult]) -> list[dict[str, Any]]:
    """Everything that any plan builds, with the `quantities` of each. An uncosted plan has None."""
    plans = [
        each.built.groupby(BUILD_KEYS, sort=False)["quantity"].sum().to_dict()
        if answer.has_plan(each.summary)
        else None
        for each in results.values()
    ]
    keys = dict.fromkeys(key for plan in plans for key in plan or ())
    assets = list(dict.fromkeys(key[0] for key in keys))
    return [
        dict(zip(BUILD_KEYS, key, strict=True))
        | {"quantities": [None if plan is None else plan.get(key, 0) for plan in plans]}
        for key in sorted(keys, key=lambda key: assets.index(key[0]))
    ]


def comparison_tables(comparison: dict[str, Any]) -> dict[str, pd.DataFrame]:
    runs, builds = comparison["runs"], comparison["builds"]
    rows = [
        {key: value for key, value in run.items() if key != "costs"}
        | {f"cost_{part}": run["costs"].get(part, 0.0) for part in _parts(runs) if run["costs"]}
        for run in runs
    ]
    quantities = pd.DataFrame([each["quantities"] for each in builds], columns=[f"quantity_{r['name']}" for r in runs])
    return {"compare": pd.DataFrame(rows), "compare_plans": pd.DataFrame(builds, columns=BUILD_KEYS).join(quantities)}


def shares_a_basis(runs: list[dict[str, Any]]) -> bool:
    return len({(run["currency"], run["basis"]) for run in runs}) == 1


def figure_rows(runs: list[dict[str, Any]]) -> list[list[str]]:
    """A name, and a cell for each run. A row that no run knows is left out."""
    first = runs[0]["cost"] if shares_a_basis(runs) else None

    def column(run: dict[str, Any]) -> dict[str, str]:
        more = None if first is None or run["cost"] is None or run is runs[0] else run["cost"] - first
        error, first_error = (each.get("ac_energy_cost_error") for each in (run, runs[0]))
        more_in_ac = None if more is None or error is None or first_error is None else more + error - first_error
        return {
            "Status": run["status"],
            "Money": number(None if shares_a_basis(runs) else f"{run['currency']}, {run['basis']}"),
            "Investment": amount(run["investment"]),
            "Total cost": amount(run["cost"]),
            "  of it penalties for broken limits": amount(run["penalty"] or None),
            f"  more than {runs[0]['name']}": number(more, "+z,.0f"),
            "  the same with the losses of AC": number(more_in_ac, "+z,.0f"),
            "Proven gap": amount(run["gap_money"]),
            "Unserved energy, kWh a year": amount(run["unserved_kwh_per_year"]),
            "  as a share of demand": percent(run["unserved_share"]),
            "CO₂, t a year": amount(run["co2_t_per_year"] if any(each["co2_t_per_year"] for each in runs) else None),
            "Limits broken, hours a year": amount(run["hours_breaking_limits_per_year"]),
            "Hours beyond a limit in AC": amount(run["ac_hours_in_violation"]),
            "Losses in AC, kWh a year": amount(run.get("ac_losses_kwh_per_year")),
        }

    columns = [column(run) for run in runs]
    rows = [[name, *(each[name] for each in columns)] for name in columns[0]]
    return [row for row in rows if set(row[1:]) != {number(None)}]


def cost_rows(runs: list[dict[str, Any]]) -> list[list[str]]:
    return [
        [label(part), *(number(run["costs"].get(part, 0.0) if run["costs"] else None, "z,.0f") for run in runs)]
        for part in _parts(runs)
    ]


def build_rows(builds: list[dict[str, Any]], differing: bool) -> list[list[str]]:
    """Those in which the plans differ, or those in which they agree."""
    has_periods = any(each["period"] > 1 for each in builds)
    return [
        [
            f"{label(each['asset'])} {each['option']}".strip()
            + f" at {each['location']}"
            + f", period {each['period']}" * has_periods
            + (f", future {each['future']}" if each.get("future") else ""),
            *(number(quantity, ",.6g") for quantity in each["quantities"]),
        ]
        for each in builds
        if (len({round(quantity, 6) for quantity in each["quantities"] if quantity is not None}) > 1) == differing
    ]


def page_values(folder: Path) -> dict[str, Any]:
    path = folder / COMPARISON_FILE
    try:
        comparison = json.loads(path.read_text(encoding="utf-8"))
        if comparison["format"] > COMPARISON_FORMAT:
            raise InputError(f"{path}: has format {comparison['format']}, which needs a newer stochplan. Upgrade it.")
        return {"runs": comparison["runs"], "warnings": comparison["warnings"]} | shown_tables(comparison)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path}: is damaged. Write it again with `stochplan compare --overwrite`.") from None


def shown_tables(comparison: dict[str, Any]) -> dict[str, Any]:
    """`lead`, and the `tables` that have rows, by title."""
    runs, builds = comparison["runs"], comparison["builds"]
    tables = {
        "Figures": figure_rows(runs),
        "Where the cases differ": [[key, *values] for key, values in comparison["differences"].items()],
        "Where the plans differ": build_rows(builds, differing=True),
        "What all plans build": build_rows(builds, differing=False),
        "Costs": cost_rows(runs),
    }
    lead = f"Money is in {runs[0]['currency']}, {runs[0]['basis']}." if shares_a_basis(runs) else ""
    return {"lead": lead, "tables": {title: rows for title, rows in tables.items() if rows}}


def _parts(runs: list[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(part for run in runs for part, cost in run["costs"].items() if round(cost)))
