"""Writing files so that a reader sees the old one or the new one, never a part."""

import json
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# A spreadsheet runs a cell that starts with one of these as a formula, unless an apostrophe comes first.
FORMULA_START = r"^('*[=+\-@\t\r])"


def partial_path(path: Path) -> Path:
    """Where a file lies until it is whole."""
    return path.with_name(f".{path.name}.partial")


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = partial_path(path)
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def csv_text(table: pd.DataFrame) -> str:
    """Users' names stay text in a spreadsheet, and whole numbers have no decimals."""
    safe = table.rename(columns=lambda name: f"'{name}" if str(name)[:1] in "=+-@" else name)
    for name, column in safe.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            safe[name] = _as_text(column, _minutes)
        elif column.dtype == np.float64:
            safe[name] = _as_text(column, lambda numbers: [f"{each + 0.0:.15g}" for each in numbers.tolist()])
        elif not pd.api.types.is_numeric_dtype(column):
            texts = pd.Series([each for each in column.unique() if isinstance(each, str)], dtype=object)
            risky = texts[texts.str.match(FORMULA_START).astype(bool)]
            if len(risky):
                safe[name] = column.replace({text: f"'{text}" for text in risky})
    return str(safe.to_csv(index=False, lineterminator="\n", float_format="%.15g", date_format="%Y-%m-%d %H:%M"))


def _as_text(column: pd.Series, texts_of: Callable[[pd.Index], Iterable[str]]) -> np.ndarray:
    """Each distinct value is written out once, which is several times as fast as `to_csv`. A missing one is empty."""
    codes, values = pd.factorize(column)
    return np.asarray(np.array([*texts_of(values), ""], dtype=object)[codes])


def _minutes(stamps: pd.Index) -> list[str]:
    return [text.replace("T", " ") for text in np.datetime_as_string(stamps.tz_localize(None), "m").tolist()]


def json_text(content: Any) -> str:
    """Strict JSON: what is not finite becomes null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): plain(inner) for key, inner in value.items()}
        if isinstance(value, list | tuple):
            return [plain(inner) for inner in value]
        if hasattr(value, "item"):
            value = value.item()
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), indent=2, ensure_ascii=False, default=str) + "\n"
