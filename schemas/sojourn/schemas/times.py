"""Times as whole microseconds, the unit of every stored time."""

from datetime import timedelta
from typing import TYPE_CHECKING, overload

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from numpy.typing import NDArray


@overload
def micros(value: timedelta) -> int: ...
@overload
def micros(value: "pd.Series") -> "NDArray[np.int64]": ...
def micros(value: "timedelta | pd.Series") -> "int | NDArray[np.int64]":
    """A length of time, or a column of times, in whole microseconds. A missing time is the earliest of all."""
    if isinstance(value, timedelta):
        return value // timedelta(microseconds=1)
    return value.to_numpy("datetime64[us]").view("int64")
