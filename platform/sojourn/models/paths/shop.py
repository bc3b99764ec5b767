"""An invented shop whose visitors follow the paths model with known parameters."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.random import Generator

from sojourn.kernels.paths.layout import Index
from sojourn.statistics.arrays import Floats

CATEGORIES = ["catalogue", "product", "cart", "order"]
TERMS = ["Intercept", "log(depth)", "discount", "landing", *(f"current[T.{name}]" for name in CATEGORIES[1:])]
IDLE_TERMS = [f"landing:{term}" for term in TERMS[4:]]  # of the model, which have no effect here

# State 1 browses and state 2 deliberates. Each has a row for each category.
UTILITY = np.array(
    [
        [
            [1.3, -0.3, -1.2, 0.0, 0.3, 0.0, -0.8],
            [-1.0, -0.1, 1.5, 0.0, -0.2, 0.0, -0.6],
            [-1.5, 0.0, 0.0, 0.0, 0.5, 0.5, 0.0],
            [-2.6, 0.0, 0.0, 0.0, 0.0, 1.2, 0.0],
        ],
        [
            [0.4, -0.1, 0.6, 0.0, 0.0, 0.0, -0.6],
            [1.5, -0.2, -1.4, 0.0, -0.3, -0.6, -1.6],
            [-0.7, 0.0, 1.6, 0.0, 0.6, 0.0, -1.0],
            [-2.2, 0.0, 0.4, 0.0, 0.0, 2.2, 0.0],
        ],
    ]
)
MOBILE = np.array([[-0.3, -0.1, 0.0, 0.0], [0.0, -0.2, -0.3, -0.3]])  # on the intercepts
LAG = np.array([np.diag([0.5, 0.3, 0.0, 0.0]), np.diag([0.3, 0.5, 0.1, 0.0])])
LAG[1, 2, 1] = 0.15
COVARIANCE = np.array([0.6 * np.eye(4) + 0.4, 0.7 * np.eye(4) + 0.3])
CUSTOMER_SD = {"intercept": 0.3, "covariates": 0.1, "lags": 0.02}
SWITCH_RATE, START = np.array([0.12, 0.08]), np.array([0.7, 0.3])
LANDINGS, MOBILE_SHARE = np.array([0.7, 0.3, 0.0, 0.0]), 0.5
MAX_VIEWS = 400

_DISCOUNTS = np.array([0.0, 0.25, 0.5, 0.75, 1.0])  # how much of the page is on offer
_CENTRE, _SCALE = np.array([0.0, 1.6, 0.5]), np.array([1.0, 2.0, 0.7])  # about those that the fit will find


@dataclass(frozen=True)
class Customers:
    mobile: Floats
    utility: Floats  # (customers, states, categories, terms)
    lag: Floats
    switch: Floats  # (customers, states) the chance of being in the other state a step later
    start: Floats  # the chance of starting in the second state

    @classmethod
    def draw(cls, count: int, rng: Generator) -> Self:
        mobile = (rng.random(count) < MOBILE_SHARE).astype(float)
        sd = np.array([CUSTOMER_SD[block] for block in ("intercept", "covariates", "covariates")])
        own = rng.standard_normal((count, *UTILITY.shape[:2], 3)) * sd / _SCALE
        own[..., 0] += (mobile - MOBILE_SHARE)[:, None, None] * MOBILE - own @ _CENTRE
        lag = LAG + CUSTOMER_SD["lags"] * rng.standard_normal((count, *LAG.shape))
        rates = rng.exponential(SWITCH_RATE, (count, 2))
        both = rates.sum(axis=1, keepdims=True)
        utility = UTILITY + np.pad(own, [(0, 0), (0, 0), (0, 0), (0, len(TERMS) - 3)])
        return cls(mobile, utility, lag, -np.expm1(-both) * rates / both, rng.dirichlet(2 * START, count)[:, 1])

    def visit(self, who: Index, rng: Generator) -> pd.DataFrame:
        """The views of a visit by each of `who`, with `visit` for the position among them."""
        size, visit, views = len(CATEGORIES), np.arange(len(who)), []
        page = rng.choice(size, len(who), p=LANDINGS)
        utility, state = _entries(page, rng), (rng.random(len(who)) < self.start[who]).astype(np.int64)
        for depth in range(1, MAX_VIEWS + 1):
            discount = rng.choice(_DISCOUNTS, len(who))
            views.append(
                pd.DataFrame({"visit": visit, "depth": depth, "page": page, "discount": discount, "state": state})
            )
            fixed = np.tile([1, np.log(depth), 0, depth == 1], (len(who), 1))
            x = np.column_stack([fixed, page[:, None] == np.arange(1, size)])
            x[:, 2] = discount
            noise = np.linalg.cholesky(COVARIANCE)[state] @ rng.standard_normal((len(who), size, 1))
            utility = (self.utility[who, state] @ x[..., None] + self.lag[who, state] @ utility[..., None] + noise)[
                ..., 0
            ]
            state = state ^ (rng.random(len(who)) < self.switch[who, state])
            stays = utility.max(axis=1) > 0
            who, visit, utility, state = who[stays], visit[stays], utility[stays], state[stays]
            page = utility.argmax(axis=1)
            if not len(who):
                break
        return pd.concat(views, ignore_index=True)


def _entries(page: Index, rng: Generator) -> Floats:
    """Standard normal utilities, given that `page` has the largest and that it is positive."""
    utility = np.full((len(page), len(CATEGORIES)), -1.0)
    while (again := utility.max(axis=1) <= 0).any():
        utility[again] = rng.standard_normal((again.sum(), len(CATEGORIES)))
    rows, best = np.arange(len(page)), utility.argmax(axis=1)
    utility[rows, page], utility[rows, best] = utility[rows, best], utility[rows, page]
    return utility
