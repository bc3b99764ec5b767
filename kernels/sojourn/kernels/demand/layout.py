"""Bookings as flat arrays. Rows are sorted into cells: runs that agree in every column of the formulas."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]


class Rows(NamedTuple):
    offsets: Array  # (cells + 1,) the first row of each cell
    price: Array  # (rows,) in units of the mean price
    bookings: Array  # (rows,)
    log_exposure: Array  # (rows,)
    cluster: Array  # (rows,) the number of the row's flight, or whatever else the bootstrap draws


class Sparse(NamedTuple):
    """A design matrix with a row for each cell, in compressed rows with ascending columns."""

    offsets: Array
    columns: Array
    values: Array
    width: int
