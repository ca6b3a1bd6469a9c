"""The copy of a case and of its input files that a run keeps in its folder."""

import filecmp
import shutil
import tempfile
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from stochplan.case.files import case_content, case_toml, load_case
from stochplan.case.held import hold
from stochplan.case.schema import Case
from stochplan.grid.sources import companion_files
from stochplan.store.own_files import OwnFiles
from stochplan.store.result import CASE_FILE

INPUTS_FOLDER = "inputs"


def input_names(case: Case, folder: str = INPUTS_FOLDER) -> dict[Path, str]:
    """The place of each input file in a run's folder. Files that lie together stay together."""
    files = [each for path in case.files for each in companion_files(path)]
    names = [path.name for path in dict.fromkeys(files)]
    parents = list(dict.fromkeys(path.parent for path in files))
    clash = len(set(names)) < len(names)
    return {path: f"{folder}/{f'{parents.index(path.parent) + 1}/' if clash else ''}{path.name}" for path in files}


def inputs_among(case: Case, files: OwnFiles) -> list[Path]:
    """The paths of a case that lead to an earlier run's `files`, which replacing that run would delete."""
    return [path for path in case.files if any(map(files.owns, companion_files(path)))]


def with_private_copies(case: Case, paths: list[Path]) -> Case:
    """The case with each of `paths` replaced by a temporary copy of the same name."""

    def copy_of(path: Path) -> Path:
        if path not in paths:
            return path
        inside = f"{path.name}/" * path.is_dir()
        return hold(path.name, {inside + each.name: each.read_bytes() for each in companion_files(path)})

    return load_case(case_content(case, copy_of))


def store_inputs(case: Case, files: OwnFiles, outdated: Iterable[str]) -> None:
    """Copy the input files, delete the `outdated` files, and write the case that points to the copies.

    Nothing is deleted before all copies are on the disk. If the user's own files are in the way in `inputs`, the copies
    go to `inputs-2`, and so on.
    """
    places = (input_names(case, INPUTS_FOLDER + f"-{number}" * (number > 1)) for number in count(1))
    names = next(each for each in places if all(_can_take(files, name, path) for path, name in each.items()))
    new = {path: name for path, name in names.items() if not _is_there(files.folder / name, path)}

    def copy_of(path: Path) -> str:
        return names[path] if path in names else str(Path(names[companion_files(path)[0]]).parent)

    with tempfile.TemporaryDirectory(prefix=".stochplan-", dir=files.folder) as staging:
        copies = {name: shutil.copyfile(path, Path(staging, str(at))) for at, (path, name) in enumerate(new.items())}
        files.remove(name for name in outdated if name not in (CASE_FILE, *names.values()))
        for name, copy in copies.items():
            copy.replace(files.adopt(name))
    files.write(CASE_FILE, case_toml(case, copy_of))


def _can_take(files: OwnFiles, name: str, path: Path) -> bool:
    return not files.is_foreign(name) or _is_there(files.folder / name, path)


def _is_there(target: Path, path: Path) -> bool:
    filecmp.clear_cache()
    return target.is_file() and filecmp.cmp(path, target, shallow=False)
