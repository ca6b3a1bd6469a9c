"""A result in short, for a terminal or a notebook."""

import io
from collections.abc import Iterable
from dataclasses import astuple
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from scenario_gen.words import counted
from stochplan.report.text import answer, following
from stochplan.report.text.comparison import shown_tables
from stochplan.report.text.reasons import about_nothing, about_reasons, beside_nothing
from stochplan.report.text.reasons import reasons as main_reasons
from stochplan.report.text.warnings import weighted_warnings
from stochplan.report.text.words import amount, label, percent
from stochplan.store.result import StoredResult

HEADLINES = {"solved": "Solved", "stopped": "Stopped early", "infeasible": "No feasible plan", "evaluated": "Evaluated"}
WARNING_STYLES = {"serious": ("! ", "bold red"), "notable": ("! ", "yellow"), "minor": ("Minor: ", "")}
TEXT_WIDTH, MOST_ROWS = 100, 30
HTML_FRAME = '<pre style="white-space: pre-wrap">{code}</pre>'


def print_summary(result: StoredResult) -> None:
    _write(result, _console())


def print_comparison(comparison: dict[str, Any], folder: Path) -> None:
    console, shown, names = _console(), shown_tables(comparison), [run["name"] for run in comparison["runs"]]
    console.print(shown["lead"], end="\n" * bool(shown["lead"]))
    for title, rows in shown["tables"].items():
        console.print(_table((title, *names), rows[:MOST_ROWS], len(names)))
        if len(rows) > MOST_ROWS:
            console.print(f" and {len(rows) - MOST_ROWS} more")
    console.print()
    for warning in comparison["warnings"]:
        console.print(f"! {warning}", style="yellow")
    console.print(f"Files in {folder}: report.html, compare.csv, compare_plans.csv and compare.json.")


def summary_text(result: StoredResult) -> str:
    console = _recording(result)
    return "\n".join(line.rstrip() for line in console.export_text().splitlines())


def summary_html(result: StoredResult) -> str:
    return _recording(result).export_html(code_format=HTML_FRAME, inline_styles=True)


def _console(**options: Any) -> Console:
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True, force_jupyter=False, **options)


def _recording(result: StoredResult) -> Console:
    console = _console(file=io.StringIO(), record=True, width=TEXT_WIDTH)
    _write(result, console)
    return console


def _write(result: StoredResult, console: Console) -> None:
    summary, instead = result.summary, answer.instead_of_plan(result)
    if instead == answer.NOTHING_YET:
        console.print(instead, style="bold")
    if headline := summary.get("headline"):
        console.print(f"! {headline}", style="bold red")
    for line in _opening(summary):
        console.print(line, style="bold")
    if not instead:
        rows = map(astuple, answer.build_rows(result))
        console.print(_table((answer.plan_title(summary), "Period", "Total", "Cost", "Where"), rows, 3))
    elif instead != answer.NOTHING_YET:
        console.print(instead)
    if answer.has_plan(summary) and (branches := following.branches(result)):
        later = (("  " * each.depth + each.condition, *astuple(each)[1:-1]) for each in branches)
        console.print(_table(("What follows, if so far", "Period", "Chance", "Cost if so", "Build"), later, 3))
    if summary["costs"]:
        console.print(_costs(summary))
    if by_future := following.totals(result):
        console.print(by_future)
    if beside := beside_nothing(summary):
        console.print(_table(("", "This plan", "Doing nothing"), beside, 2))
    if about := about_nothing(summary, result.folder):
        console.print(about)
    if reasons := main_reasons(summary):
        console.print(_table(("Why it is built", "Cost", "Reason"), map(astuple, reasons), 1))
        console.print(about_reasons(summary, result.folder))
    if assumed := summary.get("assumptions"):
        console.print(_table(("Assumed", ""), assumed.items(), 0))
    console.print(
        f"\n{HEADLINES[result.status]}: {summary['name']}, in {summary['seconds']['total']:.1f} s.", style="bold"
    )
    for line in (*_figures(summary), *dict.fromkeys(summary["notes"])):
        console.print(line)
    for _, weight, text in weighted_warnings(summary):
        console.print(WARNING_STYLES[weight][0] + text, style=WARNING_STYLES[weight][1])
    if result.folder:
        names = [name for name in ("report.html", "plan.csv", "result.json") if (result.folder / name).exists()]
        console.print(f"Files in {result.folder}: {', '.join(names)} and {len(result.tables) - 1} more tables.")


def _opening(summary: dict[str, Any]) -> list[str]:
    if not summary["costs"]:
        return []
    currency, lines = summary["currency"], []
    if summary.get("investment") is not None:
        expected = ", expected over the futures" * bool(summary.get("tree"))
        lines.append(f"Investment: {summary['investment']:,.0f} {currency}{expected}.")
    lines.append(f"Total cost: {answer.whole_cost(summary)['cost']:,.0f} {currency}, {answer.basis(summary)}.")
    if (money := answer.gap_money(summary)) is not None:
        lines.append(f"Proven gap: no plan saves more than {money:,.0f} {currency}, {answer.gap_shares(summary)}.")
    return lines


def _table(heads: tuple[str, ...], rows: Iterable[tuple[str, ...]], numbers: int) -> Padding:
    """The first column names a row, and so many `numbers` follow it."""
    table = Table(*heads, box=box.SIMPLE_HEAD, show_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for column in table.columns[1 : 1 + numbers]:
        column.justify = "right"
    for row in rows:
        table.add_row(*row)
    return Padding(table, (1, 0, 0, 0), expand=False)


def _costs(summary: dict[str, Any]) -> Padding:
    whole = answer.whole_cost(summary)
    rows = [(label(name), f"{cost:,.0f}") for name, cost in whole["costs"].items() if round(cost)]
    return _table(("Cost", summary["currency"]), [*rows, ("total", f"{whole['cost']:,.0f}")], 1)


def _figures(summary: dict[str, Any]) -> list[str]:
    year, ac, lines = summary["full_year"], summary["ac"], []

    def costed(figures: dict[str, Any]) -> str:
        proof = (
            "" if figures["gap"] is None else f", lower bound {figures['lower_bound']:,.0f}, gap {figures['gap']:.2%}"
        )
        return f"cost {figures['cost']:,.0f}{proof}"

    if summary["cost"] is not None and summary["cost"] != year["cost"]:
        lines.append(f"On {counted(summary['scenarios'], 'scenario')}: {costed(summary)}.")
    if year and year["cost"] is not None:
        lines.append(f"Operated in all {counted(year['hours'], 'hour')}: {costed(year)}.")
    elif summary["costs"]:
        lines.append("No time was left to evaluate the plan over all hours.")
    if (yearly := summary.get("per_year")) and not beside_nothing(summary):
        kwh, share = answer.unserved_kwh_per_year(yearly), answer.unserved_share(summary)
        lines.append(f"Unserved energy: {amount(kwh)} kWh a year, {percent(share)} of demand.")
    if ac:
        lines.append(
            f"AC check of {counted(ac['hours'], 'hour')}: {ac['hours_in_violation']} in violation; "
            f"the model's voltages are within {ac['max_voltage_error_pu']:.5f} p.u."
        )
    return lines
