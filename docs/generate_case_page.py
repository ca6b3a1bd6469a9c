"""Write docs/case.md from the schema:  python docs/generate_case_page.py"""

import inspect
import re
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import tomli_w

from stochplan.case.base import OnlyWhatIsSet, Series, Sites, Table
from stochplan.case.problems import tables_in
from stochplan.case.schema import Case

PAGE = Path(__file__).with_name("case.md")
SHARED = {Series: "series", Sites: "sites"}
# A table that shares so many rows with an earlier one refers to it for them.
LEAST_SHARED_ROWS = 10
INTRODUCTION = """\
# The case file

<!-- Written by generate_case_page.py from the schema. -->

A case is a TOML file. `stochplan init DIR --example NAME` writes one to start from, and `stochplan check CASE`
says what it understood.

- Keys carry their unit. Money is in the case's `currency`, and rates and shares are fractions of 1.
- Unknown keys are errors. A setting without effect is an error, or a warning where a sweep could give it one.
- Paths are relative to the case file. [Grids, tables and series](inputs.md) describes the files.
- A key `..._by_period` takes one value for each period, or a single one for all.
- `--set KEY=VALUE` changes any key, with dots between tables: `--set pv.cost_per_kw=800`. The value is TOML or plain
  text, and `none` removes a key or a table. A path there may also be relative to the working directory.
- `--set load.profile.scale=2` also works where the series is in a short form or has a default, and a list of `ev.homes`
  or `ev.workplaces` takes a weight likewise. A new source, such as `.file` for a number, or a rule for `sites`, takes
  the place of the short form.
"""


def default_text(field: Any) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, Series):
        value = f"weather:{value.weather}" if value.weather else value.value
    if isinstance(value, Sites):
        value = "all"
    if value is None or isinstance(value, dict | Table) or value == ():
        return ", ".join(value) if isinstance(value, dict) else ""
    text = tomli_w.dumps({"v": round(value, 4) if isinstance(value, float) else value})
    return f"`{''.join(text.removeprefix('v = ').split()).replace(',]', ']').replace(',', ', ')}`"


def section(title: str, key: str, table: type[Table], depth: int, seen: dict[tuple, str]) -> list[str]:
    """A table and those inside it. `seen` holds the title under which each set of rows was first written."""
    lines = [f"\n{'#' * depth} {title}\n", inspect.cleandoc(table.__doc__ or "") + "\n"]
    rows, below = [], []
    for name, field in table.model_fields.items():
        inner, meaning = tables_in(field.annotation), " ".join((field.description or "").split())
        path = f"{key}.{name}".lstrip(".") + ".NAME" * (get_origin(field.annotation) is dict)
        if get_origin(field.annotation) is Literal:
            meaning += f" ({', '.join(f'`{each}`' for each in get_args(field.annotation))})"
        for each in inner:
            if OnlyWhatIsSet in field.metadata:
                keys = ", ".join(f"`{own}`" for own in each.model_fields)
                meaning += f" `[{path}]` takes {keys}. What a site leaves out is as in this table."
            elif each in SHARED:
                meaning += f" A [{SHARED[each]}](#{SHARED[each]}) value."
            else:
                model = each.model_fields.get("model")
                variant = f' with `model = "{get_args(model.annotation)[0]}"`' if model else ""
                below += section(f"`[{path}]`{variant}", path, each, min(depth + bool(key), 3), seen)
        if meaning:
            rows.append(f"| `{name}` | {default_text(field)} | {meaning.strip()} |")
    header = ["| Key | Default | Meaning |", "|---|---|---|"]
    for earlier, where in seen.items():
        same = [row for row in rows if row in earlier]
        if len(same) == len(rows) or len(same) >= LEAST_SHARED_ROWS:
            own = [row for row in rows if row not in same]
            keys = ", ".join(row.split(" | ")[0].removeprefix("| ") for row in same)
            lines.append(f"It takes {keys} as [{where}](#{anchor(where)}) does{', and:' if own else '.'}")
            return lines + (["", *header, *own] if own else []) + below
    seen[tuple(rows)] = title
    return lines + header + rows + below


def anchor(title: str) -> str:
    return re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")


def page() -> str:
    seen: dict[tuple, str] = {}
    lines = section("Top level", "", Case, 2, seen)
    for table, name in SHARED.items():
        lines += section(name.capitalize(), name, table, 2, seen)
    return INTRODUCTION + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
