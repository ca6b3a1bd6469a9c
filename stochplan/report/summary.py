"""A result in short, for a terminal or a notebook."""

import io
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from scenario_gen.words import counted
from stochplan.report.page import build_rows
from stochplan.report.result import Result

HEADLINES = {"solved": "Solved", "stopped": "Stopped early", "infeasible": "No feasible plan", "evaluated": "Evaluated"}
TEXT_WIDTH = 100
HTML_FRAME = '<pre style="white-space: pre-wrap">{code}</pre>'


def print_summary(result: Result) -> None:
    _write(result, _console())


def summary_text(result: Result) -> str:
    console = _recording(result)
    return "\n".join(line.rstrip() for line in console.export_text().splitlines())


def summary_html(result: Result) -> str:
    return _recording(result).export_html(code_format=HTML_FRAME, inline_styles=True)


def _console(**options: Any) -> Console:
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True, force_jupyter=False, **options)


def _recording(result: Result) -> Console:
    console = _console(file=io.StringIO(), record=True, width=TEXT_WIDTH)
    _write(result, console)
    return console


def _write(result: Result, console: Console) -> None:
    summary = result.summary
    if headline := summary.get("headline"):
        console.print(f"! {headline}", style="bold red")
    if "closest_plan" in summary and len(result.plan):
        console.print(_plan(result, "The plan that comes closest"))
    if summary["costs"]:
        console.print(_plan(result, "What to build") if len(result.plan) else "The plan builds nothing.")
        console.print(_costs(summary))
    console.print(
        f"{HEADLINES[result.status]}: {summary['name']}, in {summary['seconds']['total']:.1f} s.", style="bold"
    )
    for line in (*_figures(summary), *summary["notes"]):
        console.print(line)
    for warning in (each for each in summary["warnings"] if each != headline):
        console.print(f"! {warning}", style="bold red" if warning[:2].isupper() else "yellow")
    if result.folder:
        names = [name for name in ("report.html", "plan.csv", "result.json") if (result.folder / name).exists()]
        console.print(f"Files in {result.folder}: {', '.join(names)} and {len(result.tables) - 1} more tables.")


def _plan(result: Result, title: str) -> Table:
    table = Table("Period", "Build", "Total", "Where", title=title, title_justify="left", box=box.SIMPLE_HEAD)
    for row in build_rows(result.plan):
        table.add_row(*row.values())
    return table


def _costs(summary: dict[str, Any]) -> Table:
    table = Table("Cost", summary["currency"], box=box.SIMPLE_HEAD)
    table.columns[1].justify = "right"
    for name, cost in summary["costs"].items():
        if round(cost):
            table.add_row(name.replace("_", " "), f"{cost:,.0f}")
    table.add_row("total", f"{summary['cost']:,.0f}", style="bold")
    return table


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
        lines.append(f"Over all {counted(year['hours'], 'hour')}: {costed(year)}.")
    elif year and "closest_plan" not in summary:
        lines.append("No time was left to evaluate the plan over all hours.")
    if ac:
        lines.append(
            f"AC check of {counted(ac['hours'], 'hour')}: {ac['hours_in_violation']} in violation; "
            f"the model's voltages are within {ac['max_voltage_error_pu']:.5f} p.u."
        )
    return lines
