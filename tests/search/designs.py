"""Small data sets from known coefficients, for the tests of advice and for the study of coverage."""

import numpy as np
import pandas as pd
from scipy import special

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
WEIGHTS /= WEIGHTS.sum()


def long_table(unit, products, **columns):
    """A row for each product in each market or search, from columns of shape (units, products)."""
    count = len(next(iter(columns.values())))
    ids = {unit: np.arange(count).repeat(len(products)), "product": np.tile(list(products), count)}
    return pd.DataFrame(ids | {name: values.ravel() for name, values in columns.items()})


def choices(rng, searches, intercept=None, price_effect=-0.6):
    """Logit choices among three plans. `price_effect` may differ by search. With no intercept, everyone buys."""
    price, extra = rng.uniform(2, 6, (searches, 3)), rng.integers(0, 2, (searches, 3))
    utility = np.reshape(price_effect, (-1, 1)) * price + extra
    outside = np.full(searches, -np.inf if intercept is None else -intercept)
    chosen = (np.column_stack([utility, outside]) + rng.gumbel(size=(searches, 4))).argmax(axis=1)
    return long_table("search", "abc", price=price, extra=extra, bought=chosen[:, None] == np.arange(3))


def shares(rng, markets, price_effects=-2.0, size_sd=0.0, noise=0.05):
    """Markets of four products with an endogenous price. `price_effects` is one, or one for each of `NODES`."""
    size = np.array([0.0, 0.5, 1.5, 3.0])
    shifter, quality = rng.uniform(0, 2, (markets, 4)), noise * rng.normal(size=(markets, 4))
    price = 1 + shifter + quality
    slopes = np.broadcast_to(price_effects, NODES.shape)[:, None]
    utility = (2 + quality)[:, None] + slopes * price[:, None] + size_sd * NODES[:, None] * size
    with_outside = np.concatenate([utility, np.zeros((markets, len(NODES), 1))], axis=2)
    share = np.einsum("i,tij->tj", WEIGHTS, special.softmax(with_outside, axis=2)[..., :4])
    others = shifter.sum(axis=1, keepdims=True) - shifter
    instruments = {"z1": shifter, "z2": others, "z3": shifter**2, "z4": shifter[:, -1:] * size}
    return long_table("market", "abcd", share=share, price=price, size=np.tile(size, (markets, 1)), **instruments)


def quadrature_consumers(markets):
    """The consumers whose choices make up `shares`."""
    columns = {"weight": np.tile(WEIGHTS, markets), "nodes0": np.tile(NODES, markets)}
    return pd.DataFrame({"market": np.arange(markets).repeat(len(NODES))} | columns)
