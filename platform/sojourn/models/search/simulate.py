"""Simulated markets and searches, after the Monte Carlo design of section 4 of the paper."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.random import Generator

from sojourn.modelling.design import Design
from sojourn.modelling.model import Simulation
from sojourn.modelling.shards import Partition
from sojourn.models.search.data.market import Market
from sojourn.models.search.encoding.designs import COST, UTILITY
from sojourn.models.search.encoding.encoding import Coefficients, Encoding, power_of
from sojourn.models.search.predict.economics import MarketDemand
from sojourn.models.search.predict.equilibrium import equilibrium
from sojourn.schemas.search import SearchSpec
from sojourn.statistics.arrays import Flags, Floats, Integers
from sojourn.statistics.streams import generator

SEARCHES = 2500
FIRMS = 5
MIN_MARKETS = 25
CONSUMERS = 100  # in each market; and about as many searches
MARKETS_IN_A_FILE = 200
TRUTH = {
    ("utility", "Intercept"): -1.0,
    ("utility", "quality"): 2.0,
    ("utility", "price"): -2.0,
    ("cost", "Intercept"): 1.5,
    ("cost", "distance"): 1.0,
    ("weight", "weight"): 0.5,
}
JOB = """\
# Simulated markets in which firms set equilibrium prices and customers choose whom to visit. See truth.csv.
model = "search"

[input.options]
path = "options"

[input.markets]
path = "markets"

[input.consumers]
path = "consumers"

[spec]
utility = "quality + price"
cost = "distance"
weight = "estimate"
demographics = ["distance"]
instruments = "input_cost"

[holdout]
fraction = 0.1
refit = true
"""

_SPEC = SearchSpec(utility="quality + price", cost="distance", demographics=["distance"])
_ENCODING = Encoding(
    spec=_SPEC,
    seed=0,
    source="both",
    utility=Design.fix(_SPEC.utility, UTILITY, {}),
    cost=Design.fix("distance", COST, {}),
    instruments=None,
    weight=None,
)


def simulate(size: int | None, seed: int) -> Simulation:
    """Raw input from the parameters in `TRUTH`. `size` is the number of searches."""
    rows = [(parameter, "", term, value) for (parameter, term), value in TRUTH.items()]
    truth = pd.DataFrame(rows, columns=["parameter", "group", "term", "truth"])
    return Simulation(JOB, truth, _parts(size or SEARCHES, seed))


def simulate_markets(numbers: range, searches: Integers, firms: int, seed: int, weight: float) -> Partition:
    """The three tables of these markets, each of which has its entry of `searches`."""
    markets = [_market(number, int(searches[number]), firms, weight, generator(seed, number)) for number in numbers]
    return {name: pd.concat([tables[name] for tables in markets], ignore_index=True) for name in markets[0]}


def choose(utility: Floats, cost: Floats, weight: float, rng: Generator) -> tuple[Flags, Flags]:
    """The firms that each consumer searches, and the one bought from, by drawing the shocks of equations (1) and (3).

    Each firm has one product, so all four arrays have the shape (consumers, firms).
    """
    consumers, firms = utility.shape
    sets = np.array(list(itertools.product([False, True], repeat=firms)))
    expected_utility = np.log1p(np.exp(utility) @ sets.T)
    set_cost = cost @ sets.T - rng.gumbel(size=(consumers, len(sets)))
    searched = sets[(weight * expected_utility - (1 - weight) * set_cost).argmax(axis=1)]

    with_outside_option = np.column_stack([np.where(searched, utility, -np.inf), np.zeros(consumers)])
    choice = (with_outside_option + rng.gumbel(size=with_outside_option.shape)).argmax(axis=1)
    return searched, choice[:, None] == np.arange(firms)


def _parts(size: int, seed: int) -> Iterator[tuple[str, pd.DataFrame]]:
    markets = max(MIN_MARKETS, math.ceil(size / CONSUMERS))
    searches = np.diff(np.arange(markets + 1) * size // markets)
    for first in range(0, markets, MARKETS_IN_A_FILE):
        numbers = range(first, min(first + MARKETS_IN_A_FILE, markets))
        yield from simulate_markets(numbers, searches, FIRMS, seed, TRUTH["weight", "weight"]).items()


def _true_values(parameter: str) -> Floats:
    return np.array([value for (own, _), value in TRUTH.items() if own == parameter])


def _market(number: int, searches: int, firms: int, weight: float, rng: Generator) -> Partition:
    """One market at its equilibrium prices, and searches by consumers who are drawn from its own."""
    name = f"m{number:05}"
    firm_names = np.array([f"firm {letter}" for letter in "ABCDEFGHIJKLMNOP"[:firms]], object)
    quality = rng.normal(2, 0.5, firms)
    unobserved = rng.normal(0, 0.1, firms)
    input_cost = rng.uniform(0, 1, firms)
    distance = rng.lognormal(np.log(np.linspace(2, 3, firms)) - 0.5, 1, (CONSUMERS, firms))
    marginal_cost = 0.25 * quality + input_cost

    columns = {"market": np.full(firms, name, object), "product": firm_names, "firm": firm_names, "owner": firm_names}
    market = Market(
        encoding=_ENCODING,
        kind="market",
        columns=columns | {"quality": quality, "price": marginal_cost + 0.5},
        demographics={"distance": distance},
        weights=np.full(CONSUMERS, 1 / CONSUMERS),
        nodes=np.empty((CONSUMERS, 0)),
    )
    none = np.empty(0)
    truth = Coefficients(utility=none, utility_sd=none, cost=_true_values("cost"), cost_sd=none, power=power_of(weight))
    demand = equilibrium(MarketDemand(market, truth, _true_values("utility"), unobserved), marginal_cost)
    assert demand is not None

    searchers = rng.integers(CONSUMERS, size=searches)
    search_costs, _ = market.costs(truth)
    searched, bought = choose(demand.utility[searchers], search_costs[searchers], weight, rng)

    products = {column: demand.market.columns[column] for column in ("market", "product", "quality")}
    products["price"] = demand.price
    consumers = {
        "market": name,
        "consumer": np.arange(CONSUMERS).repeat(firms),
        "firm": np.tile(firm_names, CONSUMERS),
        "distance": distance.ravel(),
    }
    options = {
        "market": name,
        "search": np.repeat([f"{name}-{search:03}" for search in range(searches)], firms),
        "product": np.tile(firm_names, searches),
        "distance": distance[searchers].ravel(),
        "searched": searched.ravel().astype(int),
        "bought": bought.ravel().astype(int),
    }
    return {
        "markets": pd.DataFrame(products | {"input_cost": input_cost, "share": demand.shares}),
        "consumers": pd.DataFrame(consumers),
        "options": pd.DataFrame(options),
    }
