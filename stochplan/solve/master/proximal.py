"""A convex function of each of some columns' distance from a centre, as linear pieces."""

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints


def pieces(breakpoints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the width of each piece between rows of breakpoints. The last has no end."""
    widths = np.diff(breakpoints)
    widths[:, -1] = np.inf
    return (breakpoints[:, 1:] + breakpoints[:, :-1]) / 2, widths


def with_distances(
    limits: Constraints, columns: np.ndarray, widths: np.ndarray, centre: np.ndarray | None
) -> Constraints:
    """Add a row `column - pieces above + pieces below = centre` for each column, and its pieces in that order.

    `widths` are columns by pieces. Without a centre the rows are free.
    """
    count, added = len(columns), np.tile(widths, 2).ravel()
    picks = sparse.csr_array((np.ones(count), (np.arange(count), columns)), (count, len(limits.lower)))
    signs = sparse.kron(sparse.eye_array(count), np.repeat([[-1.0, 1.0]], widths.shape[1], axis=1))
    return Constraints(
        sparse.block_array([[limits.matrix, None], [picks, signs]], format="csr"),
        np.append(limits.row_lower, np.full(count, -np.inf) if centre is None else centre),
        np.append(limits.row_upper, np.full(count, np.inf) if centre is None else centre),
        np.append(limits.lower, np.zeros(len(added))),
        np.append(limits.upper, added),
        np.append(limits.integer, np.zeros(len(added), dtype=bool)),
    )
