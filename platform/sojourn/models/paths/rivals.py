"""The benchmarks: Markov chains of order 0 and 1, and XGBoost."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from sojourn.kernels.paths.layout import UNKNOWN, Index, Singles
from sojourn.modelling import boosting
from sojourn.modelling.shards import Shards
from sojourn.models.paths.encoding import Encoding, first_views
from sojourn.models.paths.forecasting import covariates_ahead
from sojourn.models.paths.outcomes import Outcomes, Said
from sojourn.models.paths.visits import Visits, running_total
from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import hash_uniform

_RECENT = 3  # pages that the trees see in order
_MAX_CELLS = 4 * boosting.MAX_ROWS  # rows times choices, since a round grows a tree for each choice


def markov_chains(transitions: Floats) -> dict[str, Floats]:
    """Chances by page and choice. Each row gains one step's worth of the overall shares, so that none is 0."""
    overall = (transitions.sum(axis=0) + 0.5) / (transitions.sum(axis=0) + 0.5).sum()
    first_order = (transitions + overall) / (transitions.sum(axis=1, keepdims=True) + 1)
    return {"markov0": np.tile(overall, (len(transitions), 1)), "markov1": first_order}


def markov_says(chain: Floats, target: int, page: Index) -> Said:
    onward = chain[:, :-1] * (np.arange(len(chain)) != target)
    conversion = np.linalg.solve(np.eye(len(chain)) - onward, chain[:, target])
    return Said(chain[page], (chain[:, :-1, None] * chain)[page], conversion[page])


@dataclass(frozen=True)
class _History:
    """All that the model sees at each view, as features."""

    recent: Index  # (views, _RECENT) pages, the latest first; -1 before the visit
    seen: Index  # (views, 2, categories) views so far, in this visit and ever
    x: Singles
    demographics: Floats

    @classmethod
    def of(cls, encoding: Encoding, visits: Visits) -> Self:
        page, depth = encoding.pages(visits), visits.columns["depth"]
        recent = np.column_stack([np.where(depth > back, np.roll(page, back), -1) for back in range(_RECENT)])
        starts, categories = (visits.is_landing, visits.is_first), range(len(encoding.categories))
        seen = np.array([[running_total(page == c, start) for c in categories] for start in starts]).transpose(2, 0, 1)
        demographics = encoding.demographics.matrix(first_views(visits))[visits.is_first.cumsum() - 1]
        return cls(recent, seen, encoding.x(visits.columns), demographics)

    def after(self, page: int, x: Singles) -> Self:
        recent = np.insert(self.recent[:, :-1], 0, page, axis=1)
        return replace(self, recent=recent, seen=self.seen + (np.arange(self.seen.shape[2]) == page), x=x)

    def features(self) -> Singles:
        flags = [pages[:, None] == np.arange(self.seen.shape[2]) for pages in self.recent.T]
        parts = [*flags, self.seen[:, 0], self.seen[:, 1], self.seen.sum(axis=2), self.x[:, 1:], self.demographics]
        return np.hstack(parts, dtype=np.float32)


@dataclass(frozen=True)
class Trees:
    next: bytes
    conversion: bytes | None

    @classmethod
    def train(cls, encoding: Encoding, fitted: Shards[Visits], seed: int) -> Self:
        choices = len(encoding.choices)
        steps, early = fitted.total(partial(_examples, encoding, seed))
        following = boosting.train(fitted, steps.bounded(_MAX_CELLS // choices), seed, choices)
        return cls(following, boosting.train(fitted, early, seed) if len(early.labels) else None)

    def say(self, encoding: Encoding, visits: Visits) -> Said:
        history, trees = _History.of(encoding, visits), boosting.load(self.next)

        def choose(at: _History) -> Floats:
            chances = boosting.predict(trees, at.features())
            return np.column_stack([1 - chances, chances]) if chances.ndim == 1 else chances

        x = covariates_ahead(encoding, visits, np.ones(len(visits), bool), np.array([1]))[:, 0]
        then = np.stack([choose(history.after(page, x)) for page in range(len(encoding.categories))], axis=1)
        following, conversion = choose(history), np.zeros(len(visits))
        if self.conversion:
            conversion = boosting.predict(boosting.load(self.conversion), history.features())
        return Said(following, following[:, :-1, None] * then, conversion)


def _examples(encoding: Encoding, seed: int, visits: Visits) -> tuple[boosting.Examples, ...]:
    features, outcomes = _History.of(encoding, visits).features(), Outcomes.of(encoding, visits)
    tickets = hash_uniform(visits.ids, seed, "boosting")[visits.owner]
    tasks = [(outcomes.choice, outcomes.choice != UNKNOWN), (outcomes.converts.astype(np.int64), outcomes.undecided)]
    return tuple(boosting.Examples(features[rows], labels[rows], tickets[rows]).bounded() for labels, rows in tasks)
