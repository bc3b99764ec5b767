"""A raw log of page views of the invented shop, the job that reads it, and the truth."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.random import Generator

from sojourn.modelling.model import Simulation
from sojourn.models.paths.simulate import shop
from sojourn.models.paths.simulate.shop import CATEGORIES, Customers
from sojourn.statistics.streams import generator

DEFAULT_SIZE = 1500  # visitors
VISITORS_PER_FILE = 20_000
FIRST_DAY = np.datetime64("2026-03-02", "ms")
DAYS = 28
RETURN_PROBABILITY = 0.5  # of another visit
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
    """The shop's log for `size` visitors, with its job and its true parameters."""
    return Simulation(JOB.format(seed=seed), _truth(generator(seed)), _parts(size or DEFAULT_SIZE, seed))


def simulate_log(first: int, count: int, rng: Generator) -> pd.DataFrame:
    """The views of `count` visitors, numbered from `first`, in order of time. Each visit has a day of its own."""
    customers = Customers.draw(count, rng)
    visits = np.minimum(rng.geometric(1 - RETURN_PROBABILITY, count), DAYS)
    shuffled_days = rng.permuted(np.tile(np.arange(DAYS), (count, 1)), axis=1)
    day = shuffled_days[np.arange(DAYS) < visits[:, None]]
    customer = np.repeat(np.arange(count), visits)  # of each visit
    views = customers.visit(customer, rng)

    visit = views["visit"].to_numpy()
    began = day * 86_400 + rng.uniform(6, 18, len(customer)) * 3600
    pauses = pd.Series(1 + rng.exponential(30, len(views)))
    seconds = began[visit] + pauses.groupby(visit).cumsum().to_numpy()
    item = rng.integers(1, 60, len(views)).astype(str).astype(object)
    log = {
        "customer": np.char.add("visitor-", (first + customer[visit]).astype(str)),
        "time": np.datetime_as_string(FIRST_DAY + (seconds * 1000).astype("timedelta64[ms]"), timezone="UTC"),
        "url": "https://www.shop.example" + _PATHS[views["page"].to_numpy()] + item,
        "discount": views["discount"],
        "device": np.where(customers.mobile[customer[visit]], "mobile", "desktop"),
    }
    return pd.DataFrame(log).take(np.argsort(seconds))


def _parts(size: int, seed: int) -> Iterator[tuple[str, pd.DataFrame]]:
    for first in range(0, size, VISITORS_PER_FILE):
        yield "events", simulate_log(first, min(VISITORS_PER_FILE, size - first), generator(seed, first))


def _truth(rng: Generator) -> pd.DataFrame:
    """The true value of each row of estimates. The predictions and the states' shares come from many visits."""
    views = Customers.draw(_VISITS_FOR_TRUTH, rng).visit(np.arange(_VISITS_FOR_TRUTH), rng)
    later = views[views["depth"] > 1]
    totals = {
        "views": len(views),
        "bounce": _VISITS_FOR_TRUTH - later["visit"].nunique(),
        "conversion": views[views["page"] == CATEGORIES.index("order")]["visit"].nunique(),
    }
    totals |= {f"later views of {name}": (later["page"] == c).sum() for c, name in enumerate(CATEGORIES)}
    rows = [("prediction", "", term, total / _VISITS_FOR_TRUTH) for term, total in totals.items()]
    for s, state in enumerate(["1", "2"]):
        rows.append(("state_share", state, "", (views["state"] == s).mean()))
        rows.append(("start", state, "", shop.START[s]))
        rows.append(("switch_rate", state, "", shop.SWITCH_RATE[s]))
        for c, category in enumerate(CATEGORIES):
            for parameter, by_term in _coefficients(s, c).items():
                rows += [(parameter, f"{state}/{category}", term, value) for term, value in by_term.items()]
    return pd.DataFrame(rows, columns=["parameter", "group", "term", "truth"])


def _coefficients(state: int, category: int) -> dict[str, dict[str, float]]:
    """The true values in one category's utility in one state, by parameter and term."""
    utility = dict(zip(shop.TERMS, shop.UTILITY[state, category], strict=True))
    return {
        "utility": utility | dict.fromkeys(shop.NULL_TERMS, 0.0),
        "demographic": {"C(device)[T.mobile]": shop.MOBILE[state, category]},
        "lag": dict(zip(CATEGORIES, shop.LAG[state, category], strict=True)),
        "covariance": dict(zip(CATEGORIES[: category + 1], shop.COVARIANCE[state, category], strict=False)),
        "customer_sd": shop.CUSTOMER_SD,
    }
