"""Tables in HTML and in Excel's XML, which portals often export under a workbook's suffix."""

import io
import re
from collections import defaultdict
from pathlib import Path

import pandas as pd

from scenario_gen.errors import InputError

MARKUP = re.compile(r"\s*(?=<[a-z!?]|MIME-Version).*?<(\w+:)?table\b", re.IGNORECASE | re.DOTALL)
# Headers are found later, so they too become plain cells.
HTML_TAGS = {"row": "tr", "cell": "td", "th": "td", "thead": "tbody", "table": "table"}
TEXT_BESIDE_TABLES = "//body//text()[not(ancestor::td or ancestor::style or ancestor::script or ancestor::workbook)]"
AS_WRITTEN = {"thousands": None, "keep_default_na": False, "displayed_only": False}
MOST_SPANNED, MAX_CELLS = 300, 10_000_000


def markup_rows(path: Path, text: str) -> list[list[str]]:
    """The text outside the tables as comments, and then the cells of each row of all tables."""
    from lxml import etree, html

    try:
        page = html.document_fromstring(text.encode(), html.HTMLParser(encoding="utf-8"))
        for node in list(page.iter(etree.Element)):
            node.tag = HTML_TAGS.get(name := node.tag.rpartition(":")[2], name)
            if node.tag == "td" and node.attrib:
                spans = {key: min(int(value), MOST_SPANNED) for key, value in node.items() if value.isdecimal()}
                for _ in range(spans.get("ss:index", 0) - 1 - node.getparent().index(node)):  # Excel omits empty cells
                    node.addprevious(html.Element("td"))
                node.attrib.clear()
                node.set("colspan", str(spans.get("colspan", 1) + spans.get("ss:mergeacross", 0)))
                node.set("rowspan", str(spans.get("rowspan", 1)))
        # pandas repeats a merged cell in every place that it covers, and fills each row up to the longest.
        widths = [sum(int(cell.get("colspan", 1)) for cell in row.iterchildren("td")) for row in page.iter("tr")]
        merged = sum(int(cell.get("colspan", 1)) * int(cell.get("rowspan")) for cell in page.xpath("//td[@rowspan]"))
        if len(widths) * max(widths, default=0) + merged > MAX_CELLS:
            raise ValueError(f"it is past the limit of {MAX_CELLS:,} cells")
        source = io.StringIO(html.tostring(page, encoding="unicode"))
        tables = pd.read_html(source, flavor="lxml", converters=defaultdict(lambda: str), **AS_WRITTEN)
    except (ValueError, etree.LxmlError) as error:
        raise InputError(f"{path}: holds no readable table ({error}). Save it as .xlsx or CSV.") from None
    remarks = [[f"# {each.strip()}"] for each in page.xpath(TEXT_BESIDE_TABLES) if each.strip()]
    return [*remarks, *(row for table in tables for row in table.fillna("").to_numpy().tolist())]
