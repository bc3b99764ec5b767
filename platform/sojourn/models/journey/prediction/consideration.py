"""Which products will yet be clicked (Appendix E.1): boosted trees on attributes, preferences and the path so far.

A product is considered once each of its pending parts and then the whole are clicked, so their chances multiply.
Products that the journey has not seen form a *pool*, of which some number will be considered.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from sojourn.modelling import boosting
from sojourn.modelling.boosting import Examples
from sojourn.modelling.shards import Shards
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.log import Index, Log
from sojourn.models.journey.prediction.candidates import Candidates, parts_chosen, shares_part
from sojourn.models.journey.prediction.horizon import after_steps
from sojourn.statistics.arrays import Floats
from sojourn.statistics.mapreduce import add_up
from sojourn.statistics.streams import generator, hash_uniform

HORIZONS = (0, 1, 2, 3, 5, 8, 13, 21, 34, 55)  # the steps after which training journeys are looked at
PRODUCTS_PER_LOOK = 8  # expected; the others of a journey would add little but time
MAX_EXAMPLES = 100_000
MAX_SIZES = 10  # 0, 1, 2, 4 ... 256
WHOLE, POOL = "whole", "pool"
_POOL_FILE = "pool.json"


@dataclass(frozen=True)
class Consideration:
    encoding: Encoding
    trees: dict[str, bytes]  # `WHOLE`, `POOL`, and one for each stage
    pool_line: Floats  # the regression of a pool product's x'β on `_pool_terms`
    pool_sd: float

    @classmethod
    def train(cls, workers: Shards[Any], encoding: Encoding, lessons: dict[str, Any], seed: int) -> Self:
        """From the sum of `lessons_of` over shards."""
        trees = {}
        for name in [*_stage_names(encoding), WHOLE, POOL]:
            if len((examples := lessons[name].bounded(MAX_EXAMPLES)).labels):
                trees[name] = boosting.train(workers, examples, seed, max(2, int(examples.labels.max()) + 1))
        scatter = lessons["pool_scatter"]  # of the terms and then x'β; the first term is 1
        line = np.linalg.solve(scatter[:-1, :-1] + np.eye(len(scatter) - 1), scatter[:-1, -1])
        variance = (scatter[-1, -1] - line @ scatter[:-1, -1]) / (scatter[0, 0] + 1)
        return cls(encoding, trees, line, float(np.sqrt(1 + variance)))

    @classmethod
    def read(cls, encoding: Encoding, files: dict[str, bytes]) -> Self:
        pool = json.loads(files[_POOL_FILE])
        trees = {name: files[f"{name}.ubj"] for name in pool["trees"]}
        return cls(encoding, trees, np.array(pool["line"]), pool["sd"])

    def files(self) -> dict[str, bytes]:
        pool = {"trees": list(self.trees), "line": self.pool_line.tolist(), "sd": self.pool_sd}
        return {f"{name}.ubj": trees for name, trees in self.trees.items()} | {_POOL_FILE: json.dumps(pool).encode()}

    @cached_property
    def _boosters(self) -> dict[str, Any]:
        return {name: boosting.load(trees) for name, trees in self.trees.items()}

    def of_products(self, seen: Candidates, which: Index, beta: Floats) -> Floats:
        """The chance that each of these products will yet be considered, under `beta` (journeys, draws, β)."""
        chance = np.full((len(which), beta.shape[1]), float(WHOLE in self.trees))
        features = _product_features(self.encoding, seen, which, beta[seen.journey[which]])
        applies = [*seen.pending[:, which], np.ones(len(which), bool)]
        for name, rows in zip([*_stage_names(self.encoding), WHOLE], applies, strict=True):
            if rows.any() and name in self.trees:
                flat = features[rows].reshape(-1, features.shape[-1])
                chance[rows] *= boosting.predict(self._boosters[name], flat).reshape(-1, beta.shape[1])
        return chance

    def of_pool(self, seen: Candidates, beta: Floats) -> tuple[Floats, Floats]:
        """The chances of its sizes, of shape (journeys, draws, sizes), and the mean x'β of its products."""
        features = _journey_features(seen, np.arange(len(beta)), beta)
        flat = features.reshape(-1, features.shape[-1])
        sizes = boosting.predict(self._boosters[POOL], flat) if POOL in self.trees else np.zeros(len(flat))
        sizes = np.column_stack([1 - sizes, sizes]) if sizes.ndim == 1 else sizes / sizes.sum(axis=1, keepdims=True)
        return sizes.reshape(*beta.shape[:2], -1), _pool_terms(self.encoding, beta) @ self.pool_line


