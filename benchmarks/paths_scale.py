"""How the full model's sweep and memory grow, up to a million visitors. Run: python -m benchmarks.paths_scale

One simulated shard is copied as often as needed. Each copy has its own data and its own latents for four chains, as
on a worker.
"""

import copy
import time

import psutil
from tests.paths.shop import cold_sampler, packed_shop

from sojourn.kernels.lanes import aligned
from sojourn.kernels.paths.layout import FRESH
from sojourn.modelling.sweeps import sweep
from sojourn.statistics.streams import generator

PER_SHARD = 10_000
CHAINS = 4
SETTLED = 5  # sweeps. The next is an ordinary one, which does not refresh the metric


def duplicate(array):
    made = aligned(array.shape)
    made[:] = array
    return made


def main():
    _, structure, shard = packed_shop(PER_SHARD)
    rng = generator(0)
    views = int((shard.tiles.link >= FRESH).sum())
    gibbs = cold_sampler(structure, shard)
    chain = gibbs.start(rng)
    latent = gibbs.start_latent(shard, chain, rng)
    for _ in range(SETTLED):
        chain = sweep(gibbs, [shard], [latent], chain, rng)
    held = []
    before = psutil.Process().memory_info().rss
    costs = []
    for shards in (1, 10, 100):
        while len(held) < shards:
            held.append((copy.deepcopy(shard), [latent._make(map(duplicate, latent)) for _ in range(CHAINS)]))
        sweeps = max(2, 20 // shards)
        began = time.process_time()
        for number in range(sweeps):
            sweep(gibbs, [one for one, _ in held], [own[number % CHAINS] for _, own in held], chain, rng)
        costs.append((time.process_time() - began) / sweeps)
        memory = (psutil.Process().memory_info().rss - before) / 2**30
        growth = f"; {costs[-1] / costs[-2]:.1f} times the sweep before" if len(costs) > 1 else ""
        print(
            f"{shards * PER_SHARD:,} visitors, {shards * views:,} views: {costs[-1]:.3f} s for one chain's sweep, "
            f"{1e9 * costs[-1] / (shards * views):.0f} ns a view; {memory:.2f} GiB for {CHAINS} chains{growth}"
        )


if __name__ == "__main__":
    main()
