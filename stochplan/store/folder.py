"""The folder of a job: who may write there, and what is kept."""

import contextlib
import errno
import fcntl
import logging
import os
import socket
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from stochplan.errors import InputError
from stochplan.store.files import write_atomically
from stochplan.store.own_files import OwnFiles
from stochplan.store.result import RESULT_FILE

log = logging.getLogger("stochplan")

CHECKPOINT_FILE = "checkpoint.npz"
LOCK_FILE = ".stochplan-lock"
PLANNED_GRID_FILE = "planned_grid.json"


@contextlib.contextmanager
def claimed(folder: Path, job: str) -> Iterator[OwnFiles]:
    """Make the folder, keep other jobs out of it, and give the job's own files there.

    The system frees the lock when a process dies.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / LOCK_FILE).open("a+b", buffering=0)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another --out.") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                holder = (folder / LOCK_FILE).read_text(errors="replace")
                raise InputError(
                    f"{folder}: another job ({holder}) is writing there. Wait, or choose another --out."
                ) from None
            log.warning(f"warning: {folder} is on a file system without locks. Keep other jobs out of it yourself.")
        with contextlib.suppress(OSError):
            lock.truncate(0)
            lock.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
        try:
            yield OwnFiles(folder, job)
        finally:
            with contextlib.suppress(OSError):
                lock.truncate(0)


def require_room(
    files: OwnFiles, names: Iterable[str], overwrite: bool, resume: bool = False, can_resume: bool = False
) -> None:
    """Refuse a folder in which the job cannot write `names`, or which is in use and may not be shared or replaced."""
    folder = files.folder
    if not overwrite and not (resume and files.names):
        if (folder / RESULT_FILE).exists() or any((folder / name).exists() for name in files.names):
            cure = "Add --resume to continue it, --overwrite" if can_resume and files.names else "Add --overwrite"
            what = "a run" if can_resume or (folder / RESULT_FILE).exists() else "results"
            raise InputError(
                f"{folder}: already holds {what}. {cure} to replace what it wrote, or choose another --out."
            )
        if table := next(folder.glob("*.csv"), None):
            raise InputError(
                f"{folder}: holds tables such as {table.name}. Choose another --out, or add --overwrite to write "
                "beside them."
            )
    files.require_free(names)


def save_essentials(files: OwnFiles, contents: dict[str, str]) -> None:
    """Write the files that must not be lost. If the folder fails, they go elsewhere and the error says where."""
    try:
        for name, content in contents.items():
            files.write(name, content)
    except (OSError, InputError) as error:
        log.error("The plan, since it could not be saved:\n" + contents["plan.csv"])
        rescued = "It is printed above"
        with contextlib.suppress(OSError):
            elsewhere = Path(tempfile.mkdtemp(prefix="stochplan-rescued-"))
            for name, content in contents.items():
                write_atomically(elsewhere / name, content)
            rescued += f", and saved in {elsewhere}"
        cause = error.strerror if isinstance(error, OSError) else "another file has taken its name"
        raise InputError(
            f"{files.folder}: cannot write the plan ({cause}). {rescued}. Make room, and add --resume."
        ) from None
