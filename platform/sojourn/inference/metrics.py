"""Holdout metrics from sums that add over shards, with bootstrap intervals.

Customers are dealt into `GROUPS` random groups, and the bootstrap draws whole groups. So its intervals allow for rows
of one customer being alike, and no row leaves its worker.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse, special, stats

from sojourn.inference.compute import Floats, generator
from sojourn.inference.holdout import lottery

GROUPS = 200
REPLICATES = 400
BINS, LOGIT_LIMIT = 2048, 12.0  # chances whose log odds are within 0.012 can tie in the AUC
SMALLEST_CHANCE = 1e-9

Groups = NDArray[np.int64]
Replicated = Floats  # (1 + REPLICATES,): a metric on all the data, then on each replicate; the same for all metrics

_WEIGHTS = np.vstack([np.ones(GROUPS), generator(0).multinomial(GROUPS, np.ones(GROUPS) / GROUPS, REPLICATES)])


def groups_of(customers: Any) -> Groups:
    return (lottery(customers, 0, "metrics") * GROUPS).astype(np.int64)


@dataclass(frozen=True)
class Mean:
    """The mean of a value over rows, such as a hit or a squared error."""

    sums: Floats  # (2, GROUPS): of the values, and of ones

    @classmethod
    def of(cls, values: Any, groups: Groups) -> Self:
        return cls(np.array([np.bincount(groups, values, GROUPS), np.bincount(groups, minlength=GROUPS)], float))

    def __add__(self, other: "Mean") -> "Mean":
        return Mean(self.sums + other.sums)

    @property
    def count(self) -> int:
        return int(self.sums[1].sum())

    def replicated(self) -> Replicated:
        return _ratio(_WEIGHTS @ self.sums[0], _WEIGHTS @ self.sums[1])


@dataclass(frozen=True)
class Chances:
    """Predicted chances of a yes, against what happened."""

    counts: Any  # sparse (GROUPS, 2 * BINS): noes by bin of the chance, then yeses
    loss: Mean
    predicted: Mean

    @classmethod
    def of(cls, chance: Floats, happened: Any, groups: Groups) -> Self:
        chance, yes = np.clip(chance, SMALLEST_CHANCE, 1 - SMALLEST_CHANCE), np.asarray(happened, bool)
        bins = np.clip((special.logit(chance) / LOGIT_LIMIT + 1) * BINS / 2, 0, BINS - 1).astype(np.int64)
        counts = sparse.csr_array((np.ones(len(yes)), (groups, bins + BINS * yes)), shape=(GROUPS, 2 * BINS))
        return cls(counts, Mean.of(-np.log(np.where(yes, chance, 1 - chance)), groups), Mean.of(chance, groups))

    def __add__(self, other: "Chances") -> "Chances":
        return Chances(self.counts + other.counts, self.loss + other.loss, self.predicted + other.predicted)

    def replicated(self, threshold: float | None = None) -> dict[str, Replicated]:
        """With a threshold, also the metrics of calling every chance above it a yes."""
        noes, yeses = np.hsplit(_WEIGHTS @ self.counts, 2)
        no, yes = noes.sum(axis=1), yeses.sum(axis=1)
        metrics = {
            "log_loss": self.loss.replicated(),
            "auc": _ratio((yeses * (noes.cumsum(axis=1) - noes / 2)).sum(axis=1), no * yes),
            "predicted_rate": self.predicted.replicated(),
            "observed_rate": _ratio(yes, no + yes),
        }
        if threshold is not None:
            right, wrong = (counts[:, _centres() > threshold].sum(axis=1) for counts in (yeses, noes))
            metrics["balanced_accuracy"] = (_ratio(right, yes) + 1 - _ratio(wrong, no)) / 2
            metrics |= {"precision": _ratio(right, right + wrong), "recall": _ratio(right, yes)}
        return metrics

    def calibration(self, bands: int = 8) -> pd.DataFrame:
        """For bands of about equal size, the mean chance `x`, and the rate `y` with its 95% interval."""
        noes, yeses = np.split(self.counts.sum(axis=0), 2)
        rows = noes + yeses
        band = ((rows.cumsum() - rows / 2) / max(rows.sum(), 1) * bands).astype(int)
        size, hits, chance = (np.bincount(band, values) for values in (rows, yeses, rows * _centres()))
        size, hits, chance = size[size > 0], hits[size > 0], chance[size > 0]
        lower, upper = stats.beta.ppf([[0.025], [0.975]], hits + 0.5, size - hits + 0.5)
        return pd.DataFrame({"x": chance / size, "y": hits / size, "lower": lower, "upper": upper, "rows": size})

    def roc(self, points: int = 60) -> pd.DataFrame:
        """The rate of false positives `x`, and that of true ones `y`."""
        counts = np.split(self.counts.sum(axis=0), 2)
        x, y = (np.append(0, part[::-1].cumsum()) / max(part.sum(), 1) for part in counts)
        kept = np.unique(np.searchsorted(x + y, np.linspace(0, (x + y)[-1], points)))
        return pd.DataFrame({"x": x[kept], "y": y[kept]})


def with_intervals(metrics: Mapping[str, Replicated]) -> dict[str, Any]:
    """Entries of summary.json: each metric, None where it is undefined, and `intervals` with the 95% ones."""
    known = {name: values[1:] for name, values in metrics.items() if np.isfinite(values[0])}
    intervals = {name: np.nanquantile(values, [0.025, 0.975]).tolist() for name, values in known.items()}
    return {name: float(v[0]) if name in intervals else None for name, v in metrics.items()} | {"intervals": intervals}


def _ratio(above: Floats, below: Floats) -> Floats:
    ratio: Floats = np.divide(above, below, out=np.full(len(above), np.nan), where=below > 0)
    return ratio


def _centres() -> Floats:
    centres: Floats = special.expit(((np.arange(BINS) + 0.5) * 2 / BINS - 1) * LOGIT_LIMIT)
    return centres
