"""The extensive form as an MPS file."""

import contextlib
import os
import tempfile
from pathlib import Path

from stochplan.solve.backends import highs
from stochplan.solve.recourse.extensive_form import ExtensiveForm

MPS_NAME, MPS_END = "stochplan", b"ENDATA\n"


def write_mps(form: ExtensiveForm, path: Path, names: dict[int, str]) -> bool:
    """Write the program with these names of columns, and say whether that worked. If not, `path` stays as it was."""
    solver = highs.load(form.constraints, form.cost, integer=True)
    for column in range(len(form.cost)):
        solver.passColName(column, names.get(column, f"c{column}"))
    lp = solver.getLp()
    lp.model_name_ = MPS_NAME
    solver.passModel(lp)
    with tempfile.TemporaryDirectory(prefix=".stochplan-", dir=path.parent) as folder:
        draft = Path(folder, "model.mps")
        solver.writeModel(str(draft))
        # HiGHS does not notice a full disk.
        with contextlib.suppress(OSError), draft.open("rb") as file:
            file.seek(-len(MPS_END), os.SEEK_END)
            return file.read() == MPS_END and bool(draft.replace(path))
    return False


def is_our_mps(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.readline(100).split() == [b"NAME", MPS_NAME.encode()]
    return False
