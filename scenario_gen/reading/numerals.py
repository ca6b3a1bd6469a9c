"""Numbers as people write them."""

import re
from collections.abc import Iterable

from scenario_gen.reading.cells import StoredNumber

GROUP_MARKS = " '\u2019\u00a0\u202f\u2009"
STYLES = {
    mark: re.compile(
        rf"[-+\u2212\u2013]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{other}{GROUP_MARKS}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
TO_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-", "\u2013": "-"} | dict.fromkeys(other + GROUP_MARKS))
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    return any(style.fullmatch(cell) for style in STYLES.values())


def to_number(cell: str, mark: str) -> float:
    """The value under this decimal mark, or NaN."""
    if isinstance(cell, StoredNumber):
        return float(cell)
    return float(cell.translate(TO_PLAIN[mark])) if STYLES[mark].fullmatch(cell) else float("nan")


def has_mark(cell: str) -> bool:
    """Whether the value depends on the decimal mark."""
    return ("." in cell or "," in cell) and not isinstance(cell, StoredNumber)


def proven_marks(cells: Iterable[str]) -> dict[str, str]:
    """Each decimal mark under which alone some cell is a number, with the first such cell."""
    proofs: dict[str, str] = {}
    for cell in filter(has_mark, cells):
        point, comma = STYLES["."].fullmatch(cell), STYLES[","].fullmatch(cell)
        if bool(point) != bool(comma):
            proofs.setdefault("." if point else ",", cell)
    return proofs
