"""pydantic's findings as messages that name the file, the key and the cure."""

import re
from collections.abc import Collection, Iterator
from typing import Any, get_args

from pydantic import ValidationError

from scenario_gen.words import counted
from stochplan.case.base import Series, Table
from stochplan.errors import suggest


def describe(
    error: ValidationError, root: type[Table], source: str, text: str = "", overridden: Collection[str] = ()
) -> list[str]:
    """One message per problem. `text` is the TOML, which gives the line numbers of keys that are not `overridden`."""
    lines = _key_lines(text)
    messages = []
    for problem in error.errors():
        keys, known = _follow(root, problem["loc"])
        for message in _explain(problem, keys, known).splitlines():
            key = ".".join(keys)
            if not key:
                key, _, message = message.partition(": ")
            line = next((lines[each] for each in _prefixes(key) if each in lines), None)
            place = f"{source}, line {line}" if line else source
            if text and any(each in overridden for each in _prefixes(key)):
                place = f"{source}, as overridden"
            messages.append(f"{place}: {key}: {message}{'' if message[-1:] in '.?' else '.'}")
    return list(dict.fromkeys(messages))


def tables_in(annotation: Any) -> list[type[Table]]:
    """The table classes inside a type annotation."""
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return [annotation]
    return [table for inner in get_args(annotation) for table in tables_in(inner)]


def _explain(problem: Any, keys: list[str], known: list[str]) -> str:
    if problem["type"] == "extra_forbidden":
        return f"unknown key. {suggest(keys[-1], known)}"
    if problem["type"] == "missing":
        return "is missing. Add it"
    if problem["type"] == "union_tag_invalid":
        return f"model should be one of {problem['ctx']['expected_tags']}"
    if problem["type"] in ("model_type", "dict_type", "model_attributes_type"):
        return f"should be a table, not {problem['input']!r}"
    if problem["type"] == "too_short" and len(problem["input"]) < problem["ctx"]["min_length"]:
        return f"has {counted(len(problem['input']), 'value')}, but takes at least {problem['ctx']['min_length']}"
    if problem["type"] == "too_long":
        return f"has {counted(len(problem['input']), 'value')}, but takes at most {problem['ctx']['max_length']}"
    message = str(problem["msg"])
    if problem["type"] == "value_error":
        return message.removeprefix("Value error, ")
    return f"{message.removeprefix('Input ').replace('tuple', 'list')}, not {problem['input']!r}"


def _follow(root: type[Table], location: tuple[int | str, ...]) -> tuple[list[str], list[str]]:
    """The keys as the user wrote them, and the keys that the last table knows."""
    tables, keys, known = [root], [], list(root.model_fields)
    in_mapping = False
    for step in location:
        if step in ("number", "series") and tables == [Series]:  # the tag of a number or a series
            continue
        if len(tables) > 1:  # the step is the tag of a union, which is not in the file
            tables = [table for table in tables if table.model_fields["model"].default == step]
            continue
        keys.append(str(step))
        if in_mapping or not tables:
            in_mapping = False
            continue
        known = list(tables[0].model_fields)
        field = tables[0].model_fields.get(str(step))
        tables = tables_in(field.annotation) if field else []
        in_mapping = field is not None and getattr(field.annotation, "__origin__", None) in (dict, tuple)
    return keys, known


def _prefixes(key: str) -> Iterator[str]:
    while key:
        yield key
        key = key.rpartition(".")[0]


def _key_lines(text: str) -> dict[str, int]:
    lines: dict[str, int] = {}
    table = ""
    for number, line in enumerate(text.splitlines(), 1):
        plain = line.replace('"', "").strip()
        if header := re.match(r"\[+\s*([^\],]+?)\s*\]+\s*(#|$)", plain):
            table = header[1] + "."
            lines.setdefault(header[1], number)
        elif assignment := re.match(r"([^=#]+?)\s*=", plain):
            lines.setdefault(table + assignment[1], number)
    return lines
