"""What it takes to repeat a run: its inputs, its code and its machine."""

import contextlib
import hashlib
import json
import platform
import re
import socket
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from stochplan.case.files import case_content
from stochplan.case.migrations import DEFAULTS_OF_FORMAT_1
from stochplan.case.schema import Case
from stochplan.grid.sources import companion_files
from stochplan.identity import VERSION, code_hash
from stochplan.parallel.workers import mpi_version
from stochplan.store.stored_inputs import input_names

# Without this setting a case is either the same or refused, so it sets no two runs apart.
CONSTANT_GENERATION = ("generation.profile.value", "1.0")
Fingerprint = dict[str, str]
"""The settings that define a problem, as JSON by dotted key. A file stands as the hash of its content."""


def input_hashes(case: Case) -> dict[str, str]:
    return {name: file_hash(path) for path, name in input_names(case).items()}


def case_fingerprint(case: Case) -> Fingerprint:
    """Defaults are left out, so new keys change nothing."""
    content = case_content(case, lambda path: "+".join(map(file_hash, companion_files(path))), defaults=False)
    return _flat({key: value for key, value in content.items() if key not in ("name", "currency", "solve")}, "")


def changed_keys(before: Fingerprint, now: Fingerprint) -> list[str]:
    """The keys in which two fingerprints differ. One of format 1 leaves out what were defaults then."""
    if before.get("format") == "1":
        before = {key: text for key, text in _flat(DEFAULTS_OF_FORMAT_1, "").items() if now.get(key) == text} | before
    return sorted({key for key, _ in (before.items() ^ now.items()) - {CONSTANT_GENERATION}} - {"format"})


def provenance(case: Case, ranks: int) -> dict[str, Any]:
    return {
        "versions": dict(_versions()),
        "code_hash": code_hash(),
        "seed": case.seed,
        "input_hashes": input_hashes(case),
        "ranks": ranks,
        "mpi": mpi_version(),
        "host": socket.gethostname(),
        "platform": platform.platform(),
        "processor": _processor(),
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
    }


def _flat(value: Any, key: str) -> Fingerprint:
    if not isinstance(value, dict):
        return {key: json.dumps(value, default=str)}
    inner = (_flat(item, f"{key}.{name}".lstrip(".")) for name, item in value.items())
    return {name: text for each in inner for name, text in each.items()}


@cache
def _versions() -> dict[str, str]:
    """Of Python and of every installed package. Of two with one name, the first on the path is the one imported."""
    installed: dict[str, str] = {}
    for each in distributions():
        # Parsing each package's whole description would take most of a second.
        head = (each.read_text("METADATA") or each.read_text("PKG-INFO") or "").partition("\n\n")[0]
        fields = dict(re.findall(r"(?m)^(Name|Version): *(\S+)", head))
        if len(fields) == 2:
            installed.setdefault(re.sub(r"[-_.]+", "-", fields["Name"]).lower(), fields["Version"])
    return {"python": platform.python_version()} | dict(sorted((installed | {"stochplan": VERSION}).items()))


@cache
def _processor() -> str:
    with contextlib.suppress(OSError):
        if model := re.search(r"(?m)^(?:model name|cpu|CPU part)\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return f"{model[1]} ({platform.machine()})"
    return platform.processor() or platform.machine()


def file_hash(path: Path) -> str:
    """The SHA-256 of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
