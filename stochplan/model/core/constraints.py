"""Linear constraints as matrices."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Constraints:
    """`row_lower <= matrix @ x <= row_upper` and `lower <= x <= upper`, where `integer` marks the whole columns."""

    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
