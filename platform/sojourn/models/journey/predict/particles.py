"""The posterior of one journey's preferences, given a finished fit (Appendix D), as weighted particles."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.kernels.journey.layout import Shard
from sojourn.models.journey.estimation.likelihood import as_float32, journey_log_likelihood
from sojourn.models.journey.estimation.query import (
    QueryParams,
    new_context_density,
    new_context_tail,
    query_log_density,
)
from sojourn.models.journey.fitted import PosteriorDraws
from sojourn.models.journey.predict.smc import systematic_resample, temper
from sojourn.statistics.arrays import Flags, Floats, Integers
from sojourn.statistics.streams import generator

PARTICLES = 1024
MAX_STAGES = 30
NEW_CONTEXT_PARTICLES = 0.03  # the share of particles added for a new context, which would else seldom get one


class NormalEffects(NamedTuple):
    """A normal distribution of one customer's μ."""

    mean: Floats
    root: Floats  # lower triangular


class Particles(NamedTuple):
    """Weighted draws from the posterior of one journey's context and preferences."""

    coefficients: Floats  # (β and η, particles)
    weights: Floats  # they sum to 1
    context: Integers  # from 0; the last is a context never seen before
    effects: Floats  # μ, whitened by the prior of this update
    log_evidence: float  # of the steps and filters, given the query

    def normal_effects(self, before: NormalEffects) -> NormalEffects:
        """The normal with μ's moments, its covariance shrunk towards that of `before` by as much as it is noisy."""
        size = len(before.mean)
        mean = self.effects @ self.weights
        centred = self.effects - mean[:, None]
        noise = min(1.0, (size + 1) * float(self.weights @ self.weights))
        covariance = (1 - noise) * (centred * self.weights) @ centred.T + noise * np.eye(size)
        return NormalEffects(before.mean + before.root @ mean, before.root @ np.linalg.cholesky(covariance))


class _Components(NamedTuple):
    """The components of a `JourneyPrior`, which lie along the last axis: each draw's contexts, and then its new one."""

    log_shares: Floats
    means: Floats  # (β, components) of θ
    sds: Floats  # (β, components) 0 but for a new context
    query: Floats  # (slots, 3, components) see `estimation.query.query_log_density`


@dataclass(frozen=True)
class JourneyPrior:
    """The prior of a new journey: a mixture over the posterior draws, and over each draw's contexts and a new one."""

    posterior: PosteriorDraws

    @cached_property
    def new_customer(self) -> NormalEffects:
        """The distribution of μ for a customer with no past."""
        covariance = self.posterior.draws["covariance"].mean(axis=0)
        has_effects = self.posterior.encoding.spec.customer_effects
        root = np.linalg.cholesky(covariance) if has_effects else np.zeros_like(covariance)
        return NormalEffects(np.zeros(len(root)), root)

    @cached_property
    def _components(self) -> _Components:
        """The mixture's components. Their shares follow the Pitman-Yor process's predictive rule."""
        draws = self.posterior.draws
        variables = self.posterior.encoding.query
        counts = draws["journeys"]
        discount = draws["discount"][:, None]
        new = draws["strength"][:, None] + discount * (counts > 0).sum(axis=1, keepdims=True)
        if counts.shape[1] == 1:  # a model with one context has no new ones
            new[:] = 0
        shares = np.hstack([np.maximum(counts - discount, 0), new])
        means = np.concatenate([draws["theta"], draws["centre"][:, None]], axis=1)
        sds = np.concatenate([np.zeros_like(draws["theta"]), draws["spread"][:, None]], axis=1)
        tables = [
            np.concatenate([query_log_density(variables, one), new_context_density(variables, one)])
            for one in map(QueryParams, draws["omega"].astype(float), draws["query_sd"], draws["query_weight"])
        ]
        return _Components(
            log_shares=np.log(np.maximum(shares.ravel(), 1e-300)),
            means=as_float32(means.reshape(shares.size, -1).T),
            sds=as_float32(sds.reshape(shares.size, -1).T),
            query=np.concatenate(tables).T.copy(),
        )

    def update(self, shard: Shard, j: int, effects: NormalEffects, rng: Generator) -> Particles:
        """Draws from the posterior of journey j, given its query, steps and filters."""
        log_shares, means, sds, _ = self._components
        size = len(means)
        labels = self.posterior.draws["share"].shape[1] + 1
        is_new = np.arange(len(log_shares)) % labels == labels - 1
        target = special.softmax(log_shares + self._query_log_density(shard, j, is_new))
        proposal = target + NEW_CONTEXT_PARTICLES * is_new / is_new.sum() if labels > 2 else target
        component = systematic_resample(proposal, PARTICLES, rng)
        shift = effects.mean.astype(np.float32)[:, None]
        root = effects.root.astype(np.float32)
        rank = np.full((1, PARTICLES), self.posterior.draws["eta"].mean(), np.float32)

        def coefficients(component: Integers, noise: Floats) -> Floats:
            theta = means.take(component, axis=1) + sds.take(component, axis=1) * noise[size:]
            return np.concatenate([theta + shift + root @ noise[:size], rank])

        component, noise, weights, log_evidence = temper(
            lambda component, noise: journey_log_likelihood(shard, j, coefficients(component, noise), self._alpha),
            component,
            rng.standard_normal((2 * size, PARTICLES), np.float32),
            np.log(np.maximum(target[component] / proposal[component], 1e-300)),
            MAX_STAGES if root.any() else 0,
            rng,
        )
        return Particles(coefficients(component, noise), weights, component % labels, noise[:size], log_evidence)

    def _query_log_density(self, shard: Shard, j: int, is_new: Flags) -> Floats:
        table = self._components.query
        total = np.zeros(len(is_new))
        for variable, slot, q in zip(
            self.posterior.encoding.query, shard.query_slot[:, j], shard.query_value[:, j].tolist(), strict=True
        ):
            if slot >= 0:
                total += table[slot, 0] + q * (table[slot, 1] + q * table[slot, 2])
                if variable.kind == "positive":
                    total += is_new * new_context_tail(q)
        return total

    @cached_property
    def _alpha(self) -> Floats:
        filters: Floats = self.posterior.draws["alpha"].mean(axis=0)
        return filters


def journey_generator(seed: int, customer: str, began: int) -> Generator:
    """A journey's own random stream, so that its forecast does not depend on what is scored beside it."""
    return generator(seed, zlib.crc32(customer.encode(errors="replace")), began % 2**63)
