"""What the bought product will be like, from the chances of the products seen (Appendix I)."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.modelling.formulas import parse
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.log import Index
from sojourn.models.journey.prediction.candidates import Candidates
from sojourn.statistics.arrays import Floats


def attribute_columns(encoding: Encoding) -> list[str]:
    return list(parse(encoding.design.formula, encoding.design.key).columns())


def likeliest_level(seen: Candidates, chances: Floats, values: NDArray[Any]) -> NDArray[Any]:
    codes, distinct = pd.factorize(values)
    pairs = np.unique(seen.journey * (len(distinct) + 1) + codes, return_inverse=True)[1]
    level: NDArray[Any] = values[seen.best(np.where(codes < 0, -1, np.bincount(pairs, chances)[pairs]))]
    return level


def expected(journey: Index, chances: Floats, values: Floats) -> Floats:
    """Each journey's mean over its products that have a value; NaN if none has."""
    weights = np.where(np.isnan(values), 0, chances + 1e-300)
    total = np.bincount(journey, weights)
    mean: Floats = np.bincount(journey, weights * np.nan_to_num(values)) / np.where(total > 0, total, np.nan)
    return mean
