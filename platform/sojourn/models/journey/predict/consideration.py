"""Which products will yet be clicked (Appendix E.1): boosted trees on attributes, preferences and the path so far.

A product is considered once each of its pending parts and then the whole are clicked, so the probabilities
multiply. Products that the journey has not seen form a *pool*, of which some number will be considered.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.modelling import boosting
from sojourn.modelling.boosting import Examples
from sojourn.modelling.shards import Shards
from sojourn.models.journey.data.log import Log
from sojourn.models.journey.data.partial import after_steps
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.fitted import ConsiderationModel
from sojourn.models.journey.predict.candidates import PAGES_SINCE_SHOWN, Candidates, parts_chosen, shares_value
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import generator, hash_uniform

if TYPE_CHECKING:
    from xgboost import Booster

HORIZONS = (0, 1, 2, 3, 5, 8, 13, 21, 34, 55)  # the steps after which training journeys are looked at
PRODUCTS_PER_HORIZON = 8  # expected; the others of a journey would add little but time
MAX_EXAMPLES = 100_000
MAX_SIZES = 10  # 0, 1, 2, 4 ... 256
WHOLE = "whole"  # the names of trees, and so of their files
POOL = "pool"


class ConsiderationData(NamedTuple):
    """The training data of a `ConsiderationModel`. It adds up over shards."""

    examples: dict[str, Examples]  # for each stage, then `WHOLE` and `POOL`
    pool_scatter: Floats  # cross-products of `_pool_terms` and then x'β, over clicked products that were yet unseen


@dataclass(frozen=True)
class Consideration:
    """A `ConsiderationModel`, ready to predict."""

    encoding: Encoding
    model: ConsiderationModel

    @cached_property
    def _boosters(self) -> dict[str, "Booster"]:
        return {name: boosting.load(trees) for name, trees in self.model.trees.items()}

    def of_products(self, seen: Candidates, which: Integers, beta: Floats) -> Floats:
        """The probability that each of these products will yet be considered, of shape (products, draws).

        `beta` has shape (journeys, draws, β).
        """
        trees = self.model.trees
        probability = np.full((len(which), beta.shape[1]), 1.0 if WHOLE in trees else 0.0)
        features = _product_features(self.encoding, seen, which, beta[seen.journey[which]])
        applies = [*seen.pending[:, which], np.ones(len(which), bool)]
        for name, rows in zip([*_stage_names(self.encoding), WHOLE], applies, strict=True):
            if rows.any() and name in trees:
                flat = features[rows].reshape(-1, features.shape[-1])
                probability[rows] *= boosting.predict(self._boosters[name], flat).reshape(-1, beta.shape[1])
        return probability

    def of_pool(self, seen: Candidates, beta: Floats) -> tuple[Floats, Floats]:
        """The probabilities of the pool's sizes, of shape (journeys, draws, sizes), and the mean x'β in the pool."""
        features = _journey_features(seen, np.arange(len(beta)), beta)
        flat = features.reshape(-1, features.shape[-1])
        sizes = boosting.predict(self._boosters[POOL], flat) if POOL in self.model.trees else np.zeros(len(flat))
        sizes = np.column_stack([1 - sizes, sizes]) if sizes.ndim == 1 else sizes / sizes.sum(axis=1, keepdims=True)
        mean_utility = _pool_terms(self.encoding, beta) @ self.model.pool_coefficients
        return sizes.reshape(*beta.shape[:2], -1), mean_utility


def train_consideration(workers: Shards[object], data: ConsiderationData, seed: int) -> ConsiderationModel:
    """Boosted trees for each kind of example that the data have, and a ridge regression for the pool's utility."""
    trees = {}
    for name, all_examples in data.examples.items():
        examples = all_examples.bounded(MAX_EXAMPLES)
        if len(examples.labels):
            trees[name] = boosting.train(workers, examples, seed, classes=max(2, int(examples.labels.max()) + 1))
    scatter = data.pool_scatter
    products = scatter[0, 0]  # the first term is 1
    coefficients = np.linalg.solve(scatter[:-1, :-1] + np.eye(len(scatter) - 1), scatter[:-1, -1])
    variance = (scatter[-1, -1] - coefficients @ scatter[:-1, -1]) / (products + 1)
    return ConsiderationModel(trees, coefficients, float(np.sqrt(1 + variance)))


def consideration_data(encoding: Encoding, seed: int, log: Log, beta: Floats) -> ConsiderationData:
    """Examples from finished journeys at each horizon, with `beta` (journeys, draws, β) given the whole of each."""
    rng = generator(seed, log.journeys)
    hashes = hash_uniform(log.customer_ids, seed, "examples")
    by_horizon = []
    for steps in HORIZONS:
        goes_on = ~after_steps(log, encoding.spec, steps, finished=True).ended
        log = log.only(goes_on)
        beta = beta[goes_on]
        hashes = hashes[goes_on]
        by_horizon.append(_data_at_horizon(encoding, log, steps, beta, hashes, rng))
    return add_up(by_horizon)


