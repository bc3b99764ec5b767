"""A sampler for the copula's correlations ω, with a flat prior on those that the vectors could have.

A sweep redraws the latent values, then proposes all of a stratum's ω at once, by a noisy Newton step. Its curvature is
fixed beforehand, at a rough estimate. Arrays have the strata on their first axis, and ω is a packed lower triangle.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.kernels.demand.copula import Latent, Vectors, draw_latent, log_density
from sojourn.modelling.sampler import Sampler, Step
from sojourn.statistics.arrays import Floats
from sojourn.statistics.gaussian import unpack

ACCEPTANCE = 0.65
LONGEST_STRIDE = 1.7  # above 1 a step overshoots the mode, which offsets the drag of the latent values


class State(NamedTuple):
    correlation: Floats
    proposal: Floats
    threshold: Floats  # what the log density at the proposal, and of the way back from it, must beat
    stride: Floats
    sweep: int


@dataclass(frozen=True)
class Pilot:
    """What the data say of ω before any sampling."""

    correlation: Floats
    pairs: Floats  # of flights that tell of each ω; one with none is left at 0
    root: Floats  # (strata, ω, ω) R, where RR' is the information in the latent values
    inverse_root: Floats


def pilot(total: Any, strata: int) -> Pilot:
    """`total` sums a function over the shards' `Vectors`."""
    pairs, products, squares, values = total(partial(_moments, strata))
    strength = (squares + 1e-9) / np.maximum(values, 1)
    rough = np.clip(products / (pairs * strength[:, None] ** 2 + 20), -0.8, 0.8)
    while not (possible := np.isfinite(total(partial(_probe, rough / 0.9)))).all():
        rough[~possible] *= 0.8
    information = total(partial(_information, rough)) + 4 * np.eye(rough.shape[1])
    root = np.linalg.cholesky(information)
    return Pilot(rough, pairs, root, np.linalg.inv(root))


def sampler(pilot: Pilot, tuning: int) -> Sampler[Vectors, Latent, State]:
    """The stride adapts for the first `tuning` sweeps."""
    steps = [Step(redraw, partial(propose, pilot)), Step(weigh, partial(decide, pilot, tuning))]
    return Sampler(partial(_start, pilot), start_latent, steps, _record)


def spearman(correlation: Floats) -> Floats:
    rank: Floats = 6 / np.pi * np.arcsin(correlation / 2)
    return rank


def start_latent(vectors: Vectors, state: State, rng: Generator) -> Latent:
    latent = _empty(vectors)._replace(values=np.clip(0, vectors.lower, vectors.upper))
    for _ in range(3):
        draw_latent(vectors, _square(state.correlation), latent, rng)
    return latent


def redraw(vectors: Vectors, latent: Latent, state: State, rng: Generator) -> tuple[Floats, Floats]:
    draw_latent(vectors, _square(state.correlation), latent, rng)
    return density(vectors, latent, state.correlation)


def weigh(vectors: Vectors, latent: Latent, state: State, rng: Generator) -> tuple[Floats, Floats]:
    return density(vectors, latent, state.proposal)


def density(vectors: Vectors, latent: Latent, correlation: Floats) -> tuple[Floats, Floats]:
    """The log density of the latent values, and its gradient."""
    square = _square(correlation)
    value, gradient = np.zeros(len(square)), np.zeros(square.shape)
    log_density(vectors, square, latent, value, gradient)
    return value, gradient[:, *np.tril_indices(square.shape[1])]


def propose(pilot: Pilot, state: State, sums: tuple[Floats, Floats], rng: Generator) -> State:
    value, gradient = sums
    drift, sd = _kernel(pilot, state, gradient)
    noise = rng.standard_normal(gradient.shape) * (pilot.pairs > 0)
    step = np.einsum("sab,sa->sb", pilot.inverse_root, drift + sd * noise)
    return state._replace(proposal=state.correlation + step, threshold=value - (noise**2).sum(axis=1) / 2)


