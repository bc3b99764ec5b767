"""What the small shop of `test_runs` is too small to pin down."""

import pytest
from tests.bounds import assert_near, assert_recovered, estimate_error, seed, with_truth
from tests.paths.shop import packed_shop, run_chains

from sojourn.modelling.estimates import from_draws
from sojourn.models.paths.estimates.estimates import to_estimates, to_posterior
from sojourn.models.paths.estimates.labels import relabel, state_order
from sojourn.models.paths.simulate.shop import CATEGORIES, LAG
from sojourn.models.paths.simulate.simulate import simulate

VISITORS = 8000
WARMUP = 300


@pytest.mark.slow
def test_switching_and_lags_are_recovered_from_a_large_shop():
    encoding, structure, shard = packed_shop(VISITORS, seed())
    draws = run_chains(structure, shard, chains=1, warmup=WARMUP, draws=400, seed=seed())
    draws = relabel(draws, state_order(encoding, draws["flows"], None))
    dataset = to_posterior(encoding, draws)

    truth = simulate(VISITORS, seed()).truth.query("parameter in ['switch_rate', 'start']")
    ceilings = {"parameter == 'switch_rate'": 0.012, "parameter == 'start'": 0.02}
    assert_recovered(with_truth(to_estimates(dataset), truth), ceilings)

    # Choices show how much of one common category's lead over the other lasts, far better than they show each lag.
    lags = dataset["lag"].sel(category=CATEGORIES[:2], lagged=CATEGORIES[:2]).values
    lasting = from_draws("lasting", lags @ [1, -1] @ [0.5, -0.5], ["1", "2"])
    assert_near(lasting["estimate"], LAG[:, :2, :2] @ [1, -1] @ [0.5, -0.5], estimate_error(lasting), ceiling=0.08)