def _data_at_horizon(
    encoding: Encoding, log: Log, steps: int, beta: Floats, hashes: Floats, rng: Generator
) -> ConsiderationData:
    """Features of the journeys after so many steps, labelled by what the whole journeys went on to click."""
    past = after_steps(log, encoding.spec, steps, finished=True).log
    whole = encoding.browse(log)
    seen = Candidates.of(encoding, past, encoding.browse(past))

    # Some of the products seen, each under one draw of β.
    chosen = rng.random(len(seen.rows)) * np.diff(seen.offsets)[seen.journey] < PRODUCTS_PER_HORIZON
    which = np.flatnonzero(chosen & ~seen.considered)
    product_beta = beta[seen.journey[which], rng.integers(beta.shape[1], size=len(which))]
    features = _product_features(encoding, seen, which, product_beta[:, None])[:, 0]
    product_hashes = hashes[seen.journey[which]]
    examples = {}
    reachable = np.ones(len(which), bool)  # whether all its earlier parts were chosen
    stages = zip(_stage_names(encoding), encoding.spec.stages.items(), seen.pending[:, which], strict=True)
    for name, (stage, column), pending in stages:
        clicked = shares_value(past, seen.rows[which], log, parts_chosen(log, whole, stage), column)
        at_stage = reachable & pending
        examples[name] = Examples(features[at_stage], clicked[at_stage], product_hashes[at_stage])
        reachable &= clicked | ~pending
    clicked = shares_value(past, seen.rows[which], log, whole.considered, "product")
    examples[WHOLE] = Examples(features[reachable], clicked[reachable], product_hashes[reachable])

    # The pool: how many unseen products each journey went on to click, and their utilities.
    journeys = np.arange(log.journeys)
    unseen = whole.considered[~shares_value(log, whole.considered, past, seen.rows, "product")]
    count = np.bincount(log.journey[unseen], minlength=log.journeys)
    size_class = np.clip(np.round(np.log2(np.maximum(count, 0.5))) + 1, 0, MAX_SIZES - 1).astype(int)
    journey_beta = beta[journeys, rng.integers(beta.shape[1], size=log.journeys)]
    examples[POOL] = Examples(_journey_features(seen, journeys, journey_beta[:, None])[:, 0], size_class, hashes)
    unseen_beta = journey_beta[log.journey[unseen]]
    x = encoding.standardise(encoding.attributes(log, unseen))[:, :-1]
    utility = (x * unseen_beta[:, len(encoding.intercepts) :]).sum(axis=1)
    terms = np.column_stack([_pool_terms(encoding, unseen_beta), utility])
    return ConsiderationData(examples, terms.T @ terms)


def _stage_names(encoding: Encoding) -> list[str]:
    return [f"stage{number + 1}" for number in range(len(encoding.spec.stages))]


def _pool_terms(encoding: Encoding, beta: Floats) -> Floats:
    """(1, β_x, β_x²). Customers click what suits them, so x'β of a clicked product grows with the squares of β too."""
    slopes = beta[..., len(encoding.intercepts) :].astype(float)
    return np.concatenate([np.ones((*slopes.shape[:-1], 1)), slopes, slopes**2], axis=-1)


def _with_fixed_columns(beta: Floats, *fixed: Floats) -> Floats:
    """`beta`, of shape (rows, draws, columns), followed by columns that are the same in every draw."""
    columns = np.column_stack(fixed).astype(np.float32)[:, None]
    return np.concatenate([beta, np.broadcast_to(columns, (*beta.shape[:2], columns.shape[2]))], 2, dtype=np.float32)


def _journey_features(seen: Candidates, journeys: Integers, beta: Floats) -> Floats:
    """The features of these journeys, of shape (journeys, draws, features)."""
    page_type = np.zeros(len(seen.progress))
    on_view = seen.history[:, PAGES_SINCE_SHOWN] == 0
    page_type[seen.journey[on_view]] = seen.page_type[on_view]
    return _with_fixed_columns(beta, seen.progress[journeys], page_type[journeys])


def _product_features(encoding: Encoding, seen: Candidates, which: Integers, beta: Floats) -> Floats:
    """The features of these products, of shape (products, draws, features), given each product's own `beta`."""
    utility = np.einsum("pda,pa->pd", beta[..., len(encoding.intercepts) :], seen.x[which])
    to_click = utility + beta[np.arange(len(which)), :, seen.page_type[which]]
    varying = [_journey_features(seen, seen.journey[which], beta), utility[..., None], to_click[..., None]]
    own = (seen.x, seen.log_rank, seen.page_type, seen.history, seen.pending.sum(axis=0))
    return _with_fixed_columns(np.concatenate(varying, axis=2, dtype=np.float32), *(part[which] for part in own))
