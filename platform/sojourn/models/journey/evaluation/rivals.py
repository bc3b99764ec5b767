"""Benchmarks that know no theory: boosted trees and a random forest on the features of Appendix H.2, and popularity.

Each learner is two models: whether a journey buys, and which product a buyer takes. Both are trained on journeys cut
at the steps where they are scored, and tuned on the training customers.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from sojourn.modelling import boosting
from sojourn.modelling.boosting import Examples
from sojourn.modelling.shards import Shards
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.evaluation.features import features_of, past_of
from sojourn.models.journey.evaluation.scores import STEPS, Guess
from sojourn.models.journey.log import CLICK, PURCHASE, Log
from sojourn.models.journey.prediction.candidates import Candidates, shares_part
from sojourn.models.journey.prediction.horizon import Partial, after_steps
from sojourn.models.journey.samples import Sample
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import hash_uniform

MAX_PRODUCTS = 50_000  # of each shard, whose popularity is counted
TREES, LEAVES, ROWS_PER_TREE = 100, (5, 20, 80), 8000


@dataclass(frozen=True)
class Rivals:
    encoding: Encoding
    boosted: tuple[bytes, bytes]
    forests: tuple[Any, Any]
    popularity: dict[str, int]  # orders, with clicks to break ties
    purchase_rate: float

    @classmethod
    def train(cls, fitted: Shards[Log], encoding: Encoding, sample: Sample) -> Self | None:
        """None if no training journey bought a product that it had seen."""
        incidence, choice, popularity = fitted.total(partial(_lessons, encoding, sample))
        if not choice.labels.any():
            return None
        seed = sample.job.seed
        first, second = (boosting.train(fitted, examples, seed) for examples in (incidence, choice))
        forests = fitted.each(partial(_tuned_forest, seed), [incidence, choice])
        return cls(encoding, (first, second), (forests[0], forests[1]), popularity, float(incidence.labels.mean()))

    def guesses(self, journeys: Partial, seen: Candidates, past: Floats) -> dict[str, Guess]:
        of_journeys, of_products = features_of(self.encoding, journeys, seen, past)
        learners: dict[str, list[Callable[[Floats], Floats]]] = {
            "xgboost": [partial(boosting.predict, boosting.load(trees)) for trees in self.boosted],
            "random_forest": [forest.predict for forest in self.forests],
        }
        guesses = {name: Guess(buys(of_journeys), takes(of_products)) for name, (buys, takes) in learners.items()}
        counts = [self.popularity.get(product, 0) for product in journeys.log.columns["product"][seen.rows]]
        return guesses | {"popular": Guess(np.full(len(of_journeys), self.purchase_rate), np.array(counts, float))}


def _lessons(encoding: Encoding, sample: Sample, log: Log) -> tuple[Examples, Examples, dict[str, int]]:
    popularity = Counter[str]()
    for event, weight in ((PURCHASE, 10_000), (CLICK, 1)):
        for product, count in Counter(log.columns["product"][log.event == event]).items():
            popularity[product] += weight * count
    log = sample.finished(log)
    log = log.only(sample.includes(log))
    past, tickets = (
        past_of(encoding, log, sample.job.journeys.gap),
        hash_uniform(log.names, sample.job.seed, "examples"),
    )
    lessons = []
    for steps in STEPS:
        journeys = after_steps(log, encoding.spec, steps, finished=True)
        seen = Candidates.of(encoding, journeys.log, encoding.browse(journeys.log))
        of_journeys, of_products = features_of(encoding, journeys, seen, past)
        ordered = shares_part(journeys.log, seen.rows, log, np.flatnonzero(log.event == PURCHASE), "product")
        buyers = (np.bincount(seen.journey, ordered) > 0)[seen.journey]
        choice = Examples(of_products[buyers], ordered[buyers], tickets[seen.journey[buyers]])
        lessons.append((Examples(of_journeys, log.has(PURCHASE), tickets), choice))
    return *add_up(lessons), dict(popularity.most_common(MAX_PRODUCTS))


def _tuned_forest(seed: int, examples: Examples) -> Any:
    """A regression forest on 0 and 1 splits as a classifier does, and gives chances directly."""
    from sklearn.ensemble import RandomForestRegressor

    def grown(leaf: int, trees: int, rows: Any) -> Any:
        size = min(ROWS_PER_TREE, int(rows.sum()))
        forest = RandomForestRegressor(
            trees, min_samples_leaf=leaf, max_features=0.3, max_samples=size, random_state=seed
        )
        return forest.fit(examples.features[rows], examples.labels[rows])

    def loss(leaf: int) -> float:
        return float(((grown(leaf, 25, ~trial).predict(examples.features[trial]) - examples.labels[trial]) ** 2).sum())

    trial = examples.folds == 1
    return grown(min(LEAVES, key=loss) if trial.any() else LEAVES[0], TREES, np.ones(len(trial), bool))
