"""When chains start again, and from where."""

from types import SimpleNamespace

import numpy as np
import pytest
from tests.paths.shop import cold_sampler, shop_visits

from sojourn.engine.in_process import Silent, shards_of
from sojourn.models.paths.data.shard import pack
from sojourn.models.paths.estimation.structure import Structure
from sojourn.models.paths.fit.chains import Sampling
from sojourn.schemas.paths import PathsFit
from sojourn.statistics.streams import generator


class Planted:
    """Shards whose chains stay at the cold start, with each one's intercepts shifted. It notes their starts."""

    def __init__(self, structure, shard, shifts):
        self.total = shards_of([shard]).total
        rng = generator(0)
        cold = cold_sampler(structure, shard)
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
def test_chains_that_disagree_restart_from_the_best_if_the_job_allows(shifts, keys, steps, restarts):
    encoding, visits = shop_visits(40)
    structure = Structure.of(encoding, 40)
    shards = Planted(structure, pack(encoding, visits), shifts)
    sampling = Sampling(
        encoding, structure, shards, shards_of([visits]), lambda d: d["weights"][..., 0, 0, :1], Silent()
    )
    assert (sampling.run(PathsFit(chains=3, **keys), steps, None).abandoned is not None) == restarts
    assert len(shards.starts) == 1 + restarts
    if restarts:
        np.testing.assert_allclose(shards.starts[1], shards.draws["weights"][1, 0], atol=0.1)
