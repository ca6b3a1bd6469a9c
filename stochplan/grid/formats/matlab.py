"""The little of MATLAB that case files use. It is parsed and calculated here; nothing is ever executed."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
TOKEN = re.compile(rf"(\s*)({NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|\S)")
PLAIN_MATRIX = re.compile(r"\s*\[([-+\d.eE\s,;]*)\]\s*")
STRING_OR_COMMENT = re.compile(r"""(?<![\w)\]}.'])'(?:[^']|'')*'|"[^"]*"|[%#].*|\.\.\..*""")
FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "exp", "log", "abs")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
MAX_CELLS = 5_000_000
Index = tuple[np.ndarray, np.ndarray]


def statements(text: str) -> Iterator[tuple[int, str, list[str]]]:
    """Each statement's first line, its code with `''` for every string, and those strings."""
    code: list[str] = []
    strings: list[str] = []
    first = depth = commented = 0
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() in ("%{", "%}") or commented:
            commented = max(commented + {"%{": 1, "%}": -1}.get(line.strip(), 0), 0)
            continue
        found = STRING_OR_COMMENT.findall(line)
        strings += [each[1:-1] for each in found if each[0] in "'\""]
        line = STRING_OR_COMMENT.sub(lambda match: "''" if match[0][0] in "'\"" else "", line)
        continues = bool(found) and found[-1].startswith("...")
        for piece in re.split(r"([][(){};,\n])", line + (" " if continues else "\n")):
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            if piece in (";", ",", "\n") and depth <= 0:
                if first:
                    yield first, "".join(code).strip(), strings
                code, strings, first, depth = [], [], 0, 0
            else:
                code.append(";" if piece == "\n" else piece)
                first = first or (number if piece.strip() else 0)
    if first:
        yield first, "".join(code).strip(), strings


def calculate(code: str, names: dict[str, np.ndarray]) -> np.ndarray:
    """The value of an expression as a matrix. Raises ValueError for anything that it cannot follow."""
    if plain := PLAIN_MATRIX.fullmatch(code):
        try:
            rows = [row.replace(",", " ").split() for row in plain[1].split(";")]
            return np.atleast_2d(np.array([row for row in rows if row], dtype=float))
        except ValueError:
            pass  # arithmetic in a cell, or rows of different lengths
    parser = _Parser(code, names)
    with np.errstate(all="ignore"):
        value = parser.span()
    parser.expect("")
    return value.copy()


def subscripts(code: str, matrix: np.ndarray, names: dict[str, np.ndarray]) -> Index:
    """The rows and columns that `(rows, columns)` picks, from 0."""
    parser = _Parser(code, names)
    index = parser.subscripts(matrix)
    parser.expect("")
    return index


class _Parser:
    def __init__(self, code: str, names: dict[str, np.ndarray]) -> None:
        self.tokens = [*TOKEN.findall(code), ("", ""), ("", "")]
        self.at = 0
        self.names = {"pi": _scalar(np.pi), "Inf": _scalar(np.inf), "inf": _scalar(np.inf), "NaN": _scalar(np.nan)}
        self.names |= names
        self.in_matrix = False

    @property
    def next(self) -> str:
        return str(self.tokens[self.at][1])

    def take(self) -> str:
        token = self.next
        self.at += bool(token)
        return token

    def expect(self, token: str) -> None:
        if self.next != token:
            raise ValueError(f"'{self.next}' is not expected here" if self.next else f"'{token}' is missing")
        self.take()

    def span(self) -> np.ndarray:
        value = self.sum()
        if self.next != ":":
            return value
        self.take()
        low, high = value.item(), self.sum().item()
        if not high - low < MAX_CELLS:
            raise ValueError("the range is too long")
        return np.arange(low, np.floor(high - low) + low + 0.5)[None]

    def sum(self) -> np.ndarray:
        value = self.product()
        while self.next in ("+", "-"):
            if self.in_matrix and self.tokens[self.at][0] and not self.tokens[self.at + 1][0]:
                break  # [1 -2] has two cells
            value = _combine(self.take(), value, self.product())
        return value

    def product(self) -> np.ndarray:
        value = self.signed(self.power)
        while self.next in ("*", "/", ".*", "./"):
            value = _combine(self.take(), value, self.signed(self.power))
        return value

    def signed(self, operand: Callable[[], np.ndarray]) -> np.ndarray:
        if self.next in ("+", "-"):
            return (1 if self.take() == "+" else -1) * self.signed(operand)
        return operand()

    def power(self) -> np.ndarray:
        value = self.atom()
        while self.next in ("^", ".^"):
            value = _combine(self.take(), value, self.signed(self.atom))
        return value

    def atom(self) -> np.ndarray:
        if self.next == "(":
            return self.enclosed(self.span)
        token = self.take()
        if token == "[":
            return self.matrix()
        if token in self.names:
            value = self.names[token]
            indexed = self.next == "(" and not (self.in_matrix and self.tokens[self.at][0])
            return value[self.subscripts(value)] if indexed else value
        if token in FUNCTIONS:
            return FUNCTIONS[token](self.enclosed(self.span))
        if re.fullmatch(NUMBER, token):
            return _scalar(float(token))
        raise ValueError(f"'{token}' is no number, known name or supported function" if token else "it ends too early")

    def enclosed(self, inner: Callable[[], Any]) -> Any:
        self.expect("(")
        outer, self.in_matrix = self.in_matrix, False
        value = inner()
        self.in_matrix = outer
        self.expect(")")
        return value

    def subscripts(self, matrix: np.ndarray) -> Index:
        def axis(size: int) -> np.ndarray:
            if self.next == ":":
                self.take()
                return np.arange(size)
            outer, self.names = self.names, self.names | {"end": _scalar(size)}
            picked = self.span().ravel()
            self.names = outer
            if not np.isin(picked, np.arange(1, size + 1)).all():
                raise ValueError("an index is outside the table")
            return picked.astype(int) - 1

        def both() -> Index:
            rows = axis(matrix.shape[0])
            self.expect(",")
            columns = axis(matrix.shape[1])
            _check_size(len(rows) * len(columns))
            return rows[:, None], columns[None]

        index: Index = self.enclosed(both)
        return index

    def matrix(self) -> np.ndarray:
        outer, self.in_matrix = self.in_matrix, True
        rows: list[list[np.ndarray]] = [[]]
        cells = 0
        while self.next != "]":
            if self.next not in (",", ";"):
                rows[-1].append(self.span())
                cells += rows[-1][-1].size
                _check_size(cells)
            elif self.take() == ";":
                rows.append([])
        self.take()
        self.in_matrix = outer
        joined = [np.hstack(row) for row in rows if row]
        for number, row in enumerate(joined, 1):
            if row.shape[1] != joined[0].shape[1]:
                raise ValueError(f"row {number} has {row.shape[1]} cells, but the first has {joined[0].shape[1]}")
        return np.vstack(joined) if joined else np.zeros((1, 0))


def _combine(operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    matrices = {"*": min(left.size, right.size), "/": right.size, "^": max(left.size, right.size)}
    if matrices.get(operator, 1) > 1:
        raise ValueError(f"'{operator}' between matrices is not supported")
    _check_size(int(np.prod(np.broadcast_shapes(left.shape, right.shape))))
    operations: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
    return operations[operator[-1]](left, right)


def _check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError("the matrix is too large")


def _scalar(value: float) -> np.ndarray:
    return np.array([[value]], dtype=float)
