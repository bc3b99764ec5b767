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
from sojourn.models.search.demand import Demand
from sojourn.models.search.market import Market
from sojourn.models.search.sets import power_of
from sojourn.models.search.terms import COST, UTILITY, Coefficients, Terms
from sojourn.schemas.search import SearchSpec
from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import generator

SEARCHES, FIRMS, MIN_MARKETS = 2500, 5, 25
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
_TERMS = Terms(_SPEC, 0, "both", Design.fix(_SPEC.utility, UTILITY, {}), Design.fix("distance", COST, {}), None, None)


def simulate(size: int | None, seed: int) -> Simulation:
    """`size` is the number of searches."""
    truth = pd.DataFrame([(name, "", term, value) for (name, term), value in TRUTH.items()])
    return Simulation(
        JOB, truth.set_axis(["parameter", "group", "term", "truth"], axis=1), _parts(size or SEARCHES, seed)
    )


def simulate_markets(numbers: range, searches: Floats, firms: int, seed: int, weight: float) -> Partition:
    """The three tables of these markets, each of which has its entry of `searches`."""
    made = [_market(number, int(searches[number]), firms, weight, generator(seed, number)) for number in numbers]
    return {name: pd.concat([tables[name] for tables in made], ignore_index=True) for name in made[0]}


def choose(utility: Floats, cost: Floats, weight: float, rng: Generator) -> tuple[Floats, Floats]:
    """Whom each consumer searches and buys from, as the model tells it. Each firm has one product."""
    firms = utility.shape[1]
    sets = np.array(list(itertools.product([False, True], repeat=firms)))
    gain = weight * np.log1p(np.exp(utility) @ sets.T) - (1 - weight) * (
        cost @ sets.T - rng.gumbel(size=(len(cost), 2**firms))
    )
    searched = sets[gain.argmax(axis=1)]
    seen = np.column_stack([np.where(searched, utility, -np.inf), np.zeros(len(cost))])
    return searched, (seen + rng.gumbel(size=seen.shape)).argmax(axis=1)[:, None] == np.arange(firms)


def _parts(size: int, seed: int) -> Iterator[tuple[str, pd.DataFrame]]:
    markets = max(MIN_MARKETS, math.ceil(size / CONSUMERS))
    searches = np.diff(np.arange(markets + 1) * size // markets)
    for first in range(0, markets, MARKETS_IN_A_FILE):
        numbers = range(first, min(first + MARKETS_IN_A_FILE, markets))
        yield from simulate_markets(numbers, searches, FIRMS, seed, TRUTH["weight", "weight"]).items()


def _market(number: int, searches: int, firms: int, weight: float, rng: Generator) -> Partition:
    names = np.array([f"firm {letter}" for letter in "ABCDEFGHIJKLMNOP"[:firms]], object)
    quality, unobserved, input_cost = rng.normal(2, 0.5, firms), rng.normal(0, 0.1, firms), rng.uniform(0, 1, firms)
    distance = rng.lognormal(np.log(np.linspace(2, 3, firms)) - 0.5, 1, (CONSUMERS, firms))
    marginal_cost = 0.25 * quality + input_cost
    columns = {"market": np.full(firms, f"m{number:05}", object), "product": names, "firm": names, "owner": names}
    columns |= {"quality": quality, "price": marginal_cost + 0.5}
    market = Market(
        _TERMS, "market", columns, {"distance": distance}, np.full(CONSUMERS, 1 / CONSUMERS), np.empty((CONSUMERS, 0))
    )
    linear, cost = (
        np.array([value for (name, _), value in TRUTH.items() if name == one]) for one in ("utility", "cost")
    )
    at = Coefficients(np.empty(0), np.empty(0), cost, np.empty(0), power_of(weight))
    demand = Demand(market, at, linear, unobserved).equilibrium(marginal_cost)

    who = rng.integers(CONSUMERS, size=searches)
    searched, bought = choose(demand.utility[who], market.costs(at)[0][who], weight, rng)
    products = {name: demand.market.columns[name] for name in ("market", "product", "quality", "price")}
    search = np.repeat([f"{market.name}-{n:03}" for n in range(searches)], firms)
    options = {"search": search, "product": np.tile(names, searches), "distance": distance[who].ravel()}
    consumers = {"consumer": np.arange(CONSUMERS).repeat(firms), "firm": np.tile(names, CONSUMERS)}
    return {
        "markets": pd.DataFrame(products | {"input_cost": input_cost, "share": demand.shares}),
        "consumers": pd.DataFrame({"market": market.name} | consumers | {"distance": distance.ravel()}),
        "options": pd.DataFrame(
            {"market": market.name}
            | options
            | {"searched": searched.ravel().astype(int), "bought": bought.ravel().astype(int)}
        ),
    }
