"""Random numbers that follow a search, market or cluster, whichever shard it is in."""

import functools
import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special
from scipy.stats import qmc

from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.streams import Identifiers, generator, hash_uniform

Hashes = NDArray[np.uint64]

_BITS = 30  # of each coordinate of a Sobol point
_SHIFT_STREAM = 0
_BOOTSTRAP_STREAM = 1


def hashes_of(ids: Identifiers, seed: int) -> Hashes:
    """A 53-bit hash of each identifier, from which all its random numbers are made."""
    return (hash_uniform(ids, seed, "search") * 2.0**53).astype(np.uint64)


def bootstrap_weights(clusters: Hashes, replicate: int) -> Floats:
    """The Bayesian bootstrap's weights, which leave no level of a factor empty. Replicate 0 is the data as they are."""
    if replicate == 0:
        return np.ones(len(clusters))
    return -np.log(_uniforms(clusters, _BOOTSTRAP_STREAM, replicate))


def digital_shifts(hashes: Hashes, dimensions: int) -> Integers:
    """A random digital shift of the Sobol sequence for each hash, with shape (hashes, dimensions)."""
    shifts = [_uniforms(hashes, _SHIFT_STREAM, dimension) * 2**_BITS for dimension in range(dimensions)]
    return np.reshape(shifts, (dimensions, len(hashes))).T.astype(np.int64)


def shifted_sobol(shifts: Integers, points: int, only: int | slice = slice(None)) -> Floats:
    """Sobol points in the unit cube: all of them under one shift, or `only` one of them under each of many shifts."""
    unit: Floats = ((_sobol(points, shifts.shape[-1])[only] ^ shifts) + 0.5) / 2**_BITS
    return unit


def sobol_normals(shifts: Integers, points: int, only: int | slice = slice(None)) -> Floats:
    """The points of `shifted_sobol`, as standard normal draws."""
    draws: Floats = special.ndtri(shifted_sobol(shifts, points, only))
    return draws


def _uniforms(hashes: Hashes, *stream: int) -> Floats:
    """A number strictly between 0 and 1 for each hash, independent across streams."""
    mixed = pd.util.hash_array(hashes + generator(*stream).integers(2**62, dtype=np.uint64))
    numbers: Floats = ((mixed >> np.uint64(12)) + 0.5) / 2.0**52
    return numbers


@functools.lru_cache(maxsize=32)
def _sobol(points: int, dimensions: int) -> Integers:
    """The first Sobol points as whole numbers of `_BITS` bits, with shape (points, dimensions)."""
    unit = qmc.Sobol(dimensions, scramble=False, bits=_BITS).random_base2(math.ceil(math.log2(points)))[:points]
    whole: Integers = (unit * 2**_BITS).astype(np.int64)
    return whole
