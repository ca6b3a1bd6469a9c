"""The files that a job has written into a folder. It replaces and deletes only those."""

import json
import os
from collections.abc import Iterable
from pathlib import Path

from stochplan.errors import InputError
from stochplan.store.files import partial_path, write_atomically
from stochplan.store.unlisted_files import SUMMARIES, unlisted_files


class OwnFiles:
    """The files of one kind of job, such as `run` or `hosting`, by their names within `folder`.

    The hidden file `.stochplan-JOB` lists them, one JSON string on each line. A name enters the list before its file is
    written, so the list is complete after a kill too.
    """

    def __init__(self, folder: Path, job: str) -> None:
        self.folder, self._job, self._list = folder, job, folder / f".stochplan-{job}"
        self._names: set[str] | None = None

    @property
    def names(self) -> set[str]:
        """The listed names, whether or not their files are there."""
        if self._names is None:
            listed = _read_list(self._list) if self._list.is_file() else unlisted_files(self.folder, self._job)
            # `rm -r run/*` leaves the hidden list, and what has those names now is the user's.
            if self._job == "run" and not any((self.folder / name).exists() for name in SUMMARIES["run"][:3]):
                listed = []
            self._names = {name for name in listed if self._is_inside(name)}
        return self._names

    def owns(self, path: Path) -> bool:
        return any((self.folder / name).resolve() == path.resolve() for name in self.names)

    def is_foreign(self, name: str) -> bool:
        """Whether something that this job did not write is in the way of `name`."""
        path = self.folder / name
        is_blocked = any(os.path.lexists(each) and not each.is_dir() for each in path.parents)
        return name not in self.names and (os.path.lexists(path) or is_blocked or not self._is_inside(name))

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse to go on if writing one of `names` would replace something that this job did not write."""
        if foreign := [name for name in names if self.is_foreign(name)]:
            raise InputError(
                f"{self.folder}: this command would replace {', '.join(foreign)}, which it did not write. "
                f"Move {'that' if len(foreign) == 1 else 'those'} away, or choose another folder."
            )

    def adopt(self, name: str) -> Path:
        """List a file that is about to be written, and return its path."""
        self.require_free([name])
        if name not in self.names or not self._list.is_file():
            self._save_list(self.names | {name})
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def write(self, name: str, content: str | bytes) -> Path:
        write_atomically(path := self.adopt(name), content)
        return path

    def remove(self, names: Iterable[str]) -> None:
        """Delete those of `names` that this job wrote, in their order."""
        own = [name for name in names if name in self.names]
        if own and not self._list.is_file():  # what tells us which files are ours may be among the first to go
            self._save_list(self.names)
        for name in own:
            for path in (self.folder / name, partial_path(self.folder / name)):
                path.unlink(missing_ok=True)
        if own:
            self._save_list(self.names - set(own))

    def _save_list(self, names: set[str]) -> None:
        write_atomically(self._list, "".join(f"{json.dumps(name)}\n" for name in sorted(names)))
        self._names = names

    def _is_inside(self, name: str) -> bool:
        """The list may come from a stranger, and a subfolder may be a link to the user's own."""
        path = self.folder.resolve() / name
        return ".." not in Path(name).parts and not Path(name).is_absolute() and path.parent.resolve() == path.parent


def _read_list(path: Path) -> list[str]:
    try:
        return [str(json.loads(line)) for line in path.read_text(encoding="utf-8").splitlines()]
    except ValueError:
        raise InputError(f"{path}: is damaged. Delete it, or choose another folder.") from None
