"""Predictions compared with what held-out journeys went on to do (Appendices H.3 and I)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.modelling.holdout import Metrics, Scores, with_intervals
from sojourn.models.journey.data.log import IMPRESSION, PURCHASE, Log
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.predict.attributes import attribute_columns, expected_value, most_probable_level
from sojourn.models.journey.predict.candidates import Candidates, shares_value
from sojourn.statistics.arrays import Flags, Floats, Integers
from sojourn.statistics.metrics import BinaryScores, Groups, Mean, groups_of

STEPS = (0, 1, 2, 5)  # after which journeys are scored


class Prediction(NamedTuple):
    """What a model or a baseline predicts for some journeys."""

    purchase: Floats  # (journeys,) the probability of any purchase
    product: Floats  # (products seen,) in proportion to their probabilities within a journey


class ScoreSums(NamedTuple):
    """The sums behind one model's metrics at one step. They add up over shards."""

    purchase: BinaryScores
    means: dict[str, Mean]  # over journeys that bought a listed product: of hits, and of scaled squared errors

    def metrics(self, threshold: float) -> Metrics:
        """The metrics and their bootstrap replicates. A probability above `threshold` predicts a purchase."""
        metrics = self.purchase.replicated(threshold)
        for name, mean in self.means.items():
            metrics[name] = np.sqrt(mean.replicated()) if name.startswith("rmse") else mean.replicated()
        return metrics


@dataclass(frozen=True)
class Outcomes:
    """What whole journeys bought."""

    log: Log
    columns: list[str]  # of the attributes
    groups: Groups
    orders: Integers  # log rows
    listed: Flags  # whether each journey bought a product that it was shown
    taken: Integers  # for those that did, the last impression of such a product

    @staticmethod
    def of(encoding: Encoding, log: Log) -> "Outcomes":
        """The outcomes of a log's journeys."""
        orders = np.flatnonzero(log.event == PURCHASE)
        shown = np.flatnonzero(log.event == IMPRESSION)
        shown = shown[shares_value(log, shown, log, orders, "product")]
        taken = np.full(log.journeys, -1)
        np.maximum.at(taken, log.journey[shown], shown)
        return Outcomes(log, attribute_columns(encoding), groups_of(log.customer_ids), orders, taken >= 0, taken)

    def score(self, past: Log, seen: Candidates, prediction: Prediction) -> ScoreSums:
        """Score a prediction that was made when the same journeys stood as in `past`."""
        hit = shares_value(past, seen.rows[seen.best(prediction.product)], self.log, self.orders, "product")
        means = {"hit_rate": self._mean(hit)}
        for name in self.columns:
            values = past.columns[name][seen.rows]
            truth = self.log.columns[name][self.taken]
            if values.dtype == object:
                right = most_probable_level(seen, prediction.product, values) == truth
                means[f"hit_rate[{name}]"] = self._mean(np.where(pd.isna(truth), np.nan, right))
            else:
                squares = expected_value(seen.journey, prediction.product, (values - truth[seen.journey]) ** 2)
                means[f"rmse[{name}]"] = self._mean(squares / self._variance(name))
        return ScoreSums(BinaryScores.of(prediction.purchase, self.log.has(PURCHASE), self.groups), means)

    def _mean(self, values: Floats) -> Mean:
        known = self.listed & ~np.isnan(values)
        return Mean.of(values[known], self.groups[known])

    def _variance(self, name: str) -> Floats:
        """A column's variance among the products shown in each journey, so that dear ones count no more than cheap."""
        shown = (self.log.event == IMPRESSION).astype(float)
        values = self.log.columns[name]
        mean = expected_value(self.log.journey, shown, values)
        variance = expected_value(self.log.journey, shown, (values - mean[self.log.journey]) ** 2)
        return np.where(variance > 1e-12 * (1 + mean**2), variance, np.nan)


def journey_scores(by_step: dict[int, ScoreSums], threshold: float) -> Scores:
    """What one model's entry in the holdout has beside its metrics after the last of `STEPS`."""
    last = by_step[STEPS[-1]]
    bands = last.purchase.calibration().rename(columns={"x": "predicted", "y": "observed", "rows": "journeys"})
    return {
        "journeys": last.purchase.loss.count,
        "listed_purchases": last.means["hit_rate"].count,
        "by_step": {str(steps): with_intervals(by_step[steps].metrics(threshold)) for steps in STEPS},
        "calibration": bands.to_dict("records"),
    }
