"""Tables in CSV files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError, suggest


@dataclass(frozen=True)
class Table:
    """The cells of a file as text, indexed by line number."""

    path: Path
    cells: pd.DataFrame

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def __len__(self) -> int:
        return len(self.cells)

    def has(self, column: str) -> bool:
        return column.casefold() in map(str.casefold, self.columns)

    def place(self, row: int) -> str:
        """The file and line of a row, to start a message with."""
        return f"{self.path}, line {self.cells.index[row]}"

    def text(self, column: str) -> list[str]:
        for name in self.columns:
            if name.casefold() == column.casefold():
                return list(self.cells[name])
        raise InputError(f"{self.path}: there is no column '{column}'. {suggest(column, self.columns)}")

    def numbers(self, column: str, *, allow_empty: bool = False) -> np.ndarray:
        """A column as floats. An empty cell is NaN where that is allowed."""
        cells = self.text(column)
        values = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(dtype=float)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[row] or not allow_empty:
                raise InputError(f"{self.place(row)}: '{cells[row]}' in '{column}' is not a number.")
        return values


def read_table(path: Path, required: tuple[str, ...] = ()) -> Table:
    """Read a table whose header holds the `required` columns."""
    cells = pd.read_csv(path, dtype=str, keep_default_na=False, comment="#")
    table = Table(path, cells.set_axis(cells.index + 2))
    for column in required:
        table.text(column)
    return table
