"""The metrics of one model's probabilities, from sums that add over shards."""

from typing import NamedTuple, Self

import numpy as np

from sojourn.kernels.paths.layout import UNKNOWN
from sojourn.modelling.holdout import MODEL, Metrics
from sojourn.models.paths.data.outcomes import MAX_VIEWS, Outcomes, Probabilities
from sojourn.models.paths.encoding import Encoding
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.metrics import MIN_PROBABILITY, BinaryScores, Groups, Mean

COMMON_PATHS = 10  # two-step paths that the report shows


class ScoreSums(NamedTuple):
    """The sums behind one model's metrics. The dictionaries of conversion are empty if there is no such page."""

    means: dict[str, Mean]  # of the metrics of the next choices, by name
    conversion: dict[int, BinaryScores]  # by the number of views so far
    among_buyers: dict[int, Mean]  # likewise, the probability of conversion given to visits that did convert
    path_counts: Floats  # (paths,) how often each two-step path happened
    path_probabilities: Floats  # (paths,) the sum of the probabilities that it was given then

    @classmethod
    def of(cls, predicted: Probabilities, outcomes: Outcomes, groups: Groups, has_conversion: bool) -> Self:
        """From one shard's views. `groups` are those of the bootstrap."""
        known = outcomes.choice != UNKNOWN
        choice = outcomes.choice[known]
        of_choices = predicted.next[known]

        path_known = outcomes.path != UNKNOWN
        path = outcomes.path[path_known]
        of_exit = predicted.next[:, -1:]
        of_paths = np.hstack([predicted.paths.reshape(len(known), -1), of_exit])[path_known]
        paths = of_paths.shape[1]

        means = {
            "log_loss": Mean.of(log_losses(of_choices, choice), groups[known]),
            "hit_rate": Mean.of(of_choices.argmax(axis=1) == choice, groups[known]),
            "two_step_hit_rate": Mean.of(of_paths.argmax(axis=1) == path, groups[path_known]),
        }
        conversion = {}
        among_buyers = {}
        if has_conversion:
            probability = predicted.conversion.astype(float)
            for views in range(1, MAX_VIEWS + 1):
                rows = outcomes.at_risk & (outcomes.depth == views)
                buyers = rows & outcomes.converts
                conversion[views] = BinaryScores.of(probability[rows], outcomes.converts[rows], groups[rows])
                among_buyers[views] = Mean.of(probability[buyers], groups[buyers])
        path_counts = np.bincount(path, minlength=paths).astype(float)
        path_probabilities = np.bincount(path, of_paths[np.arange(len(path)), path], paths).astype(float)
        return cls(means, conversion, among_buyers, path_counts, path_probabilities)

    def metrics(self) -> Metrics:
        """The metrics of summary.json, each with its bootstrap replicates."""
        metrics = {name: mean.replicated() for name, mean in self.means.items()}
        if self.conversion:
            metrics["auc"] = self._pooled_conversion().replicated()["auc"]
        for views, scores in self.conversion.items():
            metrics |= {f"conversion_{name}_{views}": values for name, values in scores.replicated().items()}
        return metrics

    def metrics_among_buyers(self) -> Metrics:
        """The mean probability of conversion given to visits that did convert, after each number of views."""
        return {f"chance_{views}": mean.replicated() for views, mean in self.among_buyers.items()}

    def calibration(self) -> dict[str, list[float]]:
        """The columns of the calibration table of conversion, over all numbers of views."""
        table = self._pooled_conversion().calibration()
        return {str(name): table[name].tolist() for name in table}

    def _pooled_conversion(self) -> BinaryScores:
        first, *rest = self.conversion.values()
        return sum(rest, first)


def log_losses(probabilities: Floats, choice: Integers) -> Floats:
    """Minus the log probability of each row's choice, from probabilities of shape (rows, choices)."""
    of_choice = probabilities[np.arange(len(choice)), choice].astype(float)
    return np.asarray(-np.log(of_choice.clip(MIN_PROBABILITY)))


def common_paths(encoding: Encoding, sums: dict[str, ScoreSums]) -> list[dict[str, str | float]]:
    """The commonest two-step paths, each with its count and the mean probability that each model gave it."""
    counts = sums[MODEL].path_counts[:-1]  # the last is exit, which is one step
    names = [f"{page} → {then}" for page in encoding.categories for then in encoding.choices]
    rows = []
    for path in np.argsort(-counts, kind="stable")[:COMMON_PATHS]:
        if counts[path]:
            row: dict[str, str | float] = {"path": names[path], "times": float(counts[path])}
            row |= {name: float(own.path_probabilities[path] / counts[path]) for name, own in sums.items()}
            rows.append(row)
    return rows
