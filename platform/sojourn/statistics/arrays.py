"""Names for the kinds of array that functions take and return."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of any element type, such as a column that holds either numbers or text
Floats = Array  # of floating-point numbers. numpy's own annotations lose the precision in most operations
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Arrays = dict[str, Array]
Draws = dict[str, Array]  # name -> (chain, draw, ...)
