"""What the small shop of `test_runs` is too small to pin down."""

import pytest
from benchmarks.local import Local
from benchmarks.paths_local import cold_sampler, packed_shop
from tests.bounds import assert_near, assert_recovered, estimate_error, seed, with_truth

from sojourn.modelling.estimates import from_draws
from sojourn.modelling.sampler import Schedule
from sojourn.models.paths import posterior
from sojourn.models.paths.shop import CATEGORIES, LAG
from sojourn.models.paths.simulate import simulate

VISITORS, WARMUP = 8000, 300


@pytest.mark.slow
def test_switching_and_lags_are_recovered_from_a_large_shop():
    encoding, structure, shard = packed_shop(VISITORS, seed())
    gibbs = cold_sampler(structure, shard, WARMUP)
    draws = Local([shard], seed()).sample("", gibbs, Schedule(1, WARMUP, 400, 1)).draws
    draws = posterior.relabel(draws, posterior.state_order(encoding, draws["flows"], None))
    dataset = posterior.to_posterior(encoding, draws)

    truth = simulate(VISITORS, seed()).truth.query("parameter in ['switch_rate', 'start']")
    ceilings = {"parameter == 'switch_rate'": 0.012, "parameter == 'start'": 0.02}
    assert_recovered(with_truth(posterior.to_estimates(dataset), truth), ceilings)

    # Choices show how much of one common category's lead over the other lasts, far better than they show each lag.
    lags = dataset["lag"].sel(category=CATEGORIES[:2], lagged=CATEGORIES[:2]).values
    lasting = from_draws("lasting", lags @ [1, -1] @ [0.5, -0.5], ["1", "2"])
    assert_near(lasting["estimate"], LAG[:, :2, :2] @ [1, -1] @ [0.5, -0.5], estimate_error(lasting), ceiling=0.08)
