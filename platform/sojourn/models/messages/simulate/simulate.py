"""The job and the three tables of a simulated campaign."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from sojourn.modelling.model import Simulation
from sojourn.models.messages.simulate.truth import (
    AGE_EFFECTS,
    AGES,
    CARRY_OVER_EFFECTS,
    COMPONENTS,
    DECAY,
    EARLIER_PURCHASE_EFFECTS,
    HISTORY,
    INCOME_EFFECTS,
    INCOMES,
    MESSAGE_NAMES,
    MESSAGES,
    SHARES,
    STAGES,
    Truth,
    order_probabilities,
)
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.streams import generator

DEFAULT_CUSTOMERS = 78_000
DEMO_CUSTOMERS = 8_000
CUSTOMERS_PER_FILE = 10_000
DAYS = 45
SEND_PROBABILITY = 0.4  # for each customer on each day
LIVE_MESSAGES = 5  # on one day; a send is one of them, at random
BEGINNING = np.datetime64("2026-03-02T09:00:00", "s")
DAY = 86_400  # seconds

JOB = f"""\
# A simulated coupon campaign. The true parameters are in truth.csv.
model = "messages"
seed = 1

[input.customers]
path = "customers"

[input.sends]
path = "sends"

[input.messages]
path = "messages"

[spec]
stages = ["opened", "purchased"]
components = "{" + ".join(COMPONENTS)}"
covariates = "C(age) + C(income)"
segment_covariates = "member"
history_covariates = "C(age)"
segments = [1, 2, 3, 4, 5, 6, 8, 10]
randomised = true

[spec.history]
days_since_open = "normal"
days_since_purchase = "normal"
spend = "lognormal"
orders = "com_poisson"

[holdout]
fraction = 0.13
"""


def simulate(size: int | None, seed: int) -> Simulation:
    """`size` customers, with some 18 sends each. Their table has the true segment, which the job does not read."""
    truth = Truth.draw(generator(seed))
    return Simulation(JOB, truth.table(), _parts(truth, size or DEFAULT_CUSTOMERS, seed))


def _parts(truth: Truth, size: int, seed: int) -> Iterator[tuple[str, pd.DataFrame]]:
    """The messages, and then the customers and their sends, a file at a time."""
    names = np.array(MESSAGE_NAMES)
    contents = dict(zip(COMPONENTS, truth.contents.T.astype(int), strict=True))
    yield "messages", pd.DataFrame({"message": names} | contents)
    for first in range(0, size, CUSTOMERS_PER_FILE):
        rng = generator(seed, first)
        count = min(CUSTOMERS_PER_FILE, size - first)
        segment = rng.choice(len(SHARES), count, p=SHARES)
        age = rng.integers(len(AGES), size=count)
        income = rng.integers(len(INCOMES), size=count)
        member = rng.integers(2, size=count)
        ids = np.array([f"c{number:07}" for number in range(first, first + count)])
        columns = {"customer": ids, "age": np.array(AGES)[age], "income": np.array(INCOMES)[income], "member": member}
        yield "customers", pd.DataFrame(columns | _draw_history(segment, age, rng) | {"true_segment": segment + 1})

        customer_log_odds = AGE_EFFECTS[:, age] + INCOME_EFFECTS[:, income] + truth.member[:, segment] * member
        sends = _draw_sends(truth, segment, customer_log_odds, rng)
        yield "sends", sends.assign(customer=ids[sends["customer"]], message=names[sends["message"]])


def _draw_history(segment: Integers, age: Integers, rng: Generator) -> dict[str, Floats]:
    """The history columns, by equations (1) and (2)."""
    columns = {}
    for name, history in HISTORY.items():
        location = np.asarray(history.centres)[segment] + history.age_slope * (age - (len(AGES) - 1) / 2)
        if name == "orders":
            cumulative = order_probabilities(location).cumsum(axis=1)
            columns[name] = (cumulative < rng.random((len(age), 1))).sum(axis=1)
        else:
            values = location + history.spread * rng.standard_normal(len(age))
            columns[name] = np.exp(values).round(2) if name == "spend" else values.round(1)
    return columns


def _draw_sends(truth: Truth, segment: Integers, customer_log_odds: Floats, rng: Generator) -> pd.DataFrame:
    """The sends, day by day, by equation (3). A response takes some hours, and until then it affects nothing."""
    is_sent = rng.random((len(segment), DAYS)) < SEND_PROBABILITY
    first_live = np.arange(DAYS) * MESSAGES // DAYS
    message = (first_live + rng.integers(LIVE_MESSAGES, size=is_sent.shape)) % MESSAGES
    response_time = np.full((len(STAGES), *is_sent.shape), np.inf)  # in seconds: (stages, customers, days)
    for day in range(DAYS):
        customer = np.flatnonzero(is_sent[:, day])
        lags = np.arange(day, 0, -1)
        opened, bought = response_time[:, customer, :day] < day * DAY
        carry_over = is_sent[customer, :day] @ DECAY["carry_over"] ** (lags - 1)
        engagement = opened @ DECAY["engagement"] ** lags
        log_odds = customer_log_odds[:, customer] + truth.message_log_odds[:, segment[customer], message[customer, day]]
        log_odds += np.outer(CARRY_OVER_EFFECTS, carry_over)
        log_odds += engagement + np.outer(EARLIER_PURCHASE_EFFECTS, bought.any(axis=1))
        passed = rng.random(log_odds.shape) < expit(log_odds)
        delays = np.where(passed, np.ceil(rng.exponential(DAY / 3, log_odds.shape)), np.inf)
        response_time[:, customer, day] = day * DAY + delays.cumsum(axis=0)

    customer, days = np.nonzero(is_sent)
    sends = pd.DataFrame({"customer": customer, "message": message[is_sent], "time": BEGINNING + days * DAY})
    for stage, seconds in zip(STAGES, response_time[:, is_sent], strict=True):
        reached = np.isfinite(seconds)
        sends[stage] = reached.astype(int)
        sends[f"{stage}_time"] = BEGINNING + np.where(reached, seconds, np.nan).astype("timedelta64[s]")
    return sends