def decide(pilot: Pilot, tuning: int, state: State, sums: tuple[Floats, Floats], rng: Generator) -> State:
    value, gradient = sums
    drift, sd = _kernel(pilot, state, gradient)
    noise = (np.einsum("sab,sa->sb", pilot.root, state.correlation - state.proposal) - drift) / sd
    chance = np.exp(np.minimum(value - (noise**2).sum(axis=1) / 2 - state.threshold, 0))
    accepted, stride = rng.random(len(chance)) < chance, state.stride
    if state.sweep < tuning:
        stride = np.minimum(stride * np.exp(2 * (chance - ACCEPTANCE) / (4 + state.sweep) ** 0.6), LONGEST_STRIDE)
    correlation = np.where(accepted[:, None], state.proposal, state.correlation)
    return State(correlation, correlation, state.threshold, stride, state.sweep + 1)


def _kernel(pilot: Pilot, state: State, gradient: Floats) -> tuple[Floats, Floats]:
    """The mean and spread of a whitened step. It would always be accepted if the density were the pilot's Gaussian."""
    stride = state.stride[:, None]
    return stride * np.einsum("sab,sb->sa", pilot.inverse_root, gradient), np.sqrt(stride * (2 - stride))


def _start(pilot: Pilot, rng: Generator) -> State:
    strata = len(pilot.correlation)
    correlation = pilot.correlation * rng.uniform(0.6, 1.1, (strata, 1))
    return State(correlation, correlation, np.zeros(strata), np.full(strata, 0.5), 0)


def _record(state: State) -> dict[str, Floats]:
    return {"correlation": state.correlation}


def _square(correlation: Floats) -> Floats:
    return np.ascontiguousarray(unpack(correlation))


def _empty(vectors: Vectors) -> Latent:
    patterns, slots = vectors.counts.shape
    return Latent(np.empty(0), np.zeros((patterns, slots, slots)), np.zeros((patterns, slots)))


def _probe(correlation: Floats, vectors: Vectors) -> Floats:
    """Finite for the strata whose vectors could have these correlations."""
    return density(vectors, _empty(vectors), correlation)[0]


def _moments(strata: int, vectors: Vectors) -> tuple[Floats, Floats, Floats, Floats]:
    """Pairs, and their products of e, the latent value expected under independence; then the sum of e², and values.

    For small ω, the mean product is ω times the square of the mean of e².
    """
    sign = np.where(vectors.lower > 0, -1, 1)
    a, b = sign * vectors.lower, sign * vectors.upper
    with np.errstate(all="ignore"):
        mean = sign * (np.exp(-(a**2) / 2) - np.exp(-(b**2) / 2)) / (special.ndtr(b) - special.ndtr(a))
    mean = np.clip(np.nan_to_num(mean) / np.sqrt(2 * np.pi), -4, 4)
    count, slots = len(vectors.offsets) - 1, vectors.counts.shape[1]
    place = np.repeat(np.arange(count), np.diff(vectors.offsets)) * slots + vectors.slot
    stratum, (h, g) = np.repeat(vectors.stratum, np.diff(vectors.patterns)), np.tril_indices(slots)
    crossed, own = np.zeros((2, strata, len(h))), np.zeros((2, strata))
    for number, values in enumerate([np.ones(len(mean)), mean]):
        sums, squares = (np.bincount(place, one, count * slots).reshape(count, slots) for one in (values, values**2))
        for one in np.unique(vectors.stratum):
            mine = stratum == one
            crossed[number, one] = (sums[mine].T @ sums[mine] - np.diag(squares[mine].sum(axis=0)))[h, g]
            own[number, one] = squares[mine].sum()
    return crossed[0], crossed[1], own[1], own[0]


def _information(correlation: Floats, vectors: Vectors) -> Floats:
    """Fisher's, if the latent values were seen. See the kernels for the notation."""
    information, (h, g) = np.zeros((*correlation.shape, correlation.shape[1])), np.tril_indices(vectors.counts.shape[1])
    for stratum, counts, size in zip(vectors.stratum, vectors.counts, np.diff(vectors.patterns), strict=True):
        omega = correlation[stratum]
        loading = np.where(h == g, np.maximum(counts[h] - 1, 0), np.sqrt(counts[h] * counts[g]))
        inverse = np.linalg.inv(np.eye(len(counts)) + unpack(loading * omega))
        weight = loading / (1 + (h == g))
        crossed = inverse[h][:, h] * inverse[g][:, g] + inverse[h][:, g] * inverse[g][:, h]
        information[stratum] += size * (
            np.outer(weight, weight) * crossed + np.diag((h == g) * weight / (1 - omega) ** 2)
        )
    return information
