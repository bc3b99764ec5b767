"""The particle filter against rejection sampling from the slow model."""

import numpy as np
import pytest
from tests.bounds import assert_near, seed
from tests.paths import reference
from tests.paths.geweke import small_structure
from tests.paths.logs import job_of, log_of, visits_of

from sojourn.engine.in_process import shards_of
from sojourn.kernels.paths.layout import ENTRY, FRESH
from sojourn.models.paths.data.shard import links, to_steps
from sojourn.models.paths.encoding import fix_encoding
from sojourn.models.paths.estimation.particle_filter import ParticleFilter, PreparedDraw
from sojourn.statistics.streams import generator

AHEAD = 14
COUNT = 80_000


@pytest.mark.parametrize("keys", [{}, {"latent_classes": True, "lag": False}])
def test_forecasts_given_an_earlier_visit_and_two_views(keys):
    job = job_of(covariates="depth", demographics="age", prior="weak", **keys)
    log = log_of(a="product cart | product product", b="product").assign(age=[1, 1, 1, 1, 2])
    everyone = visits_of(job, log)
    encoding, _ = fix_encoding(job, shards_of([everyone]), shards_of([everyone]), [])
    encoding = encoding.model_copy(update={"conversion": "cart"})
    visits = everyone.of_customers(everyone.ids == "a")
    structure = small_structure(**keys)
    rng = generator(0)
    params = reference.draw_params(structure, rng)
    params.weights[..., 0] = [[0.5, -0.5], [0.2, 0.9]]
    params.weights[..., 1] = -0.5
    params.weights[..., structure.pages] *= 0.2
    params.weights[..., structure.loading(1)] *= 0.2  # so that visits end within AHEAD views
    params = params._replace(
        rate_shape=np.full(2, 2.0),
        concentration=np.full(3, 2.0),
        shares=(params.shares + structure.reachable) / [[2], [2], [3]],
    )

    steps = to_steps(encoding, visits)
    views = np.array([0, 0, 1, 2, 2, 3, *[3] * AHEAD])
    link = np.array([ENTRY, FRESH, steps.link[1], ENTRY, FRESH, *[links(job.spec)[1]] * (1 + AHEAD)])
    x = encoding.covariate_matrix({"depth": np.array([1.0, 1, 2, 1, 1, *range(2, 3 + AHEAD)])})
    exogenous = reference.Exogenous(link, steps.page[views], steps.landing[views], x, steps.demographics[0])
    exogenous = reference.Exogenous(*(np.broadcast_to(array, (COUNT, *array.shape)) for array in exogenous))
    rng = generator(seed(1))  # the parameters are the same for every seed
    simulated = reference.simulate(
        structure, params, exogenous, reference.draw_customers(structure, params, COUNT, rng), rng, free_from=6
    )
    kept = (simulated.choice[:, [1, 2, 4]] == steps.choice[:3]).all(axis=1)
    future = simulated.choice[kept, 5:]
    future = np.where((future == 2).cumsum(axis=1) > 0, 2, future)
    seen = {
        "state": simulated.states[kept, 5, None] == np.arange(2),
        "next": future[:, :1] == np.arange(3),
        "paths": (future[:, 0] * 3 + future[:, 1])[:, None] == np.arange(6),
        "ahead": future[:, :3, None] == np.arange(2),
        "views_left": (future[..., None] == np.arange(2)).sum(axis=1),
        "conversion": (future == 1).any(axis=1),
    }
    assert kept.sum() > 1000 and (future[:, -1] == 2).mean() > 0.99

    draws = [PreparedDraw.of(encoding, params, seed(key)) for key in range(4)]
    out = ParticleFilter(encoding, visits, np.array([0, 0, 0, 1 + AHEAD])).forecast(draws, 8192, 3)
    found = np.concatenate([getattr(out, name).ravel() for name in seen])
    outcomes = np.column_stack([one.reshape(len(one), -1) for one in seen.values()])
    error = 1.3 * outcomes.std(axis=0) / np.sqrt(len(outcomes))  # the filter has some too
    assert_near(found, outcomes.mean(axis=0), error, bias=1e-3)
