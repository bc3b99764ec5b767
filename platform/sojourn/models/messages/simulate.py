"""A randomised coupon campaign of the paper's shape, made by the model itself from known parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, gammaln, softmax

from sojourn.modelling.model import Simulation
from sojourn.models.messages.campaign import Integers
from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import generator

DEFAULT_CUSTOMERS, DEMO_CUSTOMERS, CUSTOMERS_PER_FILE = 78_000, 8_000, 10_000
DAYS, MESSAGES, LIVE, SEND_CHANCE = 45, 25, 5, 0.4  # each day, a customer may get one of the LIVE messages
BEGINNING, DAY = np.datetime64("2026-03-02T09:00:00", "s"), 86_400
STAGES = ["opened", "purchased"]

SHARES = np.array([0.32, 0.26, 0.20, 0.14, 0.08])
AGES, INCOMES = ["18-24", "25-34", "35-44", "45-59", "60+"], list("ABCDEFGH")
# For each history column: its value in each segment, its change for each step of age, and its σ or ν.
HISTORY: dict[str, tuple[list[float], float, float]] = {
    "days_since_open": ([12.0, 11.0, 24.0, 12.0, 38.0], 0.5, 2.5),
    "days_since_purchase": ([75.0, 60.0, 150.0, 165.0, 85.0], -2.0, 13.0),
    "spend": ([3.4, 4.4, 3.9, 3.25, 3.75], 0.03, 0.2),  # its log
    "orders": ([0.65, 1.15, 0.85, 0.35, 0.7], 0.02, 0.45),  # log λ
}
# For each component: how many messages have it, and its mean effect at each stage.
COMPONENTS = {
    "off_30": (4, 0.10, 0.10),
    "off_40": (3, 0.20, 0.20),
    "off_50": (4, 0.30, 0.40),
    "product": (13, 0.15, 0.00),
    "clearance": (2, 0.05, 0.25),
    "mystery": (6, -0.15, 0.20),
    "free_gift": (5, -0.05, -0.10),
    "free_shipping": (8, 0.00, 0.15),
    "free_returns": (3, -0.10, 0.05),
}
INTERCEPTS = np.array([[-0.55, -0.05, -0.8, -0.3, -1.3], [-4.4, -3.8, -4.7, -5.0, -4.8]])
AGE_EFFECTS = np.array([[0, 0.05, 0.1, 0.2, 0.25], [0, 0.1, 0.15, 0.1, -0.05]])
INCOME_EFFECTS = np.outer([-0.02, 0.04], np.arange(len(INCOMES)))
MEMBER_EFFECTS, CARRY_OVER, EARLIER_PURCHASE = np.array([[0.2, 0.3], [-0.58, -0.26], [-0.31, -0.52]])
DECAY = {"carry_over": 0.6, "engagement": 0.7}
COMPONENT_SD, MEMBER_SD, MESSAGE_SD, CELL_SD = np.array([[0.2, 0.3], [0.1, 0.1], [0.06, 0.06], [0.04, 0.04]])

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


@dataclass(frozen=True)
class World:
    """The parameters that the seed decides. The first axis of each effect is the stage."""

    contents: Floats  # (messages, components)
    components: Floats  # ν: (stages, segments, components)
    member: Floats  # β: (stages, segments)
    message: Floats  # (stages, messages)
    cell: Floats  # (stages, segments, messages)

    @classmethod
    def draw(cls, rng: Generator) -> Self:
        def scattered(sd: Floats, *shape: int) -> Floats:
            return (sd * rng.standard_normal((*shape[::-1], len(STAGES)))).T

        means = np.array([effects for _, *effects in COMPONENTS.values()]).T
        return cls(
            contents=_contents(rng),
            components=means[:, None] + scattered(COMPONENT_SD, len(SHARES), len(COMPONENTS)),
            member=MEMBER_EFFECTS[:, None] + scattered(MEMBER_SD, len(SHARES)),
            message=scattered(MESSAGE_SD, MESSAGES),
            cell=scattered(CELL_SD, len(SHARES), MESSAGES),
        )

    @property
    def by_message(self) -> Floats:
        """Shape (stages, segments, messages)."""
        log_odds: Floats = self.components @ self.contents.T + self.message[:, None] + self.cell + INTERCEPTS[..., None]
        return log_odds


def simulate(size: int | None, seed: int) -> Simulation:
    """`size` customers, with some 18 sends each. Their table has the true segment, which the job does not read."""
    world = World.draw(generator(seed))
    return Simulation(JOB, _truth(world), _files(world, size or DEFAULT_CUSTOMERS, seed))


def _contents(rng: Generator) -> Floats:
    """Which messages have each component. No message has two discounts, and no component follows from the others."""
    counts = [count for count, *_ in COMPONENTS.values()]
    while True:
        discount = rng.permutation(np.repeat(np.arange(4), [*counts[:3], MESSAGES - sum(counts[:3])]))
        contents = np.column_stack(
            [np.eye(4)[discount, :3], *(rng.permutation(MESSAGES) < count for count in counts[3:])]
        )
        if np.linalg.matrix_rank(contents - contents.mean(axis=0)) == len(counts):
            return contents


def _files(world: World, size: int, seed: int) -> Iterator[tuple[str, pd.DataFrame]]:
    names = np.array([f"coupon-{number + 1:02}" for number in range(MESSAGES)])
    yield (
        "messages",
        pd.DataFrame({"message": names} | dict(zip(COMPONENTS, world.contents.T.astype(int), strict=True))),
    )
    for first in range(0, size, CUSTOMERS_PER_FILE):
        rng, count = generator(seed, first), min(CUSTOMERS_PER_FILE, size - first)
        segment = rng.choice(len(SHARES), count, p=SHARES)
        age, income, member = (rng.integers(levels, size=count) for levels in (len(AGES), len(INCOMES), 2))
        ids = np.array([f"c{number:07}" for number in range(first, first + count)])
        traits = {"customer": ids, "age": np.array(AGES)[age], "income": np.array(INCOMES)[income], "member": member}
        yield "customers", pd.DataFrame(traits | _history(segment, age, rng) | {"true_segment": segment + 1})
        personal = AGE_EFFECTS[:, age] + INCOME_EFFECTS[:, income] + world.member[:, segment] * member
        sends = _sends(world, segment, personal, rng)
        yield "sends", sends.assign(customer=ids[sends["customer"]], message=names[sends["message"]])


def _order_chances(log_rate: Floats) -> Floats:
    counts = np.arange(150)
    chances: Floats = softmax(np.outer(log_rate, counts) - HISTORY["orders"][2] * gammaln(counts + 1), axis=1)
    return chances


def _history(segment: Integers, age: Integers, rng: Generator) -> dict[str, Floats]:
    history = {}
    for name, (centres, step, spread) in HISTORY.items():
        location = np.asarray(centres)[segment] + step * (age - (len(AGES) - 1) / 2)
        if name == "orders":
            history[name] = (_order_chances(location).cumsum(axis=1) < rng.random((len(age), 1))).sum(axis=1)
        else:
            values = location + spread * rng.standard_normal(len(age))
            history[name] = np.exp(values).round(2) if name == "spend" else values.round(1)
    return history


def _sends(world: World, segment: Integers, personal: Floats, rng: Generator) -> pd.DataFrame:
    """Day by day. A response takes some hours, and until it has happened it affects nothing."""
    sent = rng.random((len(segment), DAYS)) < SEND_CHANCE
    message = (np.arange(DAYS) * MESSAGES // DAYS + rng.integers(LIVE, size=sent.shape)) % MESSAGES
    when = np.full((len(STAGES), *sent.shape), np.inf)  # in seconds
    for day in range(DAYS):
        who, lags = np.flatnonzero(sent[:, day]), np.arange(day, 0, -1)
        opened, bought = when[:, who, :day] < day * DAY
        log_odds = personal[:, who] + world.by_message[:, segment[who], message[who, day]]
        log_odds += np.outer(CARRY_OVER, sent[who, :day] @ DECAY["carry_over"] ** (lags - 1))
        log_odds += opened @ DECAY["engagement"] ** lags + np.outer(EARLIER_PURCHASE, bought.any(axis=1))
        passed = rng.random(log_odds.shape) < expit(log_odds)
        delays = np.where(passed, np.ceil(rng.exponential(DAY / 3, log_odds.shape)), np.inf)
        when[:, who, day] = day * DAY + delays.cumsum(axis=0)
    who, days = np.nonzero(sent)
    sends = pd.DataFrame({"customer": who, "message": message[sent], "time": BEGINNING + days * DAY})
    for stage, seconds in zip(STAGES, when[:, sent], strict=True):
        sends[stage] = np.isfinite(seconds).astype(int)
        sends[f"{stage}_time"] = BEGINNING + np.where(np.isfinite(seconds), seconds, np.nan).astype("timedelta64[s]")
    return sends


def _truth(world: World) -> pd.DataFrame:
    rows = [("decay", "", name, rate) for name, rate in DECAY.items()]
    rows += [("segment_share", str(number), "", share) for number, share in enumerate(SHARES, 1)]
    for name, (centres, step, spread) in HISTORY.items():
        typical = np.exp(centres) if name == "spend" else np.asarray(centres)
        if name == "orders":
            typical = (chances := _order_chances(typical)) @ np.arange(chances.shape[1])
        rows += [("history", str(number), name, value) for number, value in enumerate(typical, 1)]
        rows += [("history", "", f"{name}:C(age)[T.{age}]", step * number) for number, age in enumerate(AGES[1:], 1)]
        rows.append(("history_spread", "", name, spread))
    for s, stage in enumerate(STAGES):
        varying = {
            "Intercept": INTERCEPTS[s],
            **dict(zip(COMPONENTS, world.components[s].T, strict=True)),
            "member": world.member[s],
        }
        effects = {term: values @ SHARES for term, values in varying.items()}
        effects |= {f"C(age)[T.{age}]": effect for age, effect in zip(AGES[1:], AGE_EFFECTS[s, 1:], strict=True)}
        effects |= {
            f"C(income)[T.{band}]": effect for band, effect in zip(INCOMES[1:], INCOME_EFFECTS[s, 1:], strict=True)
        }
        effects |= {"carry_over": CARRY_OVER[s], "earlier_purchase": EARLIER_PURCHASE[s]}
        rows += [("effect", stage, term, value) for term, value in effects.items()]
        for term, values in varying.items():
            rows += [("segment_effect", f"{stage}/{number}", term, value) for number, value in enumerate(values, 1)]
        rows += [("message_residual", stage, f"coupon-{k:02}", value) for k, value in enumerate(world.message[s], 1)]
    return pd.DataFrame(rows, columns=["parameter", "group", "term", "truth"])
