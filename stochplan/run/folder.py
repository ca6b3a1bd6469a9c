"""The folder of a run: who may write there, and what is kept."""

import contextlib
import errno
import fcntl
import logging
import os
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path

from stochplan.errors import InputError
from stochplan.report.files import write_atomically
from stochplan.report.result import RESULT_FILE, read_summary

log = logging.getLogger("stochplan")

CHECKPOINT_FILE = "checkpoint.npz"
LOCK_FILE = ".lock"
PLANNED_GRID_FILE = "planned_grid.json"
DERIVED_FILES = ("report.html", PLANNED_GRID_FILE, "plan.geojson")


@contextlib.contextmanager
def claimed(folder: Path, name: str = LOCK_FILE) -> Iterator[None]:
    """Make the folder, and keep other jobs out of it. The system frees the lock when a process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / name).open("a+b", buffering=0)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another --out.") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                holder = (folder / name).read_text(errors="replace")
                raise InputError(
                    f"{folder}: another job ({holder}) is writing there. Wait, or choose another --out."
                ) from None
            log.warning(f"warning: {folder} is on a file system without locks. Keep other jobs out of it yourself.")
        with contextlib.suppress(OSError):
            lock.truncate(0)
            lock.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock.truncate(0)


def require_unused(folder: Path, resume: bool = False, can_resume: bool = True) -> None:
    """Refuse a folder in which we could overwrite something."""
    has_run = any((folder / name).exists() for name in (RESULT_FILE, CHECKPOINT_FILE))
    if has_run and not resume:
        cure = "Add --resume to continue it, --overwrite" if can_resume else "Add --overwrite"
        raise InputError(f"{folder}: already holds a run. {cure} to replace it, or choose another --out.")
    if not has_run and (table := next(folder.glob("*.csv"), None)):
        raise InputError(
            f"{folder}: holds tables such as {table.name}, which ours could replace. "
            "Choose another --out, or add --overwrite."
        )


def clear_results(folder: Path, keep: tuple[str, ...]) -> None:
    """Remove what an earlier run wrote, and nothing else."""
    tables: list[str] = []
    with contextlib.suppress(InputError):
        tables = [f"{Path(name).name}.csv" for name in read_summary(folder).get("tables", [])]
    for name in {RESULT_FILE, CHECKPOINT_FILE, *tables, *DERIVED_FILES} - set(keep):
        (folder / name).unlink(missing_ok=True)


def save_essentials(folder: Path, files: dict[str, str]) -> None:
    """Write the files that must not be lost. If the folder fails, they go elsewhere and the error says where."""
    try:
        for name, content in files.items():
            write_atomically(folder / name, content)
    except OSError as error:
        log.error("The plan, since it could not be saved:\n" + files["plan.csv"])
        rescued = "It is printed above"
        with contextlib.suppress(OSError):
            elsewhere = Path(tempfile.mkdtemp(prefix="stochplan-rescued-"))
            for name, content in files.items():
                write_atomically(elsewhere / name, content)
            rescued += f", and saved in {elsewhere}"
        raise InputError(
            f"{folder}: cannot write the plan ({error.strerror}). {rescued}. Make room, and add --resume."
        ) from None
