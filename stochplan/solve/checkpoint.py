"""A search's state as one NumPy archive: plain arrays and one JSON text, and no pickle."""

import io
import json
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from stochplan.errors import InputError
from stochplan.model.core.program import Program
from stochplan.solve.recourse.cuts import Cuts
from stochplan.solve.state import State

CHECKPOINT_FORMAT = 3
STORED_GROUPS = "run_group"  # what every format calls `State.sample_group`


def checkpoint_bytes(state: State, notes: dict[str, Any]) -> bytes:
    """`notes` are whatever the caller needs to recognise and rebuild the problem."""
    values = {each.name: getattr(state, each.name) for each in fields(state) if each.name != "cuts"}
    arrays: dict[str, Any] = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    plain = {name: value for name, value in values.items() if name not in arrays}
    arrays[STORED_GROUPS] = arrays.pop("sample_group")
    arrays |= {f"cut_{each.name}": getattr(state.cuts, each.name) for each in fields(state.cuts)}
    text = json.dumps({"format": CHECKPOINT_FORMAT, "state": plain, "notes": notes})
    buffer = io.BytesIO()
    # No allow_pickle here: before 2.2, NumPy stores that keyword as one more array.
    np.savez(buffer, json=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)
    return buffer.getvalue()


def read_checkpoint(path: Path) -> tuple[State, dict[str, Any]]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive if name != "allow_pickle"}
        content = json.loads(arrays.pop("json").tobytes())
        if content["format"] > CHECKPOINT_FORMAT:
            raise InputError(f"{path}: has format {content['format']}, which needs a newer stochplan. Upgrade it.")
        cuts = Cuts(*(arrays.pop(f"cut_{each.name}") for each in fields(Cuts)))
        if content["format"] == 1:  # hedging ran once, and had no rho of its own
            content["state"].pop("has_hedged")
        if content["format"] <= 2:  # limits were moved both ways for one plan, so a bound with any is for no other
            notes = content["notes"]
            notes |= {"signature": [] if notes["margins"] else notes["signature"], "margins": [], "fineness": 1}
        return State(sample_group=arrays.pop(STORED_GROUPS), cuts=cuts, **arrays, **content["state"]), content["notes"]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path}: is damaged, or no checkpoint. Start again with --overwrite.") from None


def signature(program: Program) -> list[float]:
    """Figures that change with the matrices, but only by rounding from one machine to the next."""
    first = program.first
    arrays = [first.cost, first.constraints.matrix.data, program.data, program.weights]
    arrays += [program.recourse.constraints.matrix.data, program.recourse.cost_matrix(program.data.shape[1]).data]
    sizes = [*first.constraints.matrix.shape, *program.data.shape, *program.recourse.constraints.matrix.shape]
    return [float(each) for each in (*sizes, *(np.abs(array).sum() for array in arrays))]
