"""Groups of neighbouring items in sorted arrays."""

import numpy as np

from sojourn.statistics.arrays import Array, Flags


def run_starts(*keys: Array) -> Flags:
    """Whether each position begins a run in which all the keys are constant."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts
