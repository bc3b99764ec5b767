"""The bounds pass right results, and refuse wrong or vague ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from sojourn.modelling.estimates import from_draws
from tests import bounds

EVERY = "parameter == 'effect'"


def posterior(memory, count):
    """Two chains of 200 draws from standard normal posteriors, and a truth that each posterior could have had."""
    rng = np.random.default_rng(bounds.seed())
    draws = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(2, 700, count)), axis=1)[:, 500:]
    return from_draws("effect", draws, [*map(str, range(count))]).assign(truth=rng.normal(size=count))


@pytest.fixture(scope="module")
def both():
    return posterior(0.5, 100)


def test_a_right_posterior_passes(both):
    bounds.assert_recovered(both, {EVERY: 2})
    bounds.assert_calibrated(both, together=1)


def test_the_errors_of_slow_chains_are_not_understated():
    slow = posterior(0.95, 300)
    assert slow["ess"].median() < 20
    bounds.assert_calibrated(slow, together=1)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("truth", 7, "too far"), ("estimate", np.nan, "too far"), ("se", 3, "too vague"), ("se", np.nan, "too vague")],
)
def test_one_wrong_or_vague_estimate_fails(both, column, value, message):
    with pytest.raises(AssertionError, match=message):
        bounds.assert_recovered(both.assign(**{column: both[column].mask(both.index == 9, value)}), {EVERY: 2})


@pytest.mark.parametrize("factor", [0.5, 2])
def test_errors_of_the_wrong_size_fail(both, factor):
    with pytest.raises(AssertionError, match="root mean square"):
        bounds.assert_calibrated(both.assign(se=factor * both["se"]), together=1)


def test_a_wrong_distribution_fails():
    draws = np.random.default_rng(bounds.seed()).normal(size=4000)
    right = stats.kstest(draws, "norm")
    bounds.assert_plausible(right)
    for wrong in (draws + 0.2, draws * np.nan):
        with pytest.raises(AssertionError, match="distribution is wrong"):
            bounds.assert_plausible(right, stats.kstest(wrong, "norm"))


def test_a_missing_estimate_fails(both):
    with pytest.raises(AssertionError, match="nothing to compare"):
        bounds.assert_recovered(both, {"parameter == 'absent'": 2})
    with pytest.raises(AssertionError, match="no estimate"):
        bounds.with_truth(both[1:], pd.DataFrame(both, columns=["parameter", "group", "term"]))
