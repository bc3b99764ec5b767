"""When chains start again, and from where."""

from types import SimpleNamespace

import numpy as np
import pytest
from benchmarks.local import Local
from benchmarks.paths_local import cold_sampler, shop_visits
from benchmarks.stopwatch import Stopwatch

from sojourn.models.paths.chains import Sampling
from sojourn.models.paths.pack import pack
from sojourn.models.paths.state import Structure
from sojourn.schemas.paths import PathsFit
from sojourn.statistics.streams import generator


class Planted(Local):
    """Its chains stay at the cold start, with each one's intercepts shifted. It notes where they were to start."""

    def __init__(self, structure, shard, shifts):
        super().__init__([shard])
        rng, cold = generator(0), cold_sampler(structure, shard)
        start = cold.record(cold.start(rng))
        self.draws = {name: np.tile(value, (len(shifts), 100, *[1] * value.ndim)) for name, value in start.items()}
        self.draws["weights"][..., 0] += np.reshape(shifts, (-1, 1, 1, 1)) + rng.normal(
            0, 0.01, (len(shifts), 100, 1, 1)
        )
        self.starts = []

    def sample(self, name, sampler, schedule):
        self.starts.append(sampler.start(generator(1)).params.weights)
        return SimpleNamespace(draws=self.draws)


@pytest.mark.parametrize(
    ("shifts", "keys", "steps", "restarts"),
    [
        ([2, 0, -2], {}, 1000, True),
        ([2, 0, -2], {}, 10**7, True),
        ([0, 0, 0], {}, 1000, False),
        ([2, 0, -2], {"draws": 100}, 1000, False),
        ([2, 0, -2], {"draws": 100, "restart": True}, 1000, True),
        ([2, 0, -2], {"restart": False}, 1000, False),
    ],
)
def test_chains_that_are_apart_start_again_from_the_best_if_the_job_allows(shifts, keys, steps, restarts):
    encoding, visits = shop_visits(40)
    structure = Structure.of(encoding, 40)
    shards = Planted(structure, pack(encoding, visits), shifts)
    sampling = Sampling(
        encoding, structure, shards, Local([visits]), lambda d: d["weights"][..., 0, 0, :1], Stopwatch()
    )
    assert (sampling.run(PathsFit(chains=3, **keys), steps, None)[1] is not None) == restarts
    assert len(shards.starts) == 1 + restarts
    if restarts:
        np.testing.assert_allclose(shards.starts[1], shards.draws["weights"][1, 0], atol=0.1)
