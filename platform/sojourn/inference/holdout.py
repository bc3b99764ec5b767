"""Random choices that follow an identifier, so that they hold in every shard and from one night to the next."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.inference.compute import Floats


def lottery(ids: Any, seed: int, purpose: str) -> Floats:
    """A number in [0, 1) for each identifier. Different purposes give independent numbers."""
    codes, distinct = pd.factorize(np.asarray(ids, object), use_na_sentinel=False)
    salted = np.array([f"{purpose} {seed} {one}" for one in distinct], object)
    numbers: Floats = (pd.util.hash_array(salted, categorize=False) >> np.uint64(11))[codes] / 2.0**53
    return numbers


def is_held_out(ids: Any, fraction: float, seed: int) -> NDArray[np.bool_]:
    """Whether each customer, or flight, belongs to the holdout."""
    return lottery(ids, seed, "holdout") < fraction if fraction else np.zeros(len(ids), bool)
