"""Reading and writing case files."""

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from scenario_gen.reading.text import read_text
from stochplan.case.base import EXAMPLES
from stochplan.case.held import HeldFile
from stochplan.case.migrations import migrated
from stochplan.case.object_files import is_net
from stochplan.case.problems import describe
from stochplan.case.schema import CASE_FORMAT, Case
from stochplan.case.short_forms import as_table
from stochplan.errors import InputError, suggest

CaseSource = str | Path | Case | Mapping[str, Any]

MOST_LEVELS = 12
WINDOWS_PATH = re.compile(
    r'"[^"\n]*\.(?:csv|tsv|txt|xlsx|json|m|epw|tntp)"|(?<=source = )"[^"\n]*"|"[A-Z]:\\[^"\n]*"', re.IGNORECASE
)
# What word processors make of quotes, minus signs and spaces.
TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u2212\u2013\u00a0\u202f", '"""\'\'--  ', "\u200b")
CURES = {
    r"=\s*-?\d+[, ]\d": "Write numbers with a decimal point and without thousands marks",
    r"\\": "Write paths with / in place of \\",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case",
    r"=\s*[A-Za-z]": "Put text in double quotes",
}


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def case_path(source: str | Path) -> Path:
    """The file behind a path or `example:NAME`."""
    if not str(source).startswith("example:"):
        return Path(source)
    name = str(source).removeprefix("example:")
    if name not in example_names():
        raise InputError(f"There is no example '{name}'. {suggest(name, example_names())}")
    return EXAMPLES / f"{name}.toml"


def load_case(
    source: CaseSource,
    overrides: Mapping[str, Any] | None = None,
    prepare: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> Case:
    """Read and validate a case file, `example:NAME` or a dict, or change a case.

    `overrides` maps dotted keys to values. The value None removes a key or a table. `prepare` gets the content
    with its overrides, and returns what is validated.
    """
    if isinstance(source, Case):
        if not overrides:
            return source
        label, text, folder, content = source.name, "", Path(), case_content(source, rename=lambda path: path)
    elif isinstance(source, Mapping) and not is_net(source):
        content = {"format": CASE_FORMAT, **_copied(source)}
        label, text, folder = str(content.get("name", "case")), "", Path()
    elif isinstance(source, str | os.PathLike):
        path = case_path(source)
        label, text, folder = str(source), _read_text(path), path.parent
        content = {"name": path.stem, **migrated(_parse(text, label), path.name)}
    else:
        raise InputError(
            f"A {type(source).__name__} is no case. Give a TOML file, example:NAME, or a dict such as "
            "{'grid': {'source': net}}."
        )
    if isinstance(content.get("format"), int) and content["format"] > CASE_FORMAT:
        raise InputError(f"{label}: has format {content['format']}, which needs a newer stochplan. Upgrade it.")
    try:
        for key in overrides or ():
            _override(content, key, overrides or {}, isinstance(source, Mapping))
        _require_shallow(content, label)
        return Case.model_validate(prepare(content), context={"folder": folder})
    except ValidationError as error:
        raise InputError(*describe(error, Case, label, text, overrides or ())) from None


def _require_shallow(content: dict[str, Any], label: str) -> None:
    """No key of a case is nested deeply, and such a one would exhaust the stack."""
    level: list[tuple[str, Any]] = list(content.items())
    for _ in range(MOST_LEVELS):
        tables = [(key, value) for key, value in level if type(value) in (dict, list)]
        level = [(key, each) for key, value in tables for each in (value.values() if type(value) is dict else value)]
    if level:
        raise InputError(
            f"{label}: {level[0][0]} is nested more than {MOST_LEVELS} levels deep. Remove the extra levels."
        )


def case_content(case: Case, rename: Callable[[Path], str | Path] = str, defaults: bool = True) -> dict[str, Any]:
    """The case as plain values, with each path through `rename`."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(inner) for key, inner in value.items()}
        if isinstance(value, tuple | list):
            return [plain(inner) for inner in value]
        return rename(value) if isinstance(value, Path) else value

    return dict(plain(case.model_dump(exclude_none=True, exclude_defaults=not defaults)))


def case_toml(case: Case, rename: Callable[[Path], str] = str) -> str:
    return tomli_w.dumps(case_content(case, rename))


def _names(key: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^."]+)', key)] or [key]


def _override(content: dict[str, Any], key: str, overrides: Mapping[str, Any], is_from_python: bool) -> None:
    (*tables, last), value = _names(key), overrides[key]
    keys = [_names(each) for each, given in overrides.items() if given is not None]
    for depth, name in enumerate(tables, 1):
        if not isinstance(content.get(name), dict) or is_net(content[name]):
            inside = [each[depth] for each in keys if each[:depth] == tables[:depth] and len(each) > depth]
            is_object = is_from_python or any(each == tables[: len(each)] for each in keys)
            content[name] = as_table(content.get(name), tables[:depth], inside, is_object)
        content = content[name]
    if value is not None:
        content[last] = _from_working_directory(value)
    elif content.pop(last, None) is None:
        raise InputError(f"{key}=none: the case has no such key to remove. {suggest(last, content)}")


def _copied(value: Any) -> Any:
    """Overrides must not change the caller's dicts."""
    is_table = isinstance(value, Mapping) and not is_net(value)
    return {key: _copied(inner) for key, inner in value.items()} if is_table else value


def _from_working_directory(value: Any) -> Any:
    """A path that was typed on the command line means the working directory, if the file is there."""
    if isinstance(value, HeldFile) or is_net(value):
        return value
    if isinstance(value, Mapping):
        return {key: _from_working_directory(inner) for key, inner in value.items()}
    is_path = isinstance(value, Path) or (isinstance(value, str) and re.search(r"/|\.[A-Za-z]\w*$", value))
    return str(Path(value).resolve()) if is_path and Path(value).exists() else value


def _read_text(path: Path) -> str:
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "there is no such file"
        such_as = "".join(f" such as {each}" for each in sorted(path.glob("*.toml"))[:1])
        raise InputError(f"{path}: {cause}. Give a TOML case file{such_as}, or example:NAME.")
    return read_text(path)


def _parse(text: str, label: str) -> dict[str, Any]:
    # To TOML, the \n and \t of "data\new\table.csv" are control characters.
    text = WINDOWS_PATH.sub(lambda path: re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", path[0]), text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{label}: is nested too deeply. Remove the extra brackets.") from None
    except tomllib.TOMLDecodeError as error:
        with suppress(tomllib.TOMLDecodeError, RecursionError):
            return tomllib.loads(text.translate(TYPOGRAPHY))
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        cure = next((cure for pattern, cure in CURES.items() if re.search(pattern, line)), "Correct it")
        raise InputError(f"{label}: is not valid TOML: {error}{f': `{line[:80]}`' * bool(line)}. {cure}.") from None
