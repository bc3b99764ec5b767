"""Times as whole microseconds, the unit of every stored time."""

from datetime import timedelta
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def micros(value: "timedelta | pd.Series") -> Any:
    """A length of time, or a column of times, in whole microseconds. A missing time is the earliest of all."""
    if isinstance(value, timedelta):
        return value // timedelta(microseconds=1)
    return value.to_numpy("datetime64[us]").view("int64")
