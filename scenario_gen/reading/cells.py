"""The cells of a CSV, xlsx, HTML or JSON file as text, before any is known to be a header."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from scenario_gen.errors import InputError, suggest
from scenario_gen.reading.json_tables import JSON, json_rows
from scenario_gen.reading.markup import MARKUP, markup_rows
from scenario_gen.reading.numerals import StoredNumber
from scenario_gen.reading.text import MAX_FILE_MB, first_bytes, read_text

MAX_ROWS = 2_000_000
MAX_COLUMNS = 5_000
HEAD_ROWS = 300
SAMPLE_ROWS, SAMPLE_CHARACTERS = 100, 30_000
SEPARATORS = ("\t", ";", "|", ",")
COMMENT = re.compile(r"#(?!\d|N/A|NV$|[A-Z/0]+[!?])|//")
ANY_STAMP = re.compile(r'(?<![^,;|\t\n"])(?:[^,;|\t\n"]|, ){0,60}\d:\d\d[^,;|\t\n"]*')
OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
BLANKS = " \t\n\u00a0\u202f\u2009\u200b"
Rows = list[tuple[int, list[str]]]
"""Each row that is not empty, with its line number and without empty cells at its end."""


def read_cells(path: Path, sheet: str | None, encoding: str | None) -> tuple[dict[str, Rows], str]:
    """The rows of each sheet that has any, and the separator. A CSV file is one sheet without a name."""
    # The content decides, since portals give text the suffix of a workbook.
    start = first_bytes(path, len(OLD_WORKBOOK))
    if path.suffix.lower() in (".ods", ".numbers", ".xlsb") or start == OLD_WORKBOOK:
        raise InputError(f"{path}: this kind of spreadsheet is not read. Save it as .xlsx or CSV.")
    if is_workbook(path):
        if encoding:
            raise InputError(f"{path}: is a workbook, so encoding has no effect. Remove it.")
        return _workbook(path, sheet), ""
    if sheet:
        raise InputError(f"{path}: is no workbook, so it has no sheet '{sheet}'. Remove that setting.")
    text = read_text(path, encoding)
    if text.count("\n") > MAX_ROWS:
        raise _too_large(path)
    if MARKUP.match(text):
        return {"": _trimmed(path, enumerate(markup_rows(path, text), 1))}, ""
    if JSON.match(text):
        return {"": _trimmed(path, enumerate(([*map(_text, row)] for row in json_rows(path, text)), 1))}, ""
    # A quote in a comment must not open a cell.
    text = re.sub(r"(?m)^#(?!\d).*", lambda line: line[0].replace('"', ""), text)
    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _sniffed_separator(path, text)
    try:
        rows = _trimmed(path, _split(text, separator))
    except csv.Error as error:
        raise InputError(f"{path}: is not valid CSV ({error}). Look for a quote that is never closed.") from None
    for line, cells in rows if text.count('"') % 2 else ():
        if any("\n" in cell for cell in cells):
            raise InputError(f"{path}, line {line}: a quote is never closed. Close or remove it.")
    return {"": rows}, separator


def is_workbook(path: Path) -> bool:
    """Whether the file is an xlsx workbook, or a damaged one."""
    return zipfile.is_zipfile(path) or (path.suffix.lower() == ".xlsx" and first_bytes(path, 2) == b"PK")


def plain_name(name: str) -> str:
    """A column's name, whatever its letter case and its marks between words."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    for cells in reader:
        yield line, cells
        line = reader.line_num + 1


def _sniffed_separator(path: Path, text: str) -> str:
    """CleverCSV's choice, from the first rows that are no comments. A single column has no need of one."""
    from clevercsv import Sniffer

    lines = (line for line in io.StringIO(text) if line.strip() and not COMMENT.match(line))
    sample = "".join(islice(lines, SAMPLE_ROWS))[:SAMPLE_CHARACTERS]
    # CleverCSV goes by how many cells it knows the type of, and it knows few spellings of a date.
    if (dialect := Sniffer().sniff(ANY_STAMP.sub("12:00", sample), delimiters=SEPARATORS)) is None:
        raise InputError(f"{path}: its separator is unclear. Name it in a first line, such as sep=; or sep=,")
    return dialect.delimiter or ","


def _trimmed(path: Path, rows: Iterable[tuple[int, list[str]]]) -> Rows:
    kept = []
    for line, raw in rows:
        cells = [cell.strip(BLANKS).replace("\u00a0", " ") if type(cell) is str else cell for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > MAX_COLUMNS or line > MAX_ROWS:
            raise _too_large(path)
        if cells:
            kept.append((line, cells))
    return kept


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: is past the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns. Keep only what the study needs."
    )


def _workbook(path: Path, sheet: str | None) -> dict[str, Rows]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(each.file_size for each in archive.infolist()) > MAX_FILE_MB * 1e6:
                raise InputError(f"{path}: unpacks to more than the limit of {MAX_FILE_MB} MB. Save it as CSV.")
        sheets = _sheets(path, sheet, results=False)
        formulas = [
            (name, line, at)
            for name, rows in sheets.items()
            for line, cells in enumerate(rows)
            for at, cell in enumerate(cells)
            if str(cell).startswith("=") or type(cell).__name__.endswith("Formula")
        ]
        sheets = _sheets(path, sheet, results=True) if formulas else sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl raises anything at a damaged file
        raise InputError(f"{path}: is no readable xlsx workbook ({error}). Save it again as .xlsx or CSV.") from None
    if formulas and all(sheets[name][line][at] is None for name, line, at in formulas):
        raise InputError(
            f"{path}, line {formulas[0][1] + 1}: its formulas have no saved results. Open and save it in a spreadsheet."
        )
    texts = {name: enumerate(([_text(cell) for cell in row] for row in rows), 1) for name, rows in sheets.items()}
    return {name: kept for name, rows in texts.items() if (kept := _trimmed(path, rows))} or {"": []}


def _sheets(path: Path, sheet: str | None, results: bool) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        pages = openpyxl.load_workbook(file, read_only=True, data_only=results).worksheets
        chosen = [
            page
            for page in pages
            if (page.title.casefold() == sheet.casefold() if sheet else page.sheet_state == "visible")
        ]
        if sheet and not chosen:
            raise InputError(f"{path}: there is no sheet '{sheet}'. {suggest(sheet, (page.title for page in pages))}")
        for page in chosen:
            page.reset_dimensions()  # some writers state a wrong size
        return {page.title: list(page.iter_rows(values_only=True)) for page in chosen}


def _text(cell: Any) -> str:
    if isinstance(cell, bool) or cell is None:
        return {True: "true", False: "false", None: ""}[cell]
    if isinstance(cell, int | float):
        return StoredNumber(f"{cell:.15g}")
    if isinstance(cell, timedelta):
        return "{:02}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)
