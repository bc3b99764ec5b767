"""Who will buy what: update each journey's preferences, predict what it will consider, and integrate (Appendix E)."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.kernels.journey.quadrature import Decisions, purchase_probabilities
from sojourn.modelling import boosting
from sojourn.models.journey.data.partial import PartialJourneys
from sojourn.models.journey.data.shard import pack
from sojourn.models.journey.encoding.encoding import Encoding
from sojourn.models.journey.fitted import Fitted
from sojourn.models.journey.predict.candidates import Candidates
from sojourn.models.journey.predict.consideration import Consideration
from sojourn.models.journey.predict.correction import correction_features
from sojourn.models.journey.predict.history import CustomerHistory
from sojourn.models.journey.predict.particles import JourneyPrior, Particles, journey_generator
from sojourn.models.journey.predict.smc import systematic_resample
from sojourn.statistics.arrays import Flags, Floats, Integers

if TYPE_CHECKING:
    from xgboost import Booster

FORECAST_DRAWS = 16  # of β for each journey; each costs a pass of the trees and an integral


class PreferencePosterior(NamedTuple):
    """The posterior of each journey's β and context. β is on the standardised scale, unless noted."""

    draws: Floats  # (journeys, FORECAST_DRAWS, β)
    weights: Floats  # (journeys, FORECAST_DRAWS)
    mean: Floats  # (journeys, β and η)
    sd: Floats  # (journeys, β), on the user's scale
    context: Floats  # (journeys, contexts + 1) probabilities; the last is that of a new context


class PurchaseProbabilities(NamedTuple):
    """The probabilities of each way in which some journeys can end."""

    considered: Floats  # (products,) the probability of being considered in the end
    bought: Floats  # (products,) of being bought
    other: Floats  # (journeys,) the probability of buying a product that was never clicked
    unseen: Floats  # of buying one that is yet to be seen
    none: Floats  # of buying nothing

    def with_purchase(self, purchase: Floats, journey: Integers) -> "PurchaseProbabilities":
        """The probabilities rescaled so that `purchase` is that of buying at all. `journey` is each product's."""
        before = np.bincount(journey, self.bought) + self.other + self.unseen
        ratio = np.divide(purchase, before, out=np.zeros(len(before)), where=before > 0)
        return PurchaseProbabilities(
            self.considered, self.bought * ratio[journey], self.other * ratio, self.unseen * ratio, 1 - before * ratio
        )

    @property
    def purchase(self) -> Floats:
        """Each journey's probability of any purchase."""
        purchase: Floats = np.clip(1 - self.none, 0, 1)
        return purchase


class Forecast(NamedTuple):
    """The forecast of a batch of journeys."""

    seen: Candidates
    preferences: PreferencePosterior
    probabilities: PurchaseProbabilities
    uncorrected: Floats  # (journeys,) the probability of buying by the model's structure alone
    features: Floats  # that the correction reads

    @property
    def utility(self) -> Floats:
        """Each product's expected x'β. An ad should show the highest (Appendix J)."""
        slopes = self.preferences.mean[self.seen.journey, -1 - self.seen.x.shape[1] : -1]
        utility: Floats = (slopes * self.seen.x).sum(axis=1)
        return utility


