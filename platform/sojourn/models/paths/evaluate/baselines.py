"""The baselines: Markov chains of order 0 and 1, and XGBoost."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from sojourn.kernels.paths.layout import UNKNOWN, Singles
from sojourn.modelling import boosting
from sojourn.modelling.boosting import Examples
from sojourn.modelling.shards import Shards
from sojourn.models.paths.data.outcomes import Outcomes, Probabilities
from sojourn.models.paths.data.visits import Visits, running_total
from sojourn.models.paths.encoding import Encoding
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.streams import hash_uniform

_RECENT = 3  # pages that the trees see in order
_MAX_CELLS = 4 * boosting.MAX_ROWS  # rows times choices, since a round grows a tree for each choice


def markov_chains(transitions: Floats) -> dict[str, Floats]:
    """The transition matrices of both chains, of shape (categories, choices), from counts of that shape.

    Each row gains one step's worth of the overall shares, so that no probability is 0.
    """
    smoothed = transitions.sum(axis=0) + 0.5
    overall = smoothed / smoothed.sum()
    first_order = (transitions + overall) / (transitions.sum(axis=1, keepdims=True) + 1)
    return {"markov0": np.tile(overall, (len(transitions), 1)), "markov1": first_order}


def markov_probabilities(chain: Floats, conversion_page: int, page: Integers) -> Probabilities:
    """What a Markov chain predicts at views of these pages. Conversion is a hitting probability."""
    without_converting = chain[:, :-1] * (np.arange(len(chain)) != conversion_page)
    conversion = np.linalg.solve(np.eye(len(chain)) - without_converting, chain[:, conversion_page])
    two_steps = chain[:, :-1, None] * chain
    return Probabilities(chain[page], two_steps[page], conversion[page])


@dataclass(frozen=True)
class _History:
    """All that the model sees at each view, from which the trees' features are made."""

    recent: Integers  # (views, _RECENT) pages, the latest first; -1 before the visit
    in_visit: Integers  # (views, categories) views so far in this visit
    ever: Integers  # (views, categories) views so far in all visits
    x: Singles  # (views, covariates)
    demographics: Floats  # (views, demographics)

    @classmethod
    def of(cls, encoding: Encoding, visits: Visits) -> Self:
        page = encoding.pages(visits)
        depth = visits.columns["depth"]
        is_category = [page == category for category in range(len(encoding.categories))]
        demographics = encoding.demographic_matrix(visits.columns_at(visits.is_first))
        return cls(
            recent=np.column_stack([np.where(depth > back, np.roll(page, back), -1) for back in range(_RECENT)]),
            in_visit=np.column_stack([running_total(flags, visits.is_landing) for flags in is_category]),
            ever=np.column_stack([running_total(flags, visits.is_first) for flags in is_category]),
            x=encoding.covariate_matrix(visits.columns),
            demographics=demographics[visits.is_first.cumsum() - 1],
        )

    def after(self, page: int, x: Singles) -> Self:
        """The history one view later, if that is of this page and has these covariates."""
        recent = np.insert(self.recent[:, :-1], 0, page, axis=1)
        viewed = np.arange(self.ever.shape[1]) == page
        return replace(self, recent=recent, in_visit=self.in_visit + viewed, ever=self.ever + viewed, x=x)

    def features(self) -> Singles:
        """The trees' input, of shape (views, features)."""
        recent = [pages[:, None] == np.arange(self.ever.shape[1]) for pages in self.recent.T]
        totals = [counts.sum(axis=1, keepdims=True) for counts in (self.in_visit, self.ever)]
        parts = [*recent, self.in_visit, self.ever, *totals, self.x[:, 1:], self.demographics]
        return np.hstack(parts, dtype=np.float32)


@dataclass(frozen=True)
class BoostedTrees:
    """XGBoost's models of the next choice and of conversion, in its own format."""

    next: bytes
    conversion: bytes | None  # None if no view was at risk of it

    @classmethod
    def train(cls, encoding: Encoding, training: Shards[Visits], seed: int) -> Self:
        """Train both on these visits."""
        choices = len(encoding.choices)
        of_choices, of_conversion = training.total(partial(_examples, encoding, seed))
        next_choice = boosting.train(training, of_choices.bounded(_MAX_CELLS // choices), seed, choices)
        conversion = boosting.train(training, of_conversion, seed) if len(of_conversion.labels) else None
        return cls(next_choice, conversion)

    def probabilities(self, encoding: Encoding, visits: Visits) -> Probabilities:
        """What the trees predict at each view."""
        history = _History.of(encoding, visits)
        trees = boosting.load(self.next)

        def predict_choice(at: _History) -> Floats:
            predicted = boosting.predict(trees, at.features())
            return np.column_stack([1 - predicted, predicted]) if predicted.ndim == 1 else predicted

        first = predict_choice(history)
        next_x = encoding.covariates_ahead(visits.columns, np.array([1]))[:, 0]
        pages = range(len(encoding.categories))
        second = np.stack([predict_choice(history.after(page, next_x)) for page in pages], axis=1)
        conversion = np.zeros(len(visits))
        if self.conversion:
            conversion = boosting.predict(boosting.load(self.conversion), history.features())
        return Probabilities(first, first[:, :-1, None] * second, conversion)


def _examples(encoding: Encoding, seed: int, visits: Visits) -> tuple[Examples, Examples]:
    """A shard's training rows for the next choice, and for conversion."""
    features = _History.of(encoding, visits).features()
    outcomes = Outcomes.of(encoding, visits)
    hashes = hash_uniform(visits.ids, seed, "boosting")[visits.customer]
    known = outcomes.choice != UNKNOWN
    at_risk = outcomes.at_risk
    of_choices = Examples(features[known], outcomes.choice[known], hashes[known])
    of_conversion = Examples(features[at_risk], outcomes.converts[at_risk].astype(np.int64), hashes[at_risk])
    return of_choices.bounded(), of_conversion.bounded()
