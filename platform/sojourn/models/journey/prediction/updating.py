"""What one journey says about its own preferences, given a finished fit (Appendix D), by sequential Monte Carlo."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.kernels.journey.layout import UNKNOWN, Shard, Singles
from sojourn.kernels.journey.particles import log_likelihoods
from sojourn.models.journey import query
from sojourn.models.journey.filters import OF_CONTROLS, SLOPES
from sojourn.models.journey.log import Index
from sojourn.models.journey.snapshot import Snapshot
from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import generator

PARTICLES = 1024
MIN_EFFECTIVE = 0.15  # the share of effective particles below which they are resampled and moved
MAX_STAGES = 30
NEW_CONTEXT_PARTICLES = 0.03  # at least; its prior chance alone would seldom give it one


class Effects(NamedTuple):
    """A normal belief about one customer's μ."""

    mean: Floats
    root: Floats  # lower triangular


class Particles(NamedTuple):
    coefficients: Singles  # (β and η, particles)
    weights: Floats  # they sum to 1
    context: Index  # from 0; the last is a context never seen before
    effects: Singles  # μ, whitened by the belief that went in
    log_evidence: float  # of the steps and filters, given the query

    def belief(self, before: Effects) -> Effects:
        """The normal with μ's moments, shrunk towards `before` by as much as they are noisy."""
        size = len(before.mean)
        mean = self.effects @ self.weights
        centred = self.effects - mean[:, None]
        noise = min(1.0, (size + 1) * float(self.weights @ self.weights))
        covariance = (1 - noise) * (centred * self.weights) @ centred.T + noise * np.eye(size)
        return Effects(before.mean + before.root @ mean, before.root @ np.linalg.cholesky(covariance))


@dataclass(frozen=True)
class Prior:
    """A new journey's context is one of each draw's contexts, or a new one: a mixture with `draws × (C + 1)` parts."""

    snapshot: Snapshot

    @cached_property
    def stranger(self) -> Effects:
        """A customer with no past."""
        covariance = self.snapshot.draws["covariance"].mean(axis=0)
        root = np.linalg.cholesky(covariance) * self.snapshot.encoding.spec.customer_effects
        return Effects(np.zeros(len(root)), root)

    @cached_property
    def _parts(self) -> tuple[Floats, Singles, Singles, Floats]:
        """Log shares, mean θ, its sd, and the query's density."""
        draws, variables = self.snapshot.draws, self.snapshot.encoding.query
        counts, discount = draws["journeys"], draws["discount"][:, None]
        new = (draws["strength"][:, None] + discount * (counts > 0).sum(axis=1, keepdims=True)) * (counts.shape[1] > 1)
        shares = np.hstack([np.maximum(counts - discount, 0), new])
        means = np.concatenate([draws["theta"], draws["centre"][:, None]], axis=1)
        sds = np.concatenate([np.zeros_like(draws["theta"]), draws["spread"][:, None]], axis=1)
        tables = [
            np.concatenate([query.log_density(variables, one), query.new_context_density(variables, one)])
            for one in map(query.Query, draws["omega"].astype(float), draws["query_sd"], draws["query_weight"])
        ]
        means, sds = (np.ascontiguousarray(part.reshape(shares.size, -1).T, np.float32) for part in (means, sds))
        return np.log(np.maximum(shares.ravel(), 1e-300)), means, sds, np.concatenate(tables).T.copy()

    def update(self, shard: Shard, j: int, effects: Effects, rng: Generator) -> Particles:
        """Draws from the posterior of journey j, given its query, steps and filters."""
        log_shares, means, sds, _ = self._parts
        size, labels = len(means), self.snapshot.draws["share"].shape[1] + 1
        is_new = np.arange(len(log_shares)) % labels == labels - 1
        wanted = special.softmax(log_shares + self._query_log_density(shard, j, is_new))
        offered = wanted + NEW_CONTEXT_PARTICLES * is_new / is_new.sum() * (labels > 2)
        part = systematic(offered, PARTICLES, rng)
        shift, root = effects.mean.astype(np.float32)[:, None], effects.root.astype(np.float32)
        rank = np.full((1, PARTICLES), self.snapshot.draws["eta"].mean(), np.float32)

        def coefficients(part: Index, noise: Singles) -> Singles:
            own = means.take(part, axis=1) + sds.take(part, axis=1) * noise[size:]
            return np.concatenate([own + shift + root @ noise[:size], rank])

        part, noise, weights, log_evidence = _temper(
            lambda part, noise: self._log_likelihood(shard, j, coefficients(part, noise)),
            part,
            rng.standard_normal((2 * size, PARTICLES), np.float32),
            np.log(np.maximum(wanted[part] / offered[part], 1e-300)),
            MAX_STAGES if root.any() else 0,
            rng,
        )
        return Particles(coefficients(part, noise), weights, part % labels, noise[:size], log_evidence)

    def _query_log_density(self, shard: Shard, j: int, is_new: Floats) -> Floats:
        table, total = self._parts[3], np.zeros(len(is_new))
        for variable, slot, q in zip(
            self.snapshot.encoding.query, shard.query_slot[:, j], shard.query_value[:, j].tolist(), strict=True
        ):
            if slot >= 0:
                total += table[slot, 0] + q * (table[slot, 1] + q * table[slot, 2])
                total += is_new * query.new_context_tail(q) if variable.kind == "positive" else 0
        return total

    @cached_property
    def _filters(self) -> Floats:
        filters: Floats = self.snapshot.draws["alpha"].mean(axis=0)
        return filters

    def _log_likelihood(self, shard: Shard, j: int, coefficients: Singles) -> Floats:
        total = log_likelihoods(shard, j, coefficients).astype(float)
        for level in np.flatnonzero(shard.filtered[:, j] != UNKNOWN):
            alpha = self._filters[level]
            mean = alpha[0] + alpha[OF_CONTROLS] @ shard.controls[level, :, j]
            mean = mean + alpha[SLOPES] @ coefficients[-len(shard.x) : -1]
            total += special.log_ndtr(mean if shard.filtered[level, j] else -mean)
        return total


