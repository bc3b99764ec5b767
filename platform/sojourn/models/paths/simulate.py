"""A raw log of page views of the invented shop, the job that reads it, and the truth."""

from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from sojourn.modelling.model import Simulation
from sojourn.models.paths import shop
from sojourn.models.paths.shop import CATEGORIES, Customers
from sojourn.statistics.streams import generator

DEFAULT_SIZE, PER_FILE = 1500, 20_000  # visitors
FIRST_DAY, DAYS = np.datetime64("2026-03-02", "ms"), 28
RETURNS = 0.5  # the chance of another visit
_VISITS_FOR_TRUTH = 50_000
_PATHS = np.array(["/catalogue/shelf-", "/product/", "/cart?items=", "/checkout/thank-you?order="], object)

JOB = """\
# Page views of an invented shop. truth.csv has the parameters that made them.
model = "paths"
seed = {seed}

[input.events]
path = "events"

[pages]
site = ["shop.example"]
conversion = "order"
rules = [
  {{ category = "order", contains = ["/thank-you"] }},
  {{ category = "cart", contains = ["/cart", "/checkout"] }},
  {{ category = "product", matches = '/product/\\d+$' }},
  {{ category = "catalogue", contains = ["/catalogue/"] }},
]

[spec]
states = 2
covariates = "log(depth) + discount"
demographics = "C(device)"

[holdout]
fraction = 0.2
"""


def simulate(size: int | None, seed: int) -> Simulation:
    """`size` counts visitors."""
    return Simulation(JOB.format(seed=seed), _truth(generator(seed)), _parts(size or DEFAULT_SIZE, seed))


def _parts(size: int, seed: int) -> Iterator[tuple[str, pd.DataFrame]]:
    for first in range(0, size, PER_FILE):
        yield "events", log_of(first, min(PER_FILE, size - first), generator(seed, first))


def log_of(first: int, count: int, rng: Generator) -> pd.DataFrame:
    """The views of `count` visitors, numbered from `first`, in order of time. Each visit has a day of its own."""
    customers = Customers.draw(count, rng)
    visits = np.minimum(rng.geometric(1 - RETURNS, count), DAYS)
    days = rng.permuted(np.tile(np.arange(DAYS), (count, 1)), axis=1)[np.arange(DAYS) < visits[:, None]]
    who = np.repeat(np.arange(count), visits)
    views = customers.visit(who, rng)
    visit, page = views["visit"].to_numpy(), views["page"].to_numpy()
    began = days * 86_400 + rng.uniform(6, 18, len(who)) * 3600
    seconds = began[visit] + pd.Series(1 + rng.exponential(30, len(views))).groupby(visit).cumsum().to_numpy()
    log = {
        "customer": np.char.add("visitor-", (first + who[visit]).astype(str)),
        "time": np.datetime_as_string(FIRST_DAY + (seconds * 1000).astype("timedelta64[ms]"), timezone="UTC"),
        "url": "https://www.shop.example" + _PATHS[page] + rng.integers(1, 60, len(views)).astype(str).astype(object),
        "discount": views["discount"],
        "device": np.where(customers.mobile[who[visit]], "mobile", "desktop"),
    }
    return pd.DataFrame(log).take(np.argsort(seconds))


def _truth(rng: Generator) -> pd.DataFrame:
    views = Customers.draw(_VISITS_FOR_TRUTH, rng).visit(np.arange(_VISITS_FOR_TRUTH), rng)
    later = views[views["depth"] > 1]
    predictions = {
        "views": len(views),
        "bounce": _VISITS_FOR_TRUTH - later["visit"].nunique(),
        "conversion": views[views["page"] == CATEGORIES.index("order")]["visit"].nunique(),
    }
    predictions |= {f"later views of {name}": (later["page"] == c).sum() for c, name in enumerate(CATEGORIES)}
    rows = [("prediction", "", term, total / _VISITS_FOR_TRUTH) for term, total in predictions.items()]
    for s, state in enumerate("12"):
        rows += [("state_share", state, "", (views["state"] == s).mean()), ("start", state, "", shop.START[s])]
        rows += [("switch_rate", state, "", shop.SWITCH_RATE[s])]
        for c, category in enumerate(CATEGORIES):
            values: dict[str, Iterable[tuple[Any, Any]]] = {
                "utility": zip_longest(shop.TERMS + shop.IDLE_TERMS, shop.UTILITY[s, c], fillvalue=0.0),
                "demographic": [("C(device)[T.mobile]", shop.MOBILE[s, c])],
                "lag": zip(CATEGORIES, shop.LAG[s, c], strict=True),
                "covariance": zip(CATEGORIES[: c + 1], shop.COVARIANCE[s, c], strict=False),
                "customer_sd": shop.CUSTOMER_SD.items(),
            }
            rows += [(name, f"{state}/{category}", *pair) for name, pairs in values.items() for pair in pairs]
    return pd.DataFrame(rows, columns=["parameter", "group", "term", "truth"])
