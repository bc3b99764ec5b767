"""The true parameters of the simulated campaign: those that are fixed, and those that the seed decides."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import gammaln, softmax

from sojourn.statistics.arrays import Floats


class TrueHistory(NamedTuple):
    """Stage I's parameters for one history column."""

    centres: list[float]  # in each segment, at the middle age
    age_slope: float  # for each step of age
    spread: float  # σ or ν


class TrueComponent(NamedTuple):
    """One component of the messages."""

    messages: int  # how many have it
    effects: tuple[float, float]  # its mean effect at each stage


STAGES = ["opened", "purchased"]
MESSAGES = 25
MESSAGE_NAMES = [f"coupon-{number:02}" for number in range(1, MESSAGES + 1)]
SHARES = np.array([0.32, 0.26, 0.20, 0.14, 0.08])  # of the segments
AGES = ["18-24", "25-34", "35-44", "45-59", "60+"]
INCOMES = list("ABCDEFGH")
HISTORY = {
    "days_since_open": TrueHistory([12.0, 11.0, 24.0, 12.0, 38.0], 0.5, 2.5),
    "days_since_purchase": TrueHistory([75.0, 60.0, 150.0, 165.0, 85.0], -2.0, 13.0),
    "spend": TrueHistory([3.4, 4.4, 3.9, 3.25, 3.75], 0.03, 0.2),  # its log
    "orders": TrueHistory([0.65, 1.15, 0.85, 0.35, 0.7], 0.02, 0.45),  # log λ
}
DISCOUNTS = 3  # the first so many components
COMPONENTS = {
    "off_30": TrueComponent(4, (0.10, 0.10)),
    "off_40": TrueComponent(3, (0.20, 0.20)),
    "off_50": TrueComponent(4, (0.30, 0.40)),
    "product": TrueComponent(13, (0.15, 0.00)),
    "clearance": TrueComponent(2, (0.05, 0.25)),
    "mystery": TrueComponent(6, (-0.15, 0.20)),
    "free_gift": TrueComponent(5, (-0.05, -0.10)),
    "free_shipping": TrueComponent(8, (0.00, 0.15)),
    "free_returns": TrueComponent(3, (-0.10, 0.05)),
}
DECAY = {"carry_over": 0.6, "engagement": 0.7}

# The first axis of each of these is the stage.
INTERCEPTS = np.array([[-0.55, -0.05, -0.8, -0.3, -1.3], [-4.4, -3.8, -4.7, -5.0, -4.8]])
AGE_EFFECTS = np.array([[0, 0.05, 0.1, 0.2, 0.25], [0, 0.1, 0.15, 0.1, -0.05]])
INCOME_EFFECTS = np.outer([-0.02, 0.04], np.arange(len(INCOMES)))
MEMBER_EFFECTS = np.array([0.2, 0.3])
CARRY_OVER_EFFECTS = np.array([-0.58, -0.26])
EARLIER_PURCHASE_EFFECTS = np.array([-0.31, -0.52])
COMPONENT_SD = np.array([0.2, 0.3])
MEMBER_SD = np.array([0.1, 0.1])
MESSAGE_SD = np.array([0.06, 0.06])
CELL_SD = np.array([0.04, 0.04])


