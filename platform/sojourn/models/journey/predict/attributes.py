"""The attributes of the product that will be bought, from the probabilities of the products seen (Appendix I)."""

import numpy as np
import pandas as pd

from sojourn.modelling.formulas import parse
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.predict.candidates import Candidates
from sojourn.statistics.arrays import Array, Floats, Integers


def attribute_columns(encoding: Encoding) -> list[str]:
    """The input columns that `spec.attributes` uses."""
    return list(parse(encoding.design.formula, encoding.design.key).columns())


def most_probable_level(seen: Candidates, probabilities: Floats, values: Array) -> Array:
    """For each journey, the level of `values` whose products have the largest total probability."""
    codes, distinct = pd.factorize(values)
    pairs = np.unique(seen.journey * (len(distinct) + 1) + codes, return_inverse=True)[1]
    level_probability = np.where(codes < 0, -1, np.bincount(pairs, probabilities)[pairs])
    level: Array = values[seen.best(level_probability)]
    return level


def expected_value(journey: Integers, probabilities: Floats, values: Floats) -> Floats:
    """Each journey's weighted mean over its products that have a value; NaN if none has."""
    weights = np.where(np.isnan(values), 0, probabilities + 1e-300)
    total = np.bincount(journey, weights)
    mean: Floats = np.bincount(journey, weights * np.nan_to_num(values)) / np.where(total > 0, total, np.nan)
    return mean
