"""The plans near a run's cost: the result, and its summary in a planner's words."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.case.asset_kinds import KINDS
from stochplan.report.text.words import label, percent

ALTERNATIVES_FORMAT = 1
ALTERNATIVES_FILE = "alternatives.json"
SITE_COLUMNS = ["asset", "location", "verdict", "cost_without", "plan"]

VERDICTS = {
    "needed": "Every such plan builds (proven)",
    "open": "No plan was found without these, but there may be one",
    "avoidable": "A plan was found without each of these, one at a time",
}


@dataclass(frozen=True, repr=False)
class Alternatives:
    """How much plans within a margin of a run's cost can differ. Printed or displayed, it shows its summary."""

    summary: dict[str, Any]
    """The content of `alternatives.json`."""
    plans: dict[str, pd.DataFrame]
    """The extreme plans, by the names that `ranges` and `sites` give. `evaluate` takes each."""
    folder: Path | None = None

    @property
    def status(self) -> str:
        """`solved` if every found limit meets its proven one and every site has a verdict, else `stopped`."""
        return str(self.summary["status"])

    @property
    def ranges(self) -> pd.DataFrame:
        """For each asset and unit: the least and the most, as proven and as found."""
        return pd.DataFrame(self.summary["ranges"])

    @property
    def sites(self) -> pd.DataFrame:
        """For each site of the run's plan: whether it is `needed`, `avoidable` or `open`."""
        return pd.DataFrame(self.summary["sites"], columns=SITE_COLUMNS)

    def __repr__(self) -> str:
        blocks = (_opening(self.summary), _table(self.summary["ranges"]), _sites(self.summary["sites"]), _closing(self))
        return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def _opening(summary: dict[str, Any]) -> list[str]:
    currency, money, investment = summary["currency"], summary["margin_money"], summary["investment"]
    of_investment = f", or {percent(money / investment)} of the investment" if investment else ""
    return [
        f"Plans that cost at most {money:,.0f} {currency} ({percent(summary['margin'])}{of_investment}) more than "
        f"the run's {summary['cost']:,.0f} {currency}:"
    ]


def _table(ranges: list[dict[str, Any]]) -> list[str]:
    rows = [("Built by the horizon", "This run", "Found", "Proven", "")]
    for row in ranges:
        open_sides = [side for side in ("least", "most") if not row[f"{side}_settled"]]
        found = _span(_amount(row["least_found"], round), _amount(row["most_found"], round))
        proven = _span(_amount(row["least_proven"], math.floor), _amount(row["most_proven"], math.ceil))
        state = f"{' and '.join(open_sides)} still open" if open_sides else "settled"
        rows.append((_name(row["asset"], row["unit"]), _amount(row["run"], round), found, proven, state))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "   ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), state]).rstrip()
        for name, *numbers, state in rows
    ]
    return [
        *lines,
        "",
        "Found: there is a plan at each end. Proven: no such plan lies outside. Each row holds on its own.",
    ]


def _name(asset: str, unit: str) -> str:
    if unit == "count":
        return f"{label(asset)}s"
    return (KINDS[asset].as_total or f"{label(asset)}, {{unit}}").format(unit=unit)


def _amount(value: float | None, rounded: Callable[[float], int]) -> str:
    """To a tenth, or a hundredth if small. A proven limit is rounded outwards, so that it stays true."""
    if value is None:
        return "any"
    scale = 100 if value < 100 else 10
    return f"{rounded(round(scale * value, 3)) / scale:,.2f}".rstrip("0").removesuffix(".")


def _span(least: str, most: str) -> str:
    return least if least == most else f"{least} to {most}"


def _sites(sites: list[dict[str, Any]]) -> list[str]:
    lines = []
    for verdict, lead in VERDICTS.items():
        places: dict[str, list[str]] = {}
        for site in (each for each in sites if each["verdict"] == verdict):
            places.setdefault(label(site["asset"]), []).append(site["location"])
        if places:
            named = [f"{asset} at {', '.join(locations)}" for asset, locations in places.items()]
            lines.append(f"{lead}: {'; '.join(named)}.")
    if sites and all(site["verdict"] == "avoidable" for site in sites):
        lines.insert(0, "No site is in every such plan.")
    return lines


def _closing(result: Alternatives) -> list[str]:
    summary, lines = result.summary, []
    if summary["stopped_by"]:
        lines.append(f"Stopped by {summary['stopped_by']}. More time, or fewer assets by --asset, settles more.")
    elif result.status == "stopped":
        lines.append("What is still open would close no further.")
    lines += summary["notes"]
    lines.append(
        "Found plans are costed over all hours in the run's model, and are not checked in AC. They may pay for "
        "unserved demand in place of equipment. `stochplan evaluate` checks one."
    )
    if result.folder:
        lines.append(f"Files in {result.folder}: alternatives.csv, alternative_sites.csv and the plans that they name.")
    return lines
