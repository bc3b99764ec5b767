"""The baselines: boosted trees and a random forest on the features of Appendix H.2, and popularity.

Each learner is two models: whether a journey buys, and which product a buyer takes. Both are trained on journeys cut
at the steps where they are scored, and tuned on the training customers.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from sojourn.modelling import boosting
from sojourn.modelling.boosting import Examples
from sojourn.modelling.shards import Shards
from sojourn.models.journey.data.log import CLICK, PURCHASE, Log
from sojourn.models.journey.data.partial import PartialJourneys, after_steps
from sojourn.models.journey.data.subsample import Subsample
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.evaluate.features import baseline_features, past_features
from sojourn.models.journey.evaluate.metrics import STEPS, Prediction
from sojourn.models.journey.predict.candidates import Candidates, shares_value
from sojourn.statistics.arrays import Flags, Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import hash_uniform

if TYPE_CHECKING:
    from sklearn.ensemble import RandomForestRegressor

MAX_PRODUCTS = 50_000  # of each shard, whose popularity is counted
FOREST_TREES = 100
LEAF_SIZES = (5, 20, 80)
ROWS_PER_TREE = 8000


@dataclass(frozen=True)
class Baselines:
    """The trained baselines."""

    encoding: Encoding
    boosted: tuple[bytes, bytes]  # whether a journey buys, and which product
    forests: tuple["RandomForestRegressor", "RandomForestRegressor"]
    popularity: dict[str, int]  # orders, with clicks to break ties
    purchase_rate: float

    @classmethod
    def train(cls, fitted: Shards[Log], encoding: Encoding, sample: Subsample) -> Self | None:
        """Train the baselines on the fitted journeys; None if none of those bought a product that it had seen."""
        incidence, choice, popularity = fitted.total(partial(_training_data, encoding, sample))
        if not choice.labels.any():
            return None
        seed = sample.job.seed
        first, second = (boosting.train(fitted, examples, seed) for examples in (incidence, choice))
        forests = fitted.each(partial(_tuned_forest, seed), [incidence, choice])
        return cls(encoding, (first, second), (forests[0], forests[1]), popularity, float(incidence.labels.mean()))

    def predictions(self, journeys: PartialJourneys, seen: Candidates, past: Floats) -> dict[str, Prediction]:
        """Each baseline's prediction for these journeys, by its name in the summary."""
        of_journeys, of_products = baseline_features(self.encoding, journeys, seen, past)
        learners: dict[str, list[Callable[[Floats], Floats]]] = {
            "xgboost": [partial(boosting.predict, boosting.load(trees)) for trees in self.boosted],
            "random_forest": [forest.predict for forest in self.forests],
        }
        predictions = {
            name: Prediction(buys(of_journeys), takes(of_products)) for name, (buys, takes) in learners.items()
        }
        counts = [self.popularity.get(product, 0) for product in journeys.log.columns["product"][seen.rows]]
        return predictions | {
            "popular": Prediction(np.full(len(of_journeys), self.purchase_rate), np.array(counts, float))
        }


def _training_data(encoding: Encoding, sample: Subsample, log: Log) -> tuple[Examples, Examples, dict[str, int]]:
    """One shard's examples of whether a journey buys and of which product, and its products' popularity."""
    popularity = Counter[str]()
    for event, weight in ((PURCHASE, 10_000), (CLICK, 1)):
        for product, count in Counter(log.columns["product"][log.event == event]).items():
            popularity[product] += weight * count
    log = sample.finished(log)
    log = log.only(sample.includes(log))
    past = past_features(encoding, log, sample.job.journeys.gap)
    hashes = hash_uniform(log.customer_ids, sample.job.seed, "examples")
    by_step = []
    for steps in STEPS:
        journeys = after_steps(log, encoding.spec, steps, finished=True)
        seen = Candidates.of(encoding, journeys.log, encoding.browse(journeys.log))
        of_journeys, of_products = baseline_features(encoding, journeys, seen, past)
        ordered = shares_value(journeys.log, seen.rows, log, np.flatnonzero(log.event == PURCHASE), "product")
        buyers = (np.bincount(seen.journey, ordered) > 0)[seen.journey]
        choice = Examples(of_products[buyers], ordered[buyers], hashes[seen.journey[buyers]])
        by_step.append((Examples(of_journeys, log.has(PURCHASE), hashes), choice))
    return *add_up(by_step), dict(popularity.most_common(MAX_PRODUCTS))


def _tuned_forest(seed: int, examples: Examples) -> "RandomForestRegressor":
    """A regression forest on 0 and 1 splits as a classifier does, and gives probabilities directly."""
    from sklearn.ensemble import RandomForestRegressor

    def fit_forest(leaf: int, trees: int, rows: Flags) -> RandomForestRegressor:
        size = min(ROWS_PER_TREE, int(rows.sum()))
        forest = RandomForestRegressor(
            trees, min_samples_leaf=leaf, max_features=0.3, max_samples=size, random_state=seed
        )
        return forest.fit(examples.features[rows], examples.labels[rows])

    def loss(leaf: int) -> float:
        predicted = fit_forest(leaf, 25, ~is_validation).predict(examples.features[is_validation])
        return float(((predicted - examples.labels[is_validation]) ** 2).sum())

    is_validation = examples.folds == 1
    leaf = min(LEAF_SIZES, key=loss) if is_validation.any() else LEAF_SIZES[0]
    return fit_forest(leaf, FOREST_TREES, np.ones(len(is_validation), bool))
