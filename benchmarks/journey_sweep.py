"""The cost of the journey model's sweep, in numpy normal draws for each latent utility, on one core."""

import time
from dataclasses import replace

import numpy as np
from tests.journey.toy import INTERCEPTS, Rows, random_shard

from sojourn.modelling.sweeps import chain
from sojourn.models.journey.data.tiles import to_tiles
from sojourn.models.journey.encoding.query import QueryVariable
from sojourn.models.journey.estimation.sampler import sampler
from sojourn.models.journey.estimation.start import StartingCounts
from sojourn.models.journey.estimation.state import Moves, Structure

GIBBS = Moves(recentre=False, newton_local=False, newton_global=False)
MARKETS = [QueryVariable(name="market", kind="categorical", levels=list("abcdef"), shares=[1 / 6] * 6)]


def shop(customers, attributes, contexts, kinds=4, sd=0.2, intercepts=(-2.3, 0.2, -1.5), **shape):
    """By default, journeys of 1 to 6 pages of 10 to 15 products, with rare clicks. Also counts the utilities."""
    rng = np.random.default_rng(0)
    size = INTERCEPTS + attributes
    shard = random_shard(rng, customers, attributes, variables=1, **{"rows": (10, 16), "pages": (1, 7)} | shape)
    structure = Structure(size, INTERCEPTS, contexts, sd > 0, MARKETS, 0, np.eye(size), tuning=100)
    context = rng.integers(kinds, size=len(shard.journey_customer))
    shard.query_slot[0] = np.where(rng.random(len(context)) < 0.7, context, rng.integers(6, size=len(context)))
    theta = np.append(intercepts, np.zeros(attributes))[:, None] + rng.normal(0, 0.2, (size, kinds))
    beta = theta[:, context] + rng.normal(0, sd, (size, customers))[:, shard.journey_customer]
    rows = Rows.of(shard)
    rows.choose(shard, np.vstack([beta, np.full(len(context), -0.2)]), rng)
    return structure, shard, len(rows.x)


def sweeps(structure, shard, moves, seed=0):
    """The state after each sweep, for ever."""
    structure = replace(structure, moves=moves)
    tiles = to_tiles(shard)
    return chain(sampler(structure, StartingCounts.of(structure, tiles)), [tiles], np.random.default_rng(seed))


def main():
    structure, shard, utilities = shop(3000, attributes=8, contexts=20)
    rng = np.random.default_rng(0)
    chains = [sweeps(structure, shard, moves) for moves in (GIBBS, Moves())]
    chains.append(rng.standard_normal(utilities) for _ in iter(int, 1))
    seconds = np.zeros((12, 3))
    for turn, number in np.ndindex(seconds.shape):
        began = time.process_time()
        for _ in range(6):
            next(chains[number])
        seconds[turn, number] = time.process_time() - began
    gibbs, whole, _ = np.median(seconds[2:] / seconds[2:, 2:], axis=0)
    print(f"{len(shard.journey_customer):,} journeys, {utilities:,} latent utilities, 20 contexts, 8 attributes")
    print(f"  a normal draw: {np.median(seconds[2:, 2]) / 6 / utilities * 1e9:.1f} ns")
    print(f"  the Gibbs sweep: {gibbs:.1f} normal draws a utility; with its mixing moves: {whole:.1f}")


if __name__ == "__main__":
    main()
