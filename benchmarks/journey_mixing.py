"""What each mixing move of the journey sampler gives, in effective draws a second. Each variant gets the same time."""

import sys
import time

import numpy as np
from benchmarks.journey_sweep import GIBBS, shop, sweeps

from sojourn.models.journey.estimation.state import Moves
from sojourn.statistics.diagnostics import diagnose

VARIANTS = {
    "all moves": Moves(),
    "no recentring": Moves(recentre=False),
    "no Newton move of customers": Moves(newton_local=False),
    "no Newton move of the globals": Moves(newton_global=False),
    "Gibbs alone": GIBBS,
}


def main(seconds=120):
    structure, shard, _ = shop(1000, attributes=4, contexts=10)
    print("Effective draws a second, the least and the median: of rank and mean preferences; of customer sds")
    for name, moves in VARIANTS.items():
        chain = sweeps(structure, shard, moves)
        draws = []
        for _ in range(2 * structure.tuning):
            next(chain)
        end = time.process_time() + seconds
        while time.process_time() < end:
            params = next(chain)
            population = params.population
            sds = np.linalg.norm(population.root, axis=1)
            draws.append([population.rank, *params.mixture.shares @ population.preferences, *sds])
        means, sds = np.split(diagnose(np.array([draws]))[1] / seconds, [structure.size + 1])
        print(
            f"  {name:<30} {means.min():5.1f} {np.median(means):5.1f};  {sds.min():5.2f} {np.median(sds):5.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
