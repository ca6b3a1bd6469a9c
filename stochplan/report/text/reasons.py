"""The case for a plan in words: how it stands to doing nothing, and why its main parts are built."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scenario_gen.words import counted
from stochplan.case.asset_kinds import KINDS
from stochplan.report.text.answer import unserved_kwh_per_year, unserved_share
from stochplan.report.text.words import amount, capitalised, label, percent

PENALTIES = ("limit_violation", "cap_excess")
RESIDUAL_VALUE = "residual_value"
UNSERVED_COSTS = ("unserved_load", "unserved_ev")
REASONS = {
    None: "Not tried, to save time. Raise solve.explain_seconds.",
    "given.committed": "The case commits to it.",
    "rules": "The case's rules require it, given the demand and the rest of the plan.",
}


@dataclass(frozen=True)
class Reason:
    what: str
    cost: str
    why: str


def own_figures(summary: dict[str, Any]) -> dict[str, Any]:
    """A plan's figures over all hours, in the form of `do_nothing`."""
    year = summary["full_year"] or {}
    penalty = sum(year.get("costs", {}).get(name, 0.0) for name in PENALTIES)
    figures = {"cost": year.get("cost"), "costs": year.get("costs", {}), "penalty": penalty, "is_estimate": False}
    return figures | {name: summary.get(name) for name in ("investment", "per_year")}


def beside_nothing(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Rows of a name, the plan's figure, and that of doing nothing. There are none if that was not tried."""
    if "cost" not in (nothing := summary.get("do_nothing") or {}):
        return []
    both = own_figures(summary), nothing

    def column(figures: dict[str, Any]) -> dict[str, str]:
        yearly, is_rough, currency = figures["per_year"], figures["is_estimate"], summary["currency"]
        total = amount(figures["cost"] - figures["penalty"], is_rough)
        unserved = amount(unserved_kwh_per_year(yearly), is_rough)
        cells = {
            f"Investment, {currency}": amount(figures["investment"]),
            f"Total cost, {currency}": total + " and broken limits" * (figures["penalty"] >= 1),
            "  of it for unserved energy": amount(_unserved_cost(figures), is_rough),
            "Unserved energy, kWh a year": f"{unserved} ({percent(unserved_share(summary, yearly))})",
        }
        if any(each["per_year"]["co2_t"] for each in both):
            cells["CO₂, t a year"] = amount(yearly["co2_t"], is_rough)
        return cells | {"Limits broken, hours a year": amount(yearly["hours_breaking_limits"], is_rough)}

    own, other = map(column, both)
    return [(name, own[name], other[name]) for name in own]


def about_nothing(summary: dict[str, Any], folder: Path | None = None) -> str:
    """What holds the grid back if nothing is built, and how far to trust the figures."""
    nothing = summary.get("do_nothing") or {}
    exact = f"`stochplan compare {_argument(folder)} --with-nothing --out DIR`"
    if not nothing or nothing.get("skipped") == "it is the plan":
        return ""
    if why := nothing.get("skipped"):
        return f"Doing nothing was not costed: {why}." + f" {exact} does that." * ("rules" not in why)
    sentences = [f"Doing nothing runs into {' and '.join(nothing['limits'])}."] * bool(nothing["limits"])
    if nothing["investment"]:
        sentences.append("It still buys what the case commits to or requires.")
    if nothing["is_estimate"]:
        sentences.append(
            f"The figures for doing nothing are an estimate from {nothing['hours']:,} of the "
            f"{counted(summary['full_year']['hours'], 'hour')}; {exact} gives the exact ones."
        )
    return " ".join(sentences)


def reasons(summary: dict[str, Any]) -> list[Reason]:
    rows = []
    for each in summary.get("reasons", ()):
        what = (KINDS[each["asset"]].as_part or label(each["asset"])) + f" on {each['location']}" * bool(
            each["location"]
        )
        why = _without(summary, each) if "without" in each else REASONS[each.get("required_by")]
        rows.append(Reason(capitalised(what), amount(each["cost"]), why))
    return rows


def about_reasons(summary: dict[str, Any], folder: Path | None = None) -> str:
    sentences = ["Each part is taken out alone and the rest is kept, so the savings do not add up."]
    if any(each.get("without", {}).get("is_estimate") for each in summary.get("reasons", ())):  # before 2.0.0
        sentences.append("They are estimates from a sample. Planning again gives exact figures or none.")
    if summary.get("tree"):
        sentences.append("Money is discounted, and weighted by each future's chance, as are the yearly figures.")
    elif (summary.get("horizon") or {}).get("periods", 1) > 1:
        sentences.append("Money is discounted, and yearly figures are means over the periods.")
    if summary["status"] == "solved":
        sentences.append(
            f"Other plans may cost nearly the same: `stochplan alternatives {_argument(folder)}` says which choices "
            "are firm."
        )
    return " ".join(sentences)


def _argument(folder: Path | None) -> str:
    return shlex.quote(str(folder or "RUN"))


def _without(summary: dict[str, Any], reason: dict[str, Any]) -> str:
    other, required = reason["without"], reason.get("required_cost")
    own, is_rough = own_figures(summary), other["is_estimate"]
    more = {name: other["per_year"][name] - own["per_year"][name] for name in other["per_year"]}
    about, harms = "about " * is_rough, []
    if more["hours_breaking_limits"] > 1e-3:
        harms.append(f"limits break in {about}{amount(more['hours_breaking_limits'], is_rough)} more hours a year")
    elif other["costs"].get("cap_excess", 0.0) > own["costs"].get("cap_excess", 0.0) + 1:
        harms.append("the CO₂ cap is exceeded")
    for kind, name in (("load", "load"), ("ev", "charging")):
        if (kwh := more[f"unserved_{kind}_kwh"]) >= 0.5:
            harms.append(f"{about}{amount(kwh, is_rough)} kWh more {name} a year goes unserved")
    limits = f", at {' and '.join(other['limits'])}" * bool(other["limits"])
    part = "the rest" if required else "it"
    sentences = [f"The case's rules or commitments require {amount(required)} of it."] if required else []
    sentences += [f"Without {part}, {' and '.join(harms)}{limits}."] * bool(harms)
    if other["penalty"] < own["penalty"] + 1:
        worth = other["costs"].get(RESIDUAL_VALUE, 0.0) - own["costs"].get(RESIDUAL_VALUE, 0.0)
        saving = other["cost"] - other["investment"] - (own["cost"] - own["investment"]) - worth
        saves = _saving(saving, own["costs"], other["costs"], about, summary["currency"])
        sentences.append(f"{part.capitalize()} {saves}")
        sentences += [f"What is left of it at the end is worth {amount(worth)} today."] * (worth >= 0.5)
    return " ".join(sentences)


def _saving(saving: float, own: dict[str, float], other: dict[str, float], about: str, currency: str) -> str:
    if saving < 0.5:
        return f"saves nothing{' in the hours sampled' * bool(about)}."
    largest = max((name for name in other if name != RESIDUAL_VALUE), key=lambda name: other[name] - own.get(name, 0.0))
    where = {"unserved_ev": "unserved charging"}.get(largest, label(largest))
    return f"saves {about}{amount(saving, bool(about))} {currency} in running costs, most of all in {where}."


def _unserved_cost(figures: dict[str, Any]) -> float:
    return max(sum(figures["costs"].get(name, 0.0) for name in UNSERVED_COSTS), 0.0)
