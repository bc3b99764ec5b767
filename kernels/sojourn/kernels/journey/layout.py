"""The arrays of the journey model's kernels.

A *choice set* is a results page or a purchase decision. Its alternatives are its rows, which are products; perhaps one
*side* alternative (`continue`, or another product); and nothing (`end`, or no purchase), whose utility is 0. Each
*step* is one choice from a set. Coefficients are (β, η): the intercepts, then one for each column of `x`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SIDE = -1
NOTHING = -2
UNKNOWN = -1  # a filter decision that has not been made yet

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Offsets = NDArray[np.int64]


class Shard(NamedTuple):
    """The data of some customers. Offsets have one more entry than there are groups."""

    customer_journeys: Offsets
    journey_sets: Offsets
    set_rows: Offsets
    set_steps: Offsets
    set_intercept: NDArray[np.int8]  # (sets,) position in β of the rows' intercept
    set_side: NDArray[np.int8]  # (sets,) position in β of the side alternative's, or -1
    choice: NDArray[np.int32]  # (steps,) row within the set, SIDE or NOTHING
    x: Singles  # (rows, attributes + 1) standardised; the last column is the log rank
    gram: Singles  # (lower triangle by rows, journeys) X'X of clicks and purchases
    query_slot: NDArray[np.int32]  # (journeys, variables) -1 if missing
    query_value: Singles  # (journeys, variables)
    filtered: NDArray[np.int8]  # (journeys, levels) 1, 0 or UNKNOWN
    controls: Singles  # (journeys, levels, 3)
