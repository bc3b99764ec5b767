"""Holdout metrics from sums that add over shards, with bootstrap intervals.

Customers are dealt into `GROUPS` random groups, and the bootstrap draws whole groups. So its intervals allow for rows
of one customer being alike, and no row leaves its worker.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special, stats

from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.streams import Identifiers, generator, hash_uniform

GROUPS = 200
REPLICATES = 400
BINS, LOGIT_LIMIT = 2048, 12.0  # probabilities whose log odds are within 0.012 can tie in the AUC
MIN_PROBABILITY = 1e-9

Groups = Integers  # each row's group, from `groups_of`
Replicated = Floats  # (1 + REPLICATES,): a metric on all the data, then on each replicate; the same for all metrics

_WEIGHTS = np.vstack([np.ones(GROUPS), generator(0).multinomial(GROUPS, np.ones(GROUPS) / GROUPS, REPLICATES)])


def groups_of(customers: Identifiers) -> Groups:
    """The bootstrap's group of each customer, or other independent unit."""
    return (hash_uniform(customers, 0, "metrics") * GROUPS).astype(np.int64)


@dataclass(frozen=True)
class Mean:
    """The mean of a value over rows, such as a hit or a squared error."""

    sums: Floats  # (2, GROUPS): of the values, and of ones

    @classmethod
    def of(cls, values: ArrayLike, groups: Groups) -> Self:
        """From one shard's rows."""
        return cls(np.array([np.bincount(groups, values, GROUPS), np.bincount(groups, minlength=GROUPS)], float))

    def __add__(self, other: "Mean") -> "Mean":
        return Mean(self.sums + other.sums)

    @property
    def count(self) -> int:
        """The number of rows."""
        return int(self.sums[1].sum())

    def replicated(self) -> Replicated:
        """The mean, on all the data and on each bootstrap replicate."""
        return _ratio(_WEIGHTS @ self.sums[0], _WEIGHTS @ self.sums[1])


@dataclass(frozen=True)
class BinaryScores:
    """Predicted probabilities of a binary outcome, against what happened."""

    counts: sparse.csr_array  # (GROUPS, 2 * BINS): negatives by bin of the probability, then positives
    loss: Mean
    predicted: Mean

    @classmethod
    def of(cls, probability: Floats, outcome: ArrayLike, groups: Groups) -> Self:
        """From one shard's rows."""
        probability = np.clip(probability, MIN_PROBABILITY, 1 - MIN_PROBABILITY)
        is_positive = np.asarray(outcome, bool)
        bins = np.clip((special.logit(probability) / LOGIT_LIMIT + 1) * BINS / 2, 0, BINS - 1).astype(np.int64)
        cells = (groups, bins + BINS * is_positive)
        counts = sparse.csr_array((np.ones(len(is_positive)), cells), shape=(GROUPS, 2 * BINS))
        loss = -np.log(np.where(is_positive, probability, 1 - probability))
        return cls(counts, Mean.of(loss, groups), Mean.of(probability, groups))

    def __add__(self, other: "BinaryScores") -> "BinaryScores":
        return BinaryScores(self.counts + other.counts, self.loss + other.loss, self.predicted + other.predicted)

    def replicated(self, threshold: float | None = None) -> dict[str, Replicated]:
        """Log loss, AUC and rates. With a threshold, also the metrics of predicting a positive above it."""
        negatives, positives = np.hsplit(_WEIGHTS @ self.counts, 2)
        all_negatives, all_positives = negatives.sum(axis=1), positives.sum(axis=1)
        metrics = {
            "log_loss": self.loss.replicated(),
            "auc": _ratio(
                (positives * (negatives.cumsum(axis=1) - negatives / 2)).sum(axis=1), all_negatives * all_positives
            ),
            "predicted_rate": self.predicted.replicated(),
            "observed_rate": _ratio(all_positives, all_negatives + all_positives),
        }
        if threshold is not None:
            right, wrong = (counts[:, _centres() > threshold].sum(axis=1) for counts in (positives, negatives))
            metrics["balanced_accuracy"] = (_ratio(right, all_positives) + 1 - _ratio(wrong, all_negatives)) / 2
            metrics |= {"precision": _ratio(right, right + wrong), "recall": _ratio(right, all_positives)}
        return metrics

    def calibration(self, bands: int = 8) -> pd.DataFrame:
        """For bands of about equal size, the mean probability `x`, and the rate `y` with its 95% interval."""
        negatives, positives = np.split(self.counts.sum(axis=0), 2)
        rows = negatives + positives
        band = ((rows.cumsum() - rows / 2) / max(rows.sum(), 1) * bands).astype(int)
        size, hits, predicted = (np.bincount(band, values) for values in (rows, positives, rows * _centres()))
        size, hits, predicted = size[size > 0], hits[size > 0], predicted[size > 0]
        lower, upper = stats.beta.ppf([[0.025], [0.975]], hits + 0.5, size - hits + 0.5)
        return pd.DataFrame({"x": predicted / size, "y": hits / size, "lower": lower, "upper": upper, "rows": size})

    def roc(self, points: int = 60) -> pd.DataFrame:
        """The ROC curve: the rate of false positives `x`, and that of true ones `y`."""
        counts = np.split(self.counts.sum(axis=0), 2)
        x, y = (np.append(0, part[::-1].cumsum()) / max(part.sum(), 1) for part in counts)
        kept = np.unique(np.searchsorted(x + y, np.linspace(0, (x + y)[-1], points)))
        return pd.DataFrame({"x": x[kept], "y": y[kept]})


def _ratio(above: Floats, below: Floats) -> Floats:
    ratio: Floats = np.divide(above, below, out=np.full(len(above), np.nan), where=below > 0)
    return ratio


def _centres() -> Floats:
    centres: Floats = special.expit(((np.arange(BINS) + 0.5) * 2 / BINS - 1) * LOGIT_LIMIT)
    return centres
