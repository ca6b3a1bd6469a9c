"""The self-contained page of a run, a sweep or a comparison."""

import io
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from stochplan.errors import InputError
from stochplan.parallel.cores import RunAll, in_turn
from stochplan.report.maps import strain
from stochplan.report.maps.grid_map import grid_map, plan_geojson
from stochplan.report.maps.markup import map_values
from stochplan.report.result import load_result
from stochplan.report.text import answer, comparison, following, reasons, words
from stochplan.report.text.warnings import weighted_warnings
from stochplan.store.files import json_text
from stochplan.store.own_files import OwnFiles
from stochplan.store.result import (
    GEOJSON_FILE,
    REPORT_FILE,
    RESULT_FILE,
    SWEEP_FILE,
    SWEEP_FORMAT,
    StoredResult,
    read_result_table,
)

FIGURE_FORMATS = ("pdf", "svg", "png")
# Titles by the function in `figures` that draws the chart. That module loads slowly, and so only when it is needed.
RUN_CHARTS = {
    "costs": "Costs",
    "voltages": "Voltage range along the feeders",
    "worst_day": "Dispatch on the worst day",
    "charger_use": "Charger use in the last period",
    "claimed_cost": "Claimed and full-year cost",
    "emissions": "CO₂",
    "convergence": "Convergence",
}
Drawing = tuple[str, str, Callable[[], Any]]


def write_report(folder: Path, figure_format: str | None = None) -> list[Path]:
    """Write the page from a folder's files, and on request each figure as a file. Returns what was written."""
    if figure_format not in (None, *FIGURE_FORMATS):
        raise InputError(f"--figures {figure_format}: choose from {', '.join(FIGURE_FORMATS)}.")
    if (folder / SWEEP_FILE).exists():
        return _write_sweep_report(folder, figure_format)
    if (folder / comparison.COMPARISON_FILE).exists() and not (folder / RESULT_FILE).exists():
        return write_page(OwnFiles(folder, "compare"), "compare.html", comparison.page_values(folder), [], None)
    return write_run_report(load_result(folder), OwnFiles(folder, "run"), figure_format)


def write_run_report(
    result: StoredResult, files: OwnFiles, figure_format: str | None = None, run_all: RunAll = in_turn
) -> list[Path]:
    from stochplan.report.html import figures

    features = plan_geojson(result)
    files.require_free([REPORT_FILE] + [GEOJSON_FILE] * (features is not None))
    drawings: list[Drawing] = [
        (name, title, partial(getattr(figures, name), result)) for name, title in RUN_CHARTS.items()
    ]
    values, shown = _answer_values(result), None
    if "bus_voltages" in result.tables and "branch_loading" in result.tables:
        buses, branches = strain.bus_extremes(result), strain.branch_extremes(result)
        shown = grid_map(result, buses, branches)
        values["lines"] = strain.most_loaded(branches).reset_index().to_dict("records")
        values["buses"] = strain.worst_buses(buses).reset_index().to_dict("records")
        values["map"] = map_values(shown)
    written = [] if features is None else [files.write(GEOJSON_FILE, json_text(features))]
    if shown and figure_format:
        from stochplan.report.maps.figure import map_figure
        from stochplan.report.style import styled

        with styled():
            written.append(files.write(f"figures/grid_map.{figure_format}", _image(map_figure(shown), figure_format)))
    # The page comes last, so a run that has it is whole.
    return write_page(files, "run.html", values, drawings, figure_format, run_all) + written


def _answer_values(result: StoredResult) -> dict[str, Any]:
    summary = result.summary
    return {
        "summary": summary,
        "answer": answer,
        "instead_of_plan": answer.instead_of_plan(result),
        "builds": answer.build_rows(result),
        "branches": following.branches(result) if answer.has_plan(summary) else [],
        "by_future": following.totals(result),
        "warnings": weighted_warnings(summary, calm=True),
        "beside_nothing": reasons.beside_nothing(summary),
        "about_nothing": reasons.about_nothing(summary),
        "reasons": reasons.reasons(summary),
        "about_reasons": reasons.about_reasons(summary),
        "devices": strain.device_changes(result),
    }


def _write_sweep_report(folder: Path, figure_format: str | None) -> list[Path]:
    from stochplan.report.html.figures import sweep_curve

    try:
        sweep = json.loads((folder / SWEEP_FILE).read_text(encoding="utf-8"))
        version, keys = sweep["format"], sweep["keys"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder / SWEEP_FILE}: is damaged. Write it again with `stochplan sweep --collect`."
        ) from None
    if version > SWEEP_FORMAT:
        raise InputError(f"{folder / SWEEP_FILE}: has format {version}, which needs a newer stochplan. Upgrade it.")
    table = read_result_table(folder / "sweep.csv")
    drawn = ["full_year_cost", *(name for name in table if name.startswith(("built_", "co2_t")))]
    table[drawn[1:]] = table[drawn[1:]].apply(lambda column: column.mask(column.isna() & table["cost"].notna(), 0))
    varying = [name for name in drawn if name in table and (name == drawn[0] or table[name].nunique() > 1)]
    drawings: list[Drawing] = [
        (name, name.replace("_", " "), partial(sweep_curve, table, keys, name)) for name in varying
    ]
    return write_page(OwnFiles(folder, "sweep"), "sweep.html", {"keys": keys, "table": table}, drawings, figure_format)


def _image(figure: Any, figure_format: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=figure_format, dpi=300)
    return image.getvalue()


def _chart(drawing: Drawing, figure_format: str | None) -> dict[str, Any] | None:
    from stochplan.report.style import inline_svg, styled

    name, title, draw = drawing
    with styled():
        if (figure := draw()) is None:
            return None
        image = figure_format and _image(figure, figure_format)
        return {"name": name, "title": title, "svg": inline_svg(figure, name), "image": image}


def write_page(
    files: OwnFiles,
    template: str,
    values: dict[str, Any],
    drawings: list[Drawing],
    figure_format: str | None,
    run_all: RunAll = in_turn,
) -> list[Path]:
    """Write `report.html`, and with a `figure_format` each chart as a file. Returns their paths, the page first."""
    import jinja2

    charts = [chart for chart in run_all([partial(_chart, each, figure_format) for each in drawings]) if chart]
    images = {f"figures/{chart['name']}.{figure_format}": chart["image"] for chart in charts if figure_format}
    files.require_free([REPORT_FILE, *images])
    written = [files.write(name, image) for name, image in images.items()]
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("stochplan.report.html", "."), autoescape=True, trim_blocks=True
    )
    pages.filters |= {"label": words.label, "number": words.number, "counted": words.count_of}
    pages.filters |= {"amount": words.amount, "percent": words.percent}
    return [files.write(REPORT_FILE, pages.get_template(template).render(charts=charts, **values)), *written]
