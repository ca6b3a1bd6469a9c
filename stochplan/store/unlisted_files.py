"""Which files a job wrote into a folder that has no list of them: one from before 2.0.0, or a copy without it."""

import contextlib
import json
import zipfile
from pathlib import Path
from typing import Any

# By job: its summary, and the other files that it always wrote.
SUMMARIES = {
    "run": ("result.json", "case.resolved.toml", "checkpoint.npz", "planned_grid.json"),
    "sweep": ("sweep.json", "sweep.csv"),
    "compare": ("compare.json", "compare.csv", "compare_plans.csv"),
    "hosting": ("hosting.json", "hosting.csv"),
    "alternatives": ("alternatives.json", "alternatives.csv", "alternative_sites.csv"),
    "scenarios": ("scenarios.json",),
    "value": ("value.json", "stochastic_plan.csv", "mean_value_plan.csv"),
    "validation": ("validation.json", "draws.csv"),
}
FIGURES = {
    "run": "grid_map costs voltages worst_day charger_use claimed_cost emissions convergence",
    "sweep": "full_year_cost built_* co2_t_per_year_*",
    "hosting": "hosting_load hosting_generation",
    "compare": "",
}
PAGE_TITLE_END = " · stochplan</title>".encode()


def unlisted_files(folder: Path, job: str) -> list[str]:
    """The files that the job's summary vouches for.

    The copies of a run's inputs are never among them: they may be the user's originals, read where they lay.
    """
    summary = _summary(folder / SUMMARIES[job][0]) if job in SUMMARIES else None
    if summary is None:
        is_killed_run = job == "run" and _is_checkpoint(folder / "checkpoint.npz")
        return ["checkpoint.npz", "case.resolved.toml"] if is_killed_run else []
    names = [*SUMMARIES[job], *(f"{table}.csv" for table in _listed(summary, "tables")), *_listed(summary, "plans")]
    names += ["plan.geojson"] * bool(summary.get("geographic")) + ["fixed_plan.csv"] * ("fixed_plan_cost" in summary)
    if job in FIGURES:
        names += ["report.html"] * _is_our_page(folder / "report.html")
        patterns = [f"figures/{name}.{ending}" for name in FIGURES[job].split() for ending in ("pdf", "svg", "png")]
        names += [f"figures/{path.name}" for pattern in patterns for path in folder.glob(pattern) if _is_drawn(path)]
    operated = [run for run in _listed(summary, "runs") if isinstance(run, dict) and run.get("status") == "evaluated"]
    names += [f"{run.get('folder')}/result.json" for run in operated]
    return [str(name) for name in names if (folder / str(name)).is_file()]


def _summary(path: Path) -> dict[str, Any] | None:
    with contextlib.suppress(OSError, ValueError, RecursionError):
        content = json.loads(path.read_bytes())
        is_ours = isinstance(content, dict) and type(content.get("format")) is int
        if is_ours and content.keys() & {"provenance", "keys", "runs", "tables"}:
            return dict(content)
    return None


def _listed(summary: dict[str, Any], key: str) -> list[Any]:
    return summary[key] if isinstance(summary.get(key), list) else []


def _is_checkpoint(path: Path) -> bool:
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return {"json.npy", "run_group.npy"} <= set(archive.namelist())
    return False


def _is_drawn(path: Path) -> bool:
    """Whether Matplotlib wrote the file, as it did all our figures."""
    with contextlib.suppress(OSError):
        return b"Matplotlib v" in path.read_bytes()
    return False


def _is_our_page(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return PAGE_TITLE_END in file.read(10_000)
    return False
