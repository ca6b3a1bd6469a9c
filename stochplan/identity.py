"""Which code this is."""

import hashlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path

VERSION = "2.0.0"
SOURCE_ENDINGS = (".py", ".toml", ".csv", ".html", ".js")


@cache
def code_hash() -> str:
    """The start of a SHA-256 of both packages' code and bundled data. A clone and its wheel have the same."""
    digest = hashlib.sha256()
    for package in ("scenario_gen", "stochplan"):
        found = find_spec(package)
        assert found and found.origin
        root = Path(found.origin).parent
        for path in sorted(each for each in root.rglob("*") if each.suffix in SOURCE_ENDINGS):
            digest.update(f"{path.relative_to(root.parent).as_posix()}\0".encode() + path.read_bytes() + b"\0")
    return digest.hexdigest()[:12]