@dataclass(frozen=True)
class Truth:
    """The parameters that the seed decides."""

    contents: Floats  # u, which components each message has: (messages, components)
    components: Floats  # ν: (stages, segments, components)
    member: Floats  # β: (stages, segments)
    message: Floats  # the part of γ that all segments share: (stages, messages)
    cell: Floats  # the rest of γ: (stages, segments, messages)

    @classmethod
    def draw(cls, rng: Generator) -> Self:
        """Draw the messages' contents, and the effects about their means."""

        def deviations(sd: Floats, *shape: int) -> Floats:
            """Normal draws with shape (stages, *shape)."""
            return (sd * rng.standard_normal((*shape[::-1], len(STAGES)))).T

        means = np.array([component.effects for component in COMPONENTS.values()]).T
        return cls(
            contents=_draw_contents(rng),
            components=means[:, None] + deviations(COMPONENT_SD, len(SHARES), len(COMPONENTS)),
            member=MEMBER_EFFECTS[:, None] + deviations(MEMBER_SD, len(SHARES)),
            message=deviations(MESSAGE_SD, MESSAGES),
            cell=deviations(CELL_SD, len(SHARES), MESSAGES),
        )

    @property
    def message_log_odds(self) -> Floats:
        """u'ν + γ + a, with shape (stages, segments, messages)."""
        log_odds: Floats = self.components @ self.contents.T + self.message[:, None] + self.cell + INTERCEPTS[..., None]
        return log_odds

    def table(self) -> pd.DataFrame:
        """The rows of truth.csv, which are labelled like those of the estimates."""
        rows = [("decay", "", name, rate) for name, rate in DECAY.items()]
        rows += _history_rows()
        for number in range(len(STAGES)):
            rows += self._stage_rows(number)
        return pd.DataFrame(rows, columns=["parameter", "group", "term", "truth"])

    def _stage_rows(self, number: int) -> Iterator[tuple[str, str, str, float]]:
        stage = STAGES[number]
        by_segment = {
            "Intercept": INTERCEPTS[number],
            **dict(zip(COMPONENTS, self.components[number].T, strict=True)),
            "member": self.member[number],
        }
        for term, values in by_segment.items():
            yield "effect", stage, term, values @ SHARES
        for age, effect in zip(AGES[1:], AGE_EFFECTS[number, 1:], strict=True):
            yield "effect", stage, f"C(age)[T.{age}]", effect
        for income, effect in zip(INCOMES[1:], INCOME_EFFECTS[number, 1:], strict=True):
            yield "effect", stage, f"C(income)[T.{income}]", effect
        yield "effect", stage, "carry_over", CARRY_OVER_EFFECTS[number]
        yield "effect", stage, "earlier_purchase", EARLIER_PURCHASE_EFFECTS[number]
        for term, values in by_segment.items():
            for segment, value in enumerate(values, 1):
                yield "segment_effect", f"{stage}/{segment}", term, value
        for name, value in zip(MESSAGE_NAMES, self.message[number], strict=True):
            yield "message_residual", stage, name, value


def order_probabilities(log_rate: Floats) -> Floats:
    """The Conway-Maxwell-Poisson probabilities of 0, 1, ... orders, with a row for each log rate."""
    counts = np.arange(150)
    log_weights = np.outer(log_rate, counts) - HISTORY["orders"].spread * gammaln(counts + 1)
    probabilities: Floats = softmax(log_weights, axis=1)
    return probabilities


def _draw_contents(rng: Generator) -> Floats:
    """Which messages have each component. No message has two discounts, and no component follows from the others."""
    counts = [component.messages for component in COMPONENTS.values()]
    without_discount = MESSAGES - sum(counts[:DISCOUNTS])
    while True:
        discount = rng.permutation(np.repeat(np.arange(DISCOUNTS + 1), [*counts[:DISCOUNTS], without_discount]))
        discounts = np.eye(DISCOUNTS + 1)[discount, :DISCOUNTS]
        others = [rng.permutation(MESSAGES) < count for count in counts[DISCOUNTS:]]
        contents = np.column_stack([discounts, *others])
        if np.linalg.matrix_rank(contents - contents.mean(axis=0)) == len(counts):
            return contents


def _history_rows() -> Iterator[tuple[str, str, str, float]]:
    for segment, share in enumerate(SHARES, 1):
        yield "segment_share", str(segment), "", share
    for name, history in HISTORY.items():
        typical = np.asarray(history.centres)
        if name == "spend":
            typical = np.exp(typical)
        elif name == "orders":
            probabilities = order_probabilities(typical)
            typical = probabilities @ np.arange(probabilities.shape[1])
        for segment, value in enumerate(typical, 1):
            yield "history", str(segment), name, value
        for steps, age in enumerate(AGES[1:], 1):
            yield "history", "", f"{name}:C(age)[T.{age}]", history.age_slope * steps
        yield "history_spread", "", name, history.spread
