"""Files with a few bytes changed at random."""

import numpy as np

from hyperspec import HyperspecError, open_dataset


def count_that_open(path, trials, bytes_changed, spared_at_end=0):
    """How many damaged copies give data. Any error but ours is raised."""
    whole, rng = np.fromfile(path, "u1"), np.random.default_rng(1)
    opened = 0
    for _ in range(trials):
        damaged = whole.copy()
        damaged[rng.integers(0, whole.size - spared_at_end, bytes_changed)] = rng.integers(
            0, 256, bytes_changed
        )
        damaged.tofile(path)
        try:
            open_dataset(path).compute(scheduler="synchronous")
        except HyperspecError:
            continue
        opened += 1
    return opened
