"""The hours of a study: how many stand for a year, and how they are taken in batches."""

import numpy as np

HOURS_PER_YEAR = 8760
BATCH_VALUES, MOST_BATCH_HOURS = 100_000, 1100


def hour_batches(hours: np.ndarray, buses: int, values: int) -> list[np.ndarray]:
    """Each has about so many values of buses by hours, and a year has enough of them for several ranks."""
    size = int(np.clip(values // buses, 8, MOST_BATCH_HOURS))
    return np.split(hours, range(size, len(hours), size))
