"""How the full model's sweep and memory grow, up to a million visitors. Run: python -m benchmarks.paths_scale

One simulated shard is copied as often as needed. Each copy has its own data and its own latents for four chains, as
on a worker.
"""

import copy
import time

import psutil
from benchmarks.paths_local import packed_shop, start

from sojourn.inference.compute import add_up, generator
from sojourn.kernels.lanes import aligned
from sojourn.kernels.paths.layout import FRESH
from sojourn.models.paths import sampler

PER_SHARD, CHAINS = 10_000, 4


def duplicate(array):
    made = aligned(array.shape)
    made[:] = array
    return made


def main():
    _, structure, shard = packed_shop(PER_SHARD)
    rng, views = generator(0), int((shard.tiles.link >= FRESH).sum())
    params, latent = start(structure, shard, rng)
    held, before, costs = [], psutil.Process().memory_info().rss, []
    for shards in (1, 10, 100):
        while len(held) < shards:
            held.append((copy.deepcopy(shard), [latent._make(map(duplicate, latent)) for _ in range(CHAINS)]))
        sweeps, began = max(2, 20 // shards), time.process_time()
        for sweep in range(sweeps):
            sums = (sampler.local_step(structure, 0, one, own[sweep % CHAINS], params, rng) for one, own in held)
            sampler.global_step(structure, params, add_up(sums), rng)
        costs.append((time.process_time() - began) / sweeps)
        memory = (psutil.Process().memory_info().rss - before) / 2**30
        growth = f"; {costs[-1] / costs[-2]:.1f} times the sweep before" if len(costs) > 1 else ""
        print(
            f"{shards * PER_SHARD:,} visitors, {shards * views:,} views: {costs[-1]:.3f} s for one chain's sweep, "
            f"{1e9 * costs[-1] / (shards * views):.0f} ns a view; {memory:.2f} GiB for {CHAINS} chains{growth}"
        )


if __name__ == "__main__":
    main()
