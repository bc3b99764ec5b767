"""An invented shop whose visitors follow the paths model with known parameters."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.random import Generator

from sojourn.statistics.arrays import Floats, Integers

CATEGORIES = ["catalogue", "product", "cart", "order"]
TERMS = ["Intercept", "log(depth)", "discount", "landing", *(f"current[T.{name}]" for name in CATEGORIES[1:])]
NULL_TERMS = [f"landing:{term}" for term in TERMS[4:]]  # the model has these too, and here they are 0

# Γ and Λ, of shape (states, categories, terms). State 1 browses and state 2 deliberates.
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
SWITCH_RATE = np.array([0.12, 0.08])
START = np.array([0.7, 0.3])
LANDINGS = np.array([0.7, 0.3, 0.0, 0.0])  # the probabilities of a visit's first page
MOBILE_SHARE = 0.5
MAX_VIEWS = 400

_DISCOUNTS = np.array([0.0, 0.25, 0.5, 0.75, 1.0])  # how much of the page is on offer
# Of the terms in which customers differ. These are about what the fit will find.
_CENTRE = np.array([0.0, 1.6, 0.5])
_SCALE = np.array([1.0, 2.0, 0.7])


@dataclass(frozen=True)
class Customers:
    """The parameters of some of the shop's customers."""

    mobile: Floats  # (customers,) 0 or 1
    utility: Floats  # (customers, states, categories, terms) Γ_is and Λ_s
    lag: Floats  # (customers, states, categories, categories) Φ_is
    switch: Floats  # (customers, states) the probability of being in the other state a step later
    start: Floats  # (customers,) the probability of starting in the second state

    @classmethod
    def draw(cls, count: int, rng: Generator) -> Self:
        """So many customers from the population."""
        mobile = (rng.random(count) < MOBILE_SHARE).astype(float)
        sd = np.array([CUSTOMER_SD[block] for block in ("intercept", "covariates", "covariates")])
        deviations = rng.standard_normal((count, *UTILITY.shape[:2], len(sd))) * sd / _SCALE
        deviations[..., 0] += (mobile - MOBILE_SHARE)[:, None, None] * MOBILE - deviations @ _CENTRE
        utility = np.tile(UTILITY, (count, 1, 1, 1))
        utility[..., : len(sd)] += deviations
        lag = LAG + CUSTOMER_SD["lags"] * rng.standard_normal((count, *LAG.shape))

        rates = rng.exponential(SWITCH_RATE, (count, 2))
        total_rate = rates.sum(axis=1, keepdims=True)
        switch = -np.expm1(-total_rate) * rates / total_rate  # exp(Q) off its diagonal, for two states
        start = rng.dirichlet(2 * START, count)[:, 1]
        return cls(mobile, utility, lag, switch, start)

    def visit(self, customer: Integers, rng: Generator) -> pd.DataFrame:
        """The views of one visit for each entry of `customer`. The column `visit` is the position of that entry."""
        size = len(CATEGORIES)
        visit = np.arange(len(customer))
        page = rng.choice(size, len(visit), p=LANDINGS)
        utility = _draw_entries(page, rng)
        state = (rng.random(len(visit)) < self.start[customer]).astype(np.int64)
        views = []
        for depth in range(1, MAX_VIEWS + 1):
            discount = rng.choice(_DISCOUNTS, len(visit))
            views.append(
                pd.DataFrame({"visit": visit, "depth": depth, "page": page, "discount": discount, "state": state})
            )

            ones = np.ones(len(visit))
            landing = np.full(len(visit), depth == 1)
            current = page[:, None] == np.arange(1, size)
            x = np.column_stack([ones, ones * np.log(depth), discount, landing, current])
            noise = np.linalg.cholesky(COVARIANCE)[state] @ rng.standard_normal((len(visit), size, 1))
            mean = self.utility[customer, state] @ x[..., None] + self.lag[customer, state] @ utility[..., None]
            utility = (mean + noise)[..., 0]
            switches = rng.random(len(visit)) < self.switch[customer, state]
            state = state ^ switches

            stays = utility.max(axis=1) > 0
            if not stays.any():
                break
            customer, visit, utility, state = (values[stays] for values in (customer, visit, utility, state))
            page = utility.argmax(axis=1)
        return pd.concat(views, ignore_index=True)


def _draw_entries(page: Integers, rng: Generator) -> Floats:
    """U_0: standard normal utilities, given that `page` has the largest and that it is positive."""
    utility = np.full((len(page), len(CATEGORIES)), -1.0)
    while (again := utility.max(axis=1) <= 0).any():
        utility[again] = rng.standard_normal((again.sum(), len(CATEGORIES)))
    rows = np.arange(len(page))
    best = utility.argmax(axis=1)
    utility[rows, page], utility[rows, best] = utility[rows, best], utility[rows, page]
    return utility
