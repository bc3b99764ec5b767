"""Bookings as flat arrays. Rows are sorted into cells: runs that agree in every column of the formulas."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer]


class Rows(NamedTuple):
    """What differs between the rows of a cell."""

    offsets: Integers  # (cells + 1,) the first row of each cell
    price: Floats  # (rows,) in units of the mean price
    bookings: Floats  # (rows,)
    log_exposure: Floats  # (rows,)
    cluster: Integers  # (rows,) the number of the row's flight, or whatever else the bootstrap draws


class Sparse(NamedTuple):
    """A design matrix with a row for each cell, in compressed sparse rows (CSR) with ascending columns."""

    offsets: Integers  # (cells + 1,) the first entry of each cell
    columns: Integers  # (entries,)
    values: Floats  # (entries,)
    width: int  # the number of columns


class Absorbed(NamedTuple):
    """The absorbed fixed effects of each cell, and room for derivatives in them. With none, `offset` is empty."""

    offset: Floats  # (cells,) the sum of the cell's effects
    levels: Integers  # (cells, terms) the cell's rows of `cross`
    score: Floats  # (cells,) the derivative in `offset`
    information: Floats  # (cells,) minus the second derivative
    cross: Floats  # (levels, parameters) the information between each effect and each parameter
