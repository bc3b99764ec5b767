"""A sampler's sweeps one at a time on one random stream, for tests of its conditionals and for timing them."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from numpy.random import Generator

from sojourn.modelling.sampler import Sampler
from sojourn.statistics.mapreduce import add_up

ShardT = TypeVar("ShardT")
LatentT = TypeVar("LatentT")
ParamsT = TypeVar("ParamsT")


def sweep(
    sampler: Sampler[ShardT, LatentT, ParamsT],
    shards: Sequence[ShardT],
    latents: Sequence[LatentT],
    params: ParamsT,
    rng: Generator,
) -> ParamsT:
    """The global parameters after one sweep. Each shard's latent variables change in place."""
    for step in sampler.steps:
        broadcast = step.broadcast(params)
        sums = add_up(step.local(shard, latent, broadcast, rng) for shard, latent in zip(shards, latents, strict=True))
        params = step.transition(params, sums, rng).params
    return params


def chain(sampler: Sampler[ShardT, LatentT, ParamsT], shards: Sequence[ShardT], rng: Generator) -> Iterator[ParamsT]:
    """The global parameters after each sweep from the sampler's own start, for ever."""
    params = sampler.start(rng)
    latents = [sampler.start_latent(shard, params, rng) for shard in shards]
    while True:
        params = sweep(sampler, shards, latents, params, rng)
        yield params
