"""The second stage without the parts that a plan switches off."""

import numpy as np
from scipy import sparse

from stochplan.model.program import Recourse, with_one

ZERO = 1e-12


def live_parts(recourse: Recourse, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The own columns and the rows that are left at these links, whatever the data.

    A column whose bounds are 0 goes, and so does one that an equation then holds at 0, with the rows that are empty.
    The optimum stays. Its duals say nothing of the parts that are gone, so they give no cut.
    """
    limits, inputs = recourse.constraints, len(recourse.input_datum)
    own = len(limits.lower) - inputs
    datum = np.unique(recourse.input_datum, return_inverse=True)[1]
    by_datum = sparse.csr_array((with_one(links[None])[0, recourse.input_link], (np.arange(inputs), datum)))

    def vanishes(on_inputs: sparse.csr_array) -> np.ndarray:
        return np.asarray(abs(on_inputs @ by_datum).sum(axis=1) < ZERO)

    is_live = np.ones(own, dtype=bool)
    is_live[recourse.bounded] = ~(vanishes(recourse.bounds) & (limits.lower[recourse.bounded] == 0))
    has_no_input, entries = vanishes(limits.matrix[:, own:]), (limits.matrix[:, :own] != 0).astype(float)
    is_homogeneous = has_no_input & (limits.row_lower == 0) & (limits.row_upper == 0)
    while len(rows := np.flatnonzero(is_homogeneous & (entries @ is_live == 1))):
        is_live[entries[rows].indices] = False
    return np.flatnonzero(is_live), np.flatnonzero(entries @ is_live)
