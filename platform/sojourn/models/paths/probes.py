"""What the Hamiltonian move asks of a shard: the log likelihood given the ranks, its slopes and its curvature."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.distributions import Stream, new_stream
from sojourn.kernels.lanes import WIDTH, aligned
from sojourn.kernels.paths.layout import Population
from sojourn.kernels.paths.ranks import to_ranks
from sojourn.kernels.paths.slopes import Slopes, add_slopes
from sojourn.models.paths.coordinates import Coordinates
from sojourn.models.paths.pack import Shard
from sojourn.models.paths.state import Latent, Structure
from sojourn.statistics.arrays import Floats

# The curvature comes from the random slopes of groups of customers, each with about this many slots. A small log is
# passed over several times, to have enough of them for each coordinate.
_GROUP_SLOTS, _CUSTOMERS_PER_COORDINATE, _MAX_PASSES = 24, 40, 16
_MEASURED_SHARDS = 16  # about how many send a curvature, which can take megabytes
_NO_SIGNS = np.empty((0, WIDTH), np.uint32)


class Brief(NamedTuple):
    population: Population
    covariance: Floats
    rescale: Floats
    wants_curvature: bool


class Sums(NamedTuple):
    log_likelihood: float
    by_weights: Floats
    by_gap_roots: Floats
    curvature: Floats | None = None
    measured: int = 0  # the customers behind the curvature


def first_probe(space: Coordinates, shard: Shard, latent: Latent, brief: Brief, rng: Generator) -> Sums:
    """It finds utilities, and leaves ranks."""
    if (brief.rescale != 1).any():  # the Gibbs draw of Σ changed the scale
        latent.utilities[:] *= brief.rescale.astype(np.float32)[latent.states.astype(np.int8)][:, None]
    to_ranks(shard.tiles, brief.population, latent.utilities, latent.states, latent.deviations)
    sums = probe(space.structure, shard, latent, brief.population, rng)
    chance = _MEASURED_SHARDS * len(shard.place) / space.structure.customers
    if brief.wants_curvature and (chance >= 1 or rng.random() < chance):
        return sums._replace(curvature=_curvature(space, shard, latent, brief, rng), measured=len(shard.place))
    return sums


def probe(structure: Structure, shard: Shard, latent: Latent, population: Population, rng: Generator) -> Sums:
    by_lane = _by_lane(structure, shard, latent, population, (0, len(latent.deviations)), _NO_SIGNS)
    return by_lane._replace(by_weights=by_lane.by_weights[0], by_gap_roots=by_lane.by_gap_roots[0])


def _curvature(space: Coordinates, shard: Shard, latent: Latent, brief: Brief, rng: Generator) -> Floats:
    structure, size, signs = space.structure, len(space.places), new_stream(rng)
    edges = np.append(np.unique(shard.tiles.slots[:-1] // _GROUP_SLOTS, return_index=True)[1], len(latent.deviations))
    passes = min(math.ceil(_CUSTOMERS_PER_COORDINATE * size / structure.customers), _MAX_PASSES)
    to_coordinates, samples = space.slopes_at(brief.covariance), [np.zeros((structure.states, 0, size), np.float32)]
    for tiles in list(pairwise(edges)) * passes:
        sums = _by_lane(structure, shard, latent, brief.population, tiles, signs)
        samples.append(to_coordinates(sums.by_weights, sums.by_gap_roots).swapaxes(0, 1).astype(np.float32))
    by_state = np.concatenate(samples, axis=1, dtype=float)
    return np.asarray(by_state.mT @ by_state / passes)


def _by_lane(
    structure: Structure, shard: Shard, latent: Latent, population: Population, tiles: tuple[int, int], signs: Stream
) -> Sums:
    """The slopes' first axis is the lane. With no signs, one stands for all."""
    states, size, flags, count = (
        structure.states,
        structure.categories,
        structure.place_flags,
        WIDTH if len(signs) else 1,
    )
    out = Slopes(
        by_weights=aligned((states, size, structure.columns - len(flags), WIDTH)),
        by_place_effects=np.zeros((count, states * 2 * size, size)),
        by_gap_roots=np.zeros((count, states * (size + 1), size * (size + 1) // 2)),
    )
    log_likelihood = add_slopes(shard.tiles, population, *latent[:3], *tiles, signs, out)
    if not (np.isfinite(out.by_weights).all() and np.isfinite(out.by_gap_roots).all()):  # utilities have exploded
        log_likelihood = -math.inf
        for slopes in out:
            slopes[:] = 0
    others = np.moveaxis(out.by_weights if len(signs) else out.by_weights.sum(-1, float, keepdims=True), -1, 0)
    by_flags = (flags @ out.by_place_effects.reshape(count, states, -1, size)).mT
    by_weights = np.concatenate(
        [others[..., : structure.pages.start], by_flags, others[..., structure.pages.start :]], -1
    )
    return Sums(log_likelihood, by_weights, out.by_gap_roots)
