"""Cases that earlier versions stored, as today's cases of the same meaning."""

from typing import Any

STORED_CASE_FILE = "case.resolved.toml"
# What a case of format 1 meant by leaving these keys out.
DEFAULTS_OF_FORMAT_1: dict[str, dict[str, Any]] = {
    "weather": {"pv_loss_share": 0.0, "power_curve": "linear", "wind_height_m": 10.0},
    "generation": {"profile": {"value": 1.0}},
    "given": {"built_periods": "all"},
    "ev": {"stop_energy": "whole_range"},
}


def migrated(content: dict[str, Any], file_name: str) -> dict[str, Any]:
    """The content of a case file. The copy in a run's folder keeps the defaults with which that run was made.

    A case that a person wrote gets today's defaults, whatever its format.
    """
    if file_name != STORED_CASE_FILE or content.get("format") != 1:
        return content
    tables = {name: content[name] for name in DEFAULTS_OF_FORMAT_1 if isinstance(content.get(name), dict)}
    if not tables.get("given", {}).get("existing"):
        tables.pop("given", None)
    if tables.get("ev", {}).get("model") != "highway":
        tables.pop("ev", None)
    return content | {name: DEFAULTS_OF_FORMAT_1[name] | table for name, table in tables.items()}
