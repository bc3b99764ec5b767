"""The car data of Berry, Levinsohn and Pakes with random coefficients, as Sojourn and as PyBLP take it."""

import numpy as np
import pandas as pd
import pyblp

pyblp.options.verbose = False
pyblp.options.weights_tol = np.inf  # the consumers are an importance sample, whose weights do not sum to 1

INSTRUMENTS = " + ".join(f"demand_instruments{number}" for number in range(8))
RANDOM = ["Intercept", "hpwt", "space"]
SPEC = {
    "utility": "hpwt + air + mpd + space + price + price:I(1 / income)",
    "random_utility": RANDOM,
    "demographics": ["income"],
    "instruments": INSTRUMENTS,
}
OUR_NAMES = {"market_ids": "market", "car_ids": "product", "firm_ids": "firm", "shares": "share", "prices": "price"}


def cars() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The products and consumers that come with PyBLP."""
    return pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)


def our_tables(products: pd.DataFrame, agents: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The same data as the search model's tables."""
    consumers = agents.rename(columns={"market_ids": "market", "weights": "weight"})
    return {"markets": products.rename(columns=OUR_NAMES), "consumers": consumers}


def pyblp_fit(products, agents, sd, income, **options):
    """One-step GMM from these starting values."""
    linear, random = "1 + hpwt + air + mpd + space + prices", "1 + hpwt + space + prices"
    problem = pyblp.Problem(
        (pyblp.Formulation(linear), pyblp.Formulation(random)), products, pyblp.Formulation("0 + I(1 / income)"), agents
    )
    return problem.solve(np.diag([*sd, 0]), np.c_[[0, 0, 0, income]], **{"method": "1s"} | options)
