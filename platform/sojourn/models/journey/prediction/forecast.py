"""Who will buy what: update each journey's preferences, guess what it will consider, and integrate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.kernels.journey.quadrature import Decisions, purchase_chances
from sojourn.modelling import boosting
from sojourn.models.journey.encoding import Encoding
from sojourn.models.journey.log import Index, Mask
from sojourn.models.journey.pack import pack
from sojourn.models.journey.prediction import correction
from sojourn.models.journey.prediction.candidates import Candidates
from sojourn.models.journey.prediction.consideration import Consideration
from sojourn.models.journey.prediction.horizon import Partial
from sojourn.models.journey.prediction.memory import Memory
from sojourn.models.journey.prediction.updating import Particles, Prior, own_generator, systematic
from sojourn.models.journey.snapshot import Snapshot
from sojourn.statistics.arrays import Floats

DRAWS = 16  # of β for each journey; each costs a pass of the trees and an integral


class Beliefs(NamedTuple):
    """About each journey's β, which is on the standardised scale."""

    draws: Floats  # (journeys, DRAWS, β)
    weights: Floats  # (journeys, DRAWS)
    mean: Floats  # (journeys, β and η)
    sd: Floats  # (journeys, β), on the user's scale
    context: Floats  # (journeys, contexts + 1) chances; the last is that of a new context


class Outlook(NamedTuple):
    considered: Floats  # (products,) the chance of being considered in the end
    bought: Floats  # (products,)
    other: Floats  # (journeys,) the chance of buying a product that was never clicked
    unseen: Floats  # of buying one that is yet to be seen
    none: Floats

    def with_purchase(self, purchase: Floats, journey: Index) -> "Outlook":
        """The same shares of another chance of buying at all."""
        before = np.bincount(journey, self.bought) + self.other + self.unseen
        ratio = np.divide(purchase, before, out=np.zeros(len(before)), where=before > 0)
        return Outlook(
            self.considered, self.bought * ratio[journey], self.other * ratio, self.unseen * ratio, 1 - before * ratio
        )

    @property
    def purchase(self) -> Floats:
        purchase: Floats = np.clip(1 - self.none, 0, 1)
        return purchase


class Forecast(NamedTuple):
    seen: Candidates
    beliefs: Beliefs
    outlook: Outlook
    uncorrected: Floats  # (journeys,) the chance of buying by the model's structure alone
    features: Floats  # that the correction reads

    @property
    def utility(self) -> Floats:
        """Each product's expected x'β. An ad should show the highest (Appendix J)."""
        slopes = self.beliefs.mean[self.seen.journey, -1 - self.seen.x.shape[1] : -1]
        utility: Floats = (slopes * self.seen.x).sum(axis=1)
        return utility


