"""The search cost κ(z) of equation (3), as a function of the cost formula's value z."""

import math

import numpy as np
from scipy import special

from sojourn.schemas.search import CostFunction
from sojourn.statistics.arrays import Floats

MIN_INDEX = 1e-10  # log(exp(z) − 1) falls without end as z nears 0, where a firm is searched for certain


def cost_and_derivative(function: CostFunction, index: Floats) -> tuple[Floats, Floats]:
    """κ(z) and κ′(z)."""
    if function == "linear":
        return index, np.ones(index.shape)
    if function == "exp":
        return np.exp(index), np.exp(index)
    floored = np.maximum(index, MIN_INDEX)
    factor = -np.expm1(-floored)  # exp(z) − 1 = exp(z) · factor
    return floored + np.log(factor), (index > MIN_INDEX) / factor


def cost_index_at(function: CostFunction, search_rate: float) -> float:
    """About the z at which this share of firms is searched, as a starting value."""
    cost = -float(special.logit(np.clip(search_rate, 1e-6, 0.99)))
    inverse = {"linear": cost, "exp": math.log(max(cost, 0.1)), "log_expm1": float(np.logaddexp(0, cost))}
    return inverse[function]
