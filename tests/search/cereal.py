"""Nevo's cereal data in their textbook form, as Sojourn and as PyBLP take them."""

import numpy as np
import pandas as pd
import pyblp

DEMOGRAPHICS = ["income", "income_squared", "age", "child"]
RANDOM = ["Intercept", "price", "sugar", "mushy"]
SPEC = {
    "utility": "price + sugar + mushy + income + age + price:(income + income_squared + child)"
    " + (sugar + mushy):(income + age)",
    "random_utility": RANDOM,
    "demographics": DEMOGRAPHICS,
    "absorb": ["product"],
    "instruments": " + ".join(f"demand_instruments{number}" for number in range(20)),
}
OUR_NAMES = {
    "market_ids": "market",
    "product_ids": "product",
    "firm_ids": "firm",
    "shares": "share",
    "prices": "price",
    "weights": "weight",
}
# Nevo's own starting values, which PyBLP's tutorial uses. A row is a random coefficient, and a column a demographic.
START_SD = [0.3302, 2.4526, 0.0163, 0.2441]
START_DEMOGRAPHICS = [
    [5.4819, 0, 0.2037, 0],
    [15.8935, -1.2, 0, 2.6342],
    [-0.2506, 0, 0.0511, 0],
    [1.265, 0, -0.8091, 0],
]


def cereal() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The products and consumers that come with PyBLP."""
    return pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)


def our_tables(products: pd.DataFrame, agents: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The same data as the search model's tables."""
    return {"markets": products.rename(columns=OUR_NAMES), "consumers": agents.rename(columns=OUR_NAMES)}


def pyblp_fit(products, agents, **options):
    """One-step GMM from Nevo's starting values."""
    linear = pyblp.Formulation("0 + prices", absorb="C(product_ids)")
    random = pyblp.Formulation("1 + prices + sugar + mushy")
    problem = pyblp.Problem((linear, random), products, pyblp.Formulation(" + ".join(["0", *DEMOGRAPHICS])), agents)
    return problem.solve(np.diag(START_SD), np.array(START_DEMOGRAPHICS), method="1s", **options)
