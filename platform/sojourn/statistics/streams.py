"""Random numbers that depend on a key alone, so that they are the same on any worker and on any night."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.random import Generator

from sojourn.statistics.arrays import Array, Floats

Identifiers = Sequence[object] | Array | pd.Series | pd.Index | pd.api.extensions.ExtensionArray


def generator(*key: int) -> Generator:
    """The random stream of one piece of work, such as (seed, chain, sweep, step, shard)."""
    return Generator(np.random.SFC64([len(key), *key]))


def hash_uniform(ids: Identifiers, seed: int, purpose: str) -> Floats:
    """A uniform number in [0, 1) for each identifier, from a hash of it. Different purposes give independent numbers.

    `purpose` is part of the hash, so a change to it would change the holdout or the sample of every job.
    """
    codes, distinct = pd.factorize(np.asarray(ids, object), use_na_sentinel=False)
    salted = np.array([f"{purpose} {seed} {one}" for one in distinct], object)
    top_bits = pd.util.hash_array(salted, categorize=False) >> np.uint64(11)
    numbers: Floats = top_bits[codes] / 2.0**53
    return numbers
