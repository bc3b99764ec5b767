"""Random numbers that follow a search, market or cluster, whichever shard it is in."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special
from scipy.stats import qmc

from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import generator, hash_uniform

Tickets = NDArray[np.uint64]
_BITS = 30


def tickets_of(ids: Any, seed: int) -> Tickets:
    return (hash_uniform(ids, seed, "search") * 2.0**53).astype(np.uint64)


def uniforms(tickets: Tickets, *stream: int) -> Floats:
    """A number strictly between 0 and 1 for each ticket, independent across streams."""
    mixed = pd.util.hash_array(tickets + generator(*stream).integers(2**62, dtype=np.uint64))
    numbers: Floats = ((mixed >> np.uint64(12)) + 0.5) / 2.0**52
    return numbers


def replicate_weights(tickets: Tickets, replicate: int) -> Floats:
    """The Bayesian bootstrap's weights, which leave no level of a factor empty. Replicate 0 is the data as it is."""
    return -np.log(uniforms(tickets, 1, replicate)) if replicate else np.ones(len(tickets))


@functools.lru_cache(maxsize=32)
def _sobol(points: int, dimensions: int) -> NDArray[np.int64]:
    unit = qmc.Sobol(dimensions, scramble=False, bits=_BITS).random_base2(math.ceil(math.log2(points)))[:points]
    whole: NDArray[np.int64] = (unit * 2**_BITS).astype(np.int64)
    return whole


def shifts_of(tickets: Tickets, dimensions: int) -> NDArray[np.int64]:
    """A digital shift for each ticket, of the shape (tickets, dimensions)."""
    shifts = [uniforms(tickets, 0, dimension) * 2**_BITS for dimension in range(dimensions)]
    return np.reshape(shifts, (dimensions, len(tickets))).T.astype(np.int64)


def shifted_sobol(shifts: NDArray[np.int64], points: int, only: int | slice = slice(None)) -> Floats:
    """All the points under one shift, or `only` one point under each of many."""
    unit: Floats = ((_sobol(points, shifts.shape[-1])[only] ^ shifts) + 0.5) / 2**_BITS
    return unit


def normals(shifts: NDArray[np.int64], points: int, only: int | slice = slice(None)) -> Floats:
    """The same, as standard normal draws."""
    draws: Floats = special.ndtri(shifted_sobol(shifts, points, only))
    return draws
