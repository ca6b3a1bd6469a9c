"""Tables in HTML and in Excel's XML, which portals often export under a workbook's suffix."""

import re
from html.parser import HTMLParser

MARKUP = re.compile(r"\s*(<[a-z!?]|MIME-Version).*?<(\w+:)?table\b", re.IGNORECASE | re.DOTALL)
MOST_SPANNED = 100


def markup_rows(text: str) -> list[tuple[int, list[str]]]:
    """The line and the cells of each row of all tables. Text outside them becomes rows of one cell."""
    parser = _Rows()
    parser.feed(text)
    parser.close()
    return [(line, [" ".join(cell.split()) for cell in cells]) for line, cells in parser.rows]


class _Rows(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[tuple[int, list[str]]] = []
        self._in_row = self._is_hidden = False
        self._spanned = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag = tag.rpartition(":")[2]
        numbers = {key: min(int(value), MOST_SPANNED) for key, value in attrs if value and value.isdecimal()}
        if tag in ("tr", "row"):
            self.rows.append((self.getpos()[0], []))
            self._in_row, self._spanned = True, 0
        elif tag in ("td", "th", "cell") and self._in_row:
            cells = self.rows[-1][1]
            cells += [""] * max(1 + self._spanned, numbers.get("ss:index", 0) - len(cells))
            self._spanned = numbers.get("colspan", 1) - 1 + numbers.get("ss:mergeacross", 0)
        elif tag == "br":
            self.handle_data(" ")
        elif tag in ("head", "style", "script", "documentproperties", "worksheetoptions", "excelworkbook"):
            self._is_hidden = True
        elif tag in ("body", "table"):
            self._is_hidden = False

    def handle_endtag(self, tag: str) -> None:
        if tag.rpartition(":")[2] in ("tr", "row", "table"):
            self._in_row = False

    def handle_data(self, data: str) -> None:
        if self._in_row and self.rows[-1][1]:
            self.rows[-1][1][-1] += data
        elif data.strip() and not self._in_row and not self._is_hidden:
            self.rows.append((self.getpos()[0], [f"# {data}"]))