@dataclass(frozen=True)
class Forecaster:
    snapshot: Snapshot
    consideration: Consideration
    correction_trees: bytes = b""

    @classmethod
    def read(cls, files: dict[str, bytes]) -> Self:
        snapshot = Snapshot.read(files)
        return cls(snapshot, Consideration.read(snapshot.encoding, files), files.get(correction.FILE, b""))

    def files(self) -> dict[str, bytes]:
        return (
            self.snapshot.files()
            | self.consideration.files()
            | ({correction.FILE: self.correction_trees} if self.correction_trees else {})
        )

    @property
    def encoding(self) -> Encoding:
        return self.snapshot.encoding

    @cached_property
    def prior(self) -> Prior:
        return Prior(self.snapshot)

    @cached_property
    def _correction(self) -> Any:
        return boosting.load(self.correction_trees)

    def forecast(self, journeys: Partial, memory: Memory) -> Forecast:
        encoding, log = self.encoding, journeys.log
        browsing = encoding.browse(log)
        seen = Candidates.of(encoding, log, browsing)
        shard = pack(encoding, log, browsing, ~journeys.ended, unfinished=True)
        starts, summaries = seen.offsets, []
        for j, (customer, began) in enumerate(zip(log.names, log.began.tolist(), strict=True)):
            rng, own = own_generator(memory.seed, customer, began), slice(starts[j], starts[j + 1])
            particles = self.prior.update(shard, j, memory.before(customer, began), rng)
            summaries.append(self._summarise(particles, seen.x[own][seen.considered[own]], rng))
        beliefs = Beliefs(*map(np.array, zip(*summaries, strict=True)))
        ended = journeys.ended & ("clicks" not in encoding.withheld)
        outlook = self._structural(ended, seen, beliefs)
        features, uncorrected = correction.features(encoding, shard, seen, ended, outlook.purchase), outlook.purchase
        if self.correction_trees:
            outlook = outlook.with_purchase(boosting.predict(self._correction, features, offset=True), seen.journey)
        return Forecast(seen, beliefs, outlook, uncorrected, features)

    def revised(self, forecast: Forecast, seen: Candidates) -> Outlook:
        """If the products had other attributes from now on. The correction to the log odds stays as it was."""
        outlook = self._structural(np.zeros(len(seen.progress), bool), seen, forecast.beliefs)
        chances = np.clip([outlook.purchase, forecast.outlook.purchase, forecast.uncorrected], 1e-12, 1 - 1e-12)
        return outlook.with_purchase(special.expit(np.array([1, 1, -1]) @ special.logit(chances)), seen.journey)

    def _structural(self, ended: Mask, seen: Candidates, beliefs: Beliefs) -> Outlook:
        encoding, beta = self.encoding, beliefs.draws.astype(float)
        considered = np.repeat(seen.considered[:, None].astype(float), DRAWS, axis=1)
        undecided = np.flatnonzero(~seen.considered & ~ended[seen.journey])
        considered[undecided] = self.consideration.of_products(seen, undecided, beliefs.draws)
        sizes, pool_utility = self.consideration.of_pool(seen, beliefs.draws)
        sizes[ended] = np.arange(sizes.shape[2]) == 0

        purchase, other = (self._intercept(name, beta) for name in ("purchase", "purchase_other"))
        utility = np.einsum("pda,pa->pd", beta[seen.journey, :, len(encoding.intercepts) :], seen.x)
        decisions = Decisions(
            seen.offsets,
            np.ascontiguousarray(utility + purchase[seen.journey]),
            considered,
            other,
            pool_utility + purchase,
            self.consideration.pool_sd,
            sizes,
            beliefs.weights,
        )
        bought, rest = purchase_chances(decisions)
        return Outlook((considered * beliefs.weights[seen.journey]).sum(axis=1), bought, *rest.T)

    def _intercept(self, name: str, beta: Floats) -> Floats:
        """-inf for a kind of purchase that training never saw."""
        position = self.encoding.position(name)
        return beta[..., position].copy() if position >= 0 else np.full(beta.shape[:-1], -np.inf)

    def _summarise(self, particles: Particles, clicked: Floats, rng: Generator) -> tuple[Floats, ...]:
        """One journey's entries of `Beliefs`.

        Few particles hold most of the chance of buying. So the draws are spread evenly along a rough such chance, with
        more of them where it is high and less weight on each.
        """
        beta, weights = particles.coefficients[:-1], particles.weights
        best = (clicked @ beta[len(self.encoding.intercepts) :]).max(axis=0) if len(clicked) else 0.0
        keenness = np.maximum(self._intercept("purchase", beta.T) + best, self._intercept("purchase_other", beta.T))
        order, chance = np.argsort(keenness, kind="stable"), special.ndtr(keenness.astype(float))
        favour = chance + chance @ weights + 1e-12
        kept = order[systematic((weights * favour)[order], DRAWS, rng)]

        mean = particles.coefficients @ weights
        spread = self.encoding.to_user_scale[:-1] @ (particles.coefficients - mean[:, None])
        context = np.bincount(particles.context, weights, self.encoding.spec.contexts + 1)
        return beta[:, kept].T, 1 / favour[kept] / (1 / favour[kept]).sum(), mean, np.sqrt(spread**2 @ weights), context
