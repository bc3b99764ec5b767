"""The arrays of the journey model's kernels.

A *choice set* is a results page or a purchase decision. Its alternatives are its rows, which are products; perhaps one
*side* alternative (`continue`, or another product); and nothing (`end`, or no purchase), whose utility is 0. Each
*step* is one choice from a set. Coefficients are (β, η): the intercepts, then one for each column of `x`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SIDE = -1
NOTHING = -2
UNKNOWN = -1  # a filter decision that has not been made yet
PADDING = 16  # `x` has this many spare rows, so that the last set can be read a whole vector at a time

Floats = NDArray[Any]  # float64
Singles = NDArray[Any]  # float32
Index = NDArray[np.uint32]  # unsigned, which spares numba the check for a negative index


class Shard(NamedTuple):
    """The data of some customers. Offsets have one more entry than there are groups.

    Journeys run along the last axis of every array, so that small matrix algebra is vectorised across them.
    """

    customer_journeys: Index  # offsets
    journey_customer: Index
    journey_sets: Index  # offsets
    set_rows: Index  # offsets
    set_steps: Index  # offsets
    set_intercept: NDArray[np.uint8]  # position in β of the rows' intercept
    set_side: NDArray[np.int8]  # position in β of the side alternative's intercept, or -1
    choice: NDArray[np.int32]  # (steps,) row within the set, SIDE or NOTHING
    x: Singles  # (attributes + 1, rows + PADDING) standardised; the last is the log rank
    gram: Singles  # (lower triangle by rows, journeys) X'X of clicks and purchases
    query_slot: NDArray[np.int32]  # (variables, journeys) -1 if missing
    query_value: Singles  # (variables, journeys)
    filtered: NDArray[np.int8]  # (levels, journeys) 1, 0 or UNKNOWN
    controls: Singles  # (levels, 3, journeys)