@dataclass(frozen=True)
class Forecaster:
    """A `Fitted`, ready to forecast."""

    fitted: Fitted

    @property
    def encoding(self) -> Encoding:
        """The terms and scales of the fit."""
        return self.fitted.encoding

    @cached_property
    def _consideration(self) -> Consideration:
        return Consideration(self.encoding, self.fitted.consideration)

    @cached_property
    def prior(self) -> JourneyPrior:
        """The prior of a new journey's context and preferences."""
        return JourneyPrior(self.fitted.posterior)

    @cached_property
    def _correction(self) -> "Booster":
        return boosting.load(self.fitted.correction_trees)

    def forecast(self, journeys: PartialJourneys, history: CustomerHistory) -> Forecast:
        """The forecast of these journeys, given their customers' earlier ones."""
        encoding = self.encoding
        log = journeys.log
        browsing = encoding.browse(log)
        seen = Candidates.of(encoding, log, browsing)
        shard = pack(encoding, log, browsing, ~journeys.ended, unfinished=True)
        starts = seen.offsets
        by_journey = []
        for j, (customer, began) in enumerate(zip(log.customer_ids, log.began.tolist(), strict=True)):
            rng = journey_generator(history.seed, customer, began)
            particles = self.prior.update(shard, j, history.before(customer, began), rng)
            products = slice(starts[j], starts[j + 1])
            by_journey.append(self._summarise(particles, seen.x[products][seen.considered[products]], rng))
        preferences = PreferencePosterior(*map(np.array, zip(*by_journey, strict=True)))
        ended = journeys.ended & ("clicks" not in encoding.withheld)
        probabilities = self._uncorrected(ended, seen, preferences)
        features = correction_features(encoding, shard, seen, ended, probabilities.purchase)
        uncorrected = probabilities.purchase
        if self.fitted.correction_trees:
            corrected = boosting.predict(self._correction, features, offset=True)
            probabilities = probabilities.with_purchase(corrected, seen.journey)
        return Forecast(seen, preferences, probabilities, uncorrected, features)

    def with_attributes(self, forecast: Forecast, seen: Candidates) -> PurchaseProbabilities:
        """The probabilities if the products had the attributes of `seen` from now on.

        The preferences, and the correction to the log odds, stay as they are in `forecast`.
        """
        changed = self._uncorrected(np.zeros(len(seen.progress), bool), seen, forecast.preferences)
        purchase = np.clip([changed.purchase, forecast.probabilities.purchase, forecast.uncorrected], 1e-12, 1 - 1e-12)
        log_odds = np.array([1, 1, -1]) @ special.logit(purchase)
        return changed.with_purchase(special.expit(log_odds), seen.journey)

    def _uncorrected(self, ended: Flags, seen: Candidates, preferences: PreferencePosterior) -> PurchaseProbabilities:
        """The probabilities by the model's structure alone (Appendix E.2)."""
        encoding = self.encoding
        beta = preferences.draws.astype(float)
        considered = np.repeat(seen.considered[:, None].astype(float), FORECAST_DRAWS, axis=1)
        undecided = np.flatnonzero(~seen.considered & ~ended[seen.journey])
        considered[undecided] = self._consideration.of_products(seen, undecided, preferences.draws)
        sizes, pool_utility = self._consideration.of_pool(seen, preferences.draws)
        sizes[ended] = np.arange(sizes.shape[2]) == 0

        purchase = self._intercept("purchase", beta)
        other = self._intercept("purchase_other", beta)
        utility = np.einsum("pda,pa->pd", beta[seen.journey, :, len(encoding.intercepts) :], seen.x)
        decisions = Decisions(
            offsets=seen.offsets,
            utility=np.ascontiguousarray(utility + purchase[seen.journey]),
            considered=considered,
            other=other,
            pool_utility=pool_utility + purchase,
            pool_sd=self.fitted.consideration.pool_sd,
            pool_sizes=sizes,
            weights=preferences.weights,
        )
        bought, rest = purchase_probabilities(decisions)
        return PurchaseProbabilities((considered * preferences.weights[seen.journey]).sum(axis=1), bought, *rest.T)

    def _intercept(self, name: str, beta: Floats) -> Floats:
        """The named intercept in each β, or -inf for a kind of purchase that the fit never saw."""
        position = self.encoding.position(name)
        return beta[..., position].copy() if position >= 0 else np.full(beta.shape[:-1], -np.inf)

    def _summarise(self, particles: Particles, clicked: Floats, rng: Generator) -> PreferencePosterior:
        """One journey's entries of `PreferencePosterior`, given the attributes of the products that it `clicked`.

        Few particles hold most of the probability of buying. So the draws are an importance sample, stratified by a
        rough such probability, with more of them where it is high and less weight on each.
        """
        beta = particles.coefficients[:-1]
        weights = particles.weights
        best = (clicked @ beta[len(self.encoding.intercepts) :]).max(axis=0) if len(clicked) else 0.0
        best_utility = np.maximum(self._intercept("purchase", beta.T) + best, self._intercept("purchase_other", beta.T))
        order = np.argsort(best_utility, kind="stable")
        probability = special.ndtr(best_utility.astype(float))
        importance = probability + probability @ weights + 1e-12
        kept = order[systematic_resample((weights * importance)[order], FORECAST_DRAWS, rng)]

        mean = particles.coefficients @ weights
        deviations = self.encoding.to_user_scale[:-1] @ (particles.coefficients - mean[:, None])
        context = np.bincount(particles.context, weights, self.encoding.spec.contexts + 1)
        return PreferencePosterior(
            draws=beta[:, kept].T,
            weights=1 / importance[kept] / (1 / importance[kept]).sum(),
            mean=mean,
            sd=np.sqrt(deviations**2 @ weights),
            context=context,
        )
