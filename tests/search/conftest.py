import numpy as np
import pandas as pd
import pytest
from scipy import special
from tests.bounds import seed

from sojourn.models.search.simulate import choose


@pytest.fixture(scope="session")
def make_options():
    """Searches of 4 single-product firms, drawn from the model."""

    def make(searches=600, weight=0.6, cost_sd=0.0):
        rng = np.random.default_rng(seed())
        x, price, position = rng.normal(size=(3, searches, 4))
        price = 1 + special.expit(price)
        cost = 1 + 0.5 * position + cost_sd * rng.normal(size=(searches, 1))
        searched, bought = choose(2 + x - 1.5 * price, cost, weight, rng)
        columns = {"x": x, "price": price, "position": position, "searched": searched, "bought": bought}
        ids = {"search": np.arange(searches).repeat(4), "product": np.tile(list("abcd"), searches)}
        ids["customer"] = ids["search"] // 3
        return pd.DataFrame(ids | {name: values.ravel() for name, values in columns.items()})

    return make


@pytest.fixture
def two_markets():
    """Two markets of unequal size whose firms sell several products, with arbitrary shares and searches."""
    rng = np.random.default_rng(1)
    markets = pd.DataFrame({"market": list("AAAAABBBB"), "product": list("pqrstpqrs"), "firm": list("ffgghfggh")})
    markets = markets.assign(share=rng.uniform(0.02, 0.06, 9), price=rng.uniform(1, 2, 9), x=rng.normal(size=9))
    markets = markets.assign(**{f"z{n}": rng.normal(size=9) for n in range(6)})
    people = pd.DataFrame({"market": list("AB") * 6, "consumer": range(12), "income": rng.uniform(1, 2, 12)})
    consumers = people.merge(markets[["market", "firm"]].drop_duplicates())
    consumers["distance"] = rng.uniform(0.5, 2, len(consumers))
    options = consumers.merge(markets[["market", "firm", "product"]]).rename(columns={"consumer": "search"})
    options = options.drop(index=[2, 3, 20]).reset_index(drop=True)
    options["searched"] = (rng.random(len(options)) < 0.3) | ~options["search"].duplicated()
    options["bought"] = ~options["search"].duplicated() & (options["search"] % 3 > 0)
    options["customer"] = options["search"] // 4
    return {"markets": markets, "consumers": consumers, "options": options}
