"""Temporary files that hold a case's Python objects, for as long as anything points to them."""

import hashlib
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PosixPath
from typing import Any

from stochplan.errors import InputError

FOLDER_PREFIX = "stochplan-object-"
HELD_PATH = re.compile(rf"{FOLDER_PREFIX}\w+/([\w.+/-]*\w)")
# A table's header is line 1, and pandas counts its rows from 0.
FIRST_ROW_LINE = 2


class _Folder:
    """Files in a private folder, which goes when this object does."""

    def __init__(self, files: Mapping[str, bytes]) -> None:
        self.path = Path(tempfile.mkdtemp(prefix=FOLDER_PREFIX)).resolve()
        self.names = list(files)
        weakref.finalize(self, _remove, self.path, os.getpid())
        for name, content in files.items():
            (self.path / name).parent.mkdir(exist_ok=True)
            (self.path / name).write_bytes(content)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker must leave its parent's files alone
        shutil.rmtree(folder, ignore_errors=True)


_folders_by_content: weakref.WeakValueDictionary[str, _Folder] = weakref.WeakValueDictionary()


class HeldFile(PosixPath):
    """A path that keeps its file alive, and takes the content along when it is pickled for another process."""

    folder: _Folder | None = None
    """None on a path that was derived from a held one, such as its parent."""
    unstamped: Any = None
    """The table without its times, if it came with none and counts from the study's first hour."""

    def __reduce__(self) -> tuple[Any, ...]:
        if self.folder is None:
            return Path, (str(self),)
        files = {name: (self.folder.path / name).read_bytes() for name in self.folder.names}
        return hold, (self.name, files, self.unstamped)

    def __repr__(self) -> str:
        return f"<the object given for {self.name.removesuffix('.csv').removesuffix('.json')}>"


def hold(name: str, files: Mapping[str, bytes], unstamped: Any = None) -> HeldFile:
    """The path `name` among `files`. Equal content gets the same path, so that equal cases compare as equal."""
    content = repr([(each, hashlib.sha256(data).hexdigest()) for each, data in files.items()])
    folder = _folders_by_content.get(content) or _folders_by_content.setdefault(content, _Folder(files))
    path = HeldFile(folder.path / name)
    path.folder, path.unstamped = folder, unstamped
    return path


def file_stem(key: str) -> str:
    """A held file is named after its key, in characters that every file system takes."""
    return re.sub(r"[^\w.+-]+", "_", key, flags=re.ASCII)[:150]


def naming_keys(message: str) -> str:
    """A message with the key in place of each held file's path, and the rows of its table in place of lines."""
    root = re.escape(f"{Path(tempfile.gettempdir()).resolve()}/")
    text, count = re.subn(root + HELD_PATH.pattern, lambda path: re.sub(r"\.(csv|json)$", "", path[1]), message)
    return re.sub(r"(, |of |first )line (\d+)", _as_row, text) if count else text


def _as_row(line: re.Match[str]) -> str:
    row = int(line[2]) - FIRST_ROW_LINE
    return f"{line[1]}row {row}" if row >= 0 else f"{line[1]}the header"


@contextmanager
def errors_naming_keys() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.problems = [naming_keys(problem) for problem in error.problems]
        error.args = tuple(error.problems)
        raise