def lessons_of(encoding: Encoding, seed: int, log: Log, beta: Floats) -> dict[str, Any]:
    """Examples from finished journeys, with `beta` (journeys, draws, β) drawn given the whole of each."""
    return add_up(_lessons_by_horizon(encoding, seed, log, beta))


def _lessons_by_horizon(encoding: Encoding, seed: int, log: Log, beta: Floats) -> Iterator[dict[str, Any]]:
    rng, tickets = generator(seed, log.journeys), hash_uniform(log.names, seed, "examples")
    for steps in HORIZONS:
        going = ~after_steps(log, encoding.spec, steps, finished=True).ended
        log, beta, tickets = log.only(going), beta[going], tickets[going]
        past, whole = after_steps(log, encoding.spec, steps, finished=True).log, encoding.browse(log)
        seen = Candidates.of(encoding, past, encoding.browse(past))

        chosen = rng.random(len(seen.rows)) * np.diff(seen.offsets)[seen.journey] < PRODUCTS_PER_LOOK
        which = np.flatnonzero(chosen & ~seen.considered)
        own = beta[seen.journey[which], rng.integers(beta.shape[1], size=len(which))]
        features, ticket = _product_features(encoding, seen, which, own[:, None])[:, 0], tickets[seen.journey[which]]
        lessons: dict[str, Any] = {}
        possible = np.ones(len(which), bool)
        for name, (stage, column), pending in zip(
            _stage_names(encoding), encoding.spec.stages.items(), seen.pending[:, which], strict=True
        ):
            clicked = shares_part(past, seen.rows[which], log, parts_chosen(log, whole, stage), column)
            lessons[name] = Examples(*(part[possible & pending] for part in (features, clicked, ticket)))
            possible &= clicked | ~pending
        clicked = shares_part(past, seen.rows[which], log, whole.considered, "product")
        lessons[WHOLE] = Examples(features[possible], clicked[possible], ticket[possible])

        unseen = whole.considered[~shares_part(log, whole.considered, past, seen.rows, "product")]
        count = np.bincount(log.journey[unseen], minlength=log.journeys)
        size = np.clip(np.round(np.log2(np.maximum(count, 0.5))) + 1, 0, MAX_SIZES - 1).astype(int)
        one = beta[np.arange(log.journeys), rng.integers(beta.shape[1], size=log.journeys)]
        lessons[POOL] = Examples(_journey_features(seen, np.arange(log.journeys), one[:, None])[:, 0], size, tickets)
        own, x = one[log.journey[unseen]], encoding.standardise(encoding.attributes(log, unseen))[:, :-1]
        terms = np.column_stack([_pool_terms(encoding, own), (x * own[:, len(encoding.intercepts) :]).sum(axis=1)])
        yield lessons | {"pool_scatter": terms.T @ terms}


def _stage_names(encoding: Encoding) -> list[str]:
    return [f"stage{number + 1}" for number in range(len(encoding.spec.stages))]


def _pool_terms(encoding: Encoding, beta: Floats) -> Floats:
    """Customers click what suits them, so x'β of a clicked product grows with the squares of β too."""
    slopes = beta[..., len(encoding.intercepts) :].astype(float)
    return np.concatenate([np.ones((*slopes.shape[:-1], 1)), slopes, slopes**2], axis=-1)


def _beside(beta: Floats, *fixed: Floats) -> Floats:
    columns = np.column_stack(fixed).astype(np.float32)[:, None]
    return np.concatenate([beta, np.broadcast_to(columns, (*beta.shape[:2], columns.shape[2]))], 2, dtype=np.float32)


def _journey_features(seen: Candidates, journeys: Index, beta: Floats) -> Floats:
    page_type = np.zeros(len(seen.progress))
    on_view = seen.history[:, 2] == 0
    page_type[seen.journey[on_view]] = seen.page_type[on_view]
    return _beside(beta, seen.progress[journeys], page_type[journeys])


def _product_features(encoding: Encoding, seen: Candidates, which: Index, beta: Floats) -> Floats:
    """Shape (products, draws, features), from each product's own `beta`."""
    utility = np.einsum("pda,pa->pd", beta[..., len(encoding.intercepts) :], seen.x[which])
    to_click = utility + beta[np.arange(len(which)), :, seen.page_type[which]]
    varying = [_journey_features(seen, seen.journey[which], beta), utility[..., None], to_click[..., None]]
    own = (seen.x, seen.log_rank, seen.page_type, seen.history, seen.pending.sum(axis=0))
    return _beside(np.concatenate(varying, axis=2, dtype=np.float32), *(part[which] for part in own))