def own_generator(seed: int, customer: str, began: int) -> Generator:
    """A journey's forecast depends on that journey alone, whatever is scored beside it."""
    return generator(seed, zlib.crc32(customer.encode(errors="replace")), began % 2**63)


def systematic(weights: Floats, count: int, rng: Generator) -> Index:
    """Positions drawn at evenly spaced quantiles of weights that need not sum to 1."""
    cumulative = np.cumsum(weights)
    places = (np.arange(count) + rng.random()) * (cumulative[-1] / count)
    positions: Index = np.minimum(np.searchsorted(cumulative, places), len(weights) - 1)
    return positions


def _normalised(log_weights: Floats) -> Floats:
    weights: Floats = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    return weights


def _log_mean(logs: Floats, log_weights: Floats) -> float:
    return float(logs.max() + np.log(np.exp(logs - logs.max()) @ _normalised(log_weights) + 1e-300))


def _temper(
    log_likelihood: Callable[[Index, Singles], Floats],
    part: Index,
    noise: Singles,
    log_weights: Floats,
    stages: int,
    rng: Generator,
) -> tuple[Index, Singles, Floats, float]:
    """Bring the likelihood in by stages, each as large as the particles can bear. Most journeys need only one."""
    values, left, stride, log_evidence = log_likelihood(part, noise), 1.0, 0.7, 0.0
    for _ in range(stages):
        rise = left
        while rise > 1e-4 and 1 / ((weights := _normalised(log_weights + rise * values)) @ weights) < (
            MIN_EFFECTIVE * len(part)
        ):
            rise *= 0.7
        if rise == left:
            break
        log_evidence += _log_mean(rise * values, log_weights)
        kept = systematic(_normalised(log_weights + rise * values), len(part), rng)
        part, noise, values, log_weights, left = part[kept], noise[:, kept], values[kept], 0 * log_weights, left - rise
        for _ in range(3):  # Crank-Nicolson moves, which leave the normal prior as it is
            proposed = (1 - stride**2) ** 0.5 * noise + stride * rng.standard_normal(noise.shape, np.float32)
            new_values = log_likelihood(part, proposed)
            accepted = rng.standard_exponential(len(part)) > (1 - left) * (values - new_values)
            noise, values = np.where(accepted, proposed, noise), np.where(accepted, new_values, values)
            stride = min(1.0, stride * float(np.exp(2 * (accepted.mean() - 0.35))))
    return part, noise, _normalised(log_weights + left * values), log_evidence + _log_mean(left * values, log_weights)
