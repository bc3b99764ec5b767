"""Compare guesses with what held-out journeys went on to do (Appendices H.3 and I)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sojourn.modelling.holdout import with_intervals
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.log import IMPRESSION, PURCHASE, Index, Log, Mask
from sojourn.models.journey.prediction.attributes import attribute_columns, expected, likeliest_level
from sojourn.models.journey.prediction.candidates import Candidates, shares_part
from sojourn.statistics.arrays import Floats
from sojourn.statistics.metrics import BinaryScores, Groups, Mean, Replicated, groups_of

STEPS = (0, 1, 2, 5)
Tally = dict[str, Any]  # metric -> what adds up over shards


class Guess(NamedTuple):
    purchase: Floats  # (journeys,) the chance of any purchase
    product: Floats  # (products seen,) in proportion to their chances within a journey


@dataclass(frozen=True)
class Outcomes:
    """Of whole journeys."""

    log: Log
    columns: list[str]  # of the attributes
    groups: Groups
    orders: Index  # log rows
    listed: Mask  # whether each journey bought a product that it was shown
    taken: Index  # for those that did, the last impression of such a product

    @staticmethod
    def of(encoding: Encoding, log: Log) -> "Outcomes":
        orders, shown = np.flatnonzero(log.event == PURCHASE), np.flatnonzero(log.event == IMPRESSION)
        shown = shown[shares_part(log, shown, log, orders, "product")]
        taken = np.full(log.journeys, -1)
        np.maximum.at(taken, log.journey[shown], shown)
        return Outcomes(log, attribute_columns(encoding), groups_of(log.names), orders, taken >= 0, taken)

    def tally(self, past: Log, seen: Candidates, guess: Guess) -> Tally:
        """`past` is the same journeys at the moment of the guess."""
        hit = shares_part(past, seen.rows[seen.best(guess.product)], self.log, self.orders, "product")
        tally = {
            "purchase": BinaryScores.of(guess.purchase, self.log.has(PURCHASE), self.groups),
            "hit_rate": self._mean(hit),
        }
        for name in self.columns:
            values, truth = past.columns[name][seen.rows], self.log.columns[name][self.taken]
            if values.dtype == object:
                right = likeliest_level(seen, guess.product, values) == truth
                tally[f"hit_rate[{name}]"] = self._mean(np.where(pd.isna(truth), np.nan, right))
            else:
                squares = expected(seen.journey, guess.product, (values - truth[seen.journey]) ** 2)
                tally[f"rmse[{name}]"] = self._mean(squares / self._variance(name))
        return tally

    def _mean(self, values: Floats) -> Mean:
        known = self.listed & ~np.isnan(values)
        return Mean.of(values[known], self.groups[known])

    def _variance(self, name: str) -> Floats:
        """Among the products that each journey was shown, so that dear journeys count no more than cheap ones."""
        shown, values = (self.log.event == IMPRESSION).astype(float), self.log.columns[name]
        mean = expected(self.log.journey, shown, values)
        variance = expected(self.log.journey, shown, (values - mean[self.log.journey]) ** 2)
        return np.where(variance > 1e-12 * (1 + mean**2), variance, np.nan)


def replicated(tally: Tally, threshold: float) -> dict[str, Replicated]:
    means = {name: mean.replicated() for name, mean in tally.items() if name != "purchase"}
    metrics: dict[str, Replicated] = tally["purchase"].replicated(threshold)
    return metrics | {name: np.sqrt(values) if name.startswith("rmse") else values for name, values in means.items()}


def entry(tallies: dict[int, Tally], threshold: float) -> dict[str, Any]:
    """One scorer's part of the summary. The metrics after the last of `STEPS` stand at its top level."""
    by_step = {str(steps): with_intervals(replicated(tallies[steps], threshold)) for steps in STEPS}
    last = tallies[STEPS[-1]]
    bands = last["purchase"].calibration().rename(columns={"x": "predicted", "y": "observed", "rows": "journeys"})
    sizes = {"journeys": last["purchase"].loss.count, "listed_purchases": last["hit_rate"].count}
    return by_step[str(STEPS[-1])] | sizes | {"by_step": by_step, "calibration": bands.to_dict("records")}
