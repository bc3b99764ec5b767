import numpy as np
import pytest
from scipy import special
from sklearn import metrics
from tests.bounds import assert_near, score_error, seed

from sojourn.modelling.holdout import is_held_out, with_intervals
from sojourn.statistics.metrics import GROUPS, REPLICATES, BinaryScores, Mean, groups_of


def test_metrics_from_sums_equal_those_from_rows():
    rng = np.random.default_rng(seed())
    chance = special.expit(rng.normal(-1, 1.5, 20000))
    bought, groups = rng.random(20000) < chance, groups_of(np.arange(20000))
    halves = [BinaryScores.of(chance[part], bought[part], groups[part]) for part in (slice(7000), slice(7000, None))]
    found = with_intervals((halves[0] + halves[1]).replicated(threshold=0.5))
    assert found["log_loss"] == pytest.approx(metrics.log_loss(bought, chance))
    assert found["auc"] == pytest.approx(metrics.roc_auc_score(bought, chance), abs=1e-4)
    for name in ("balanced_accuracy", "precision", "recall"):
        assert found[name] == pytest.approx(getattr(metrics, f"{name}_score")(bought, chance > 0.5))
    bands = (halves[0] + halves[1]).calibration()
    assert_near(bands["y"], bands["x"], np.sqrt(bands["x"] * (1 - bands["x"]) / bands["rows"]))


def test_intervals_allow_for_repeated_customers_and_undefined_metrics_are_none():
    values = np.random.default_rng(seed()).standard_normal(2000)
    mean = Mean.of(np.tile(values, 9), groups_of(np.tile(np.arange(2000), 9)))
    found = with_intervals({"mean": mean.replicated(), "empty": Mean.of([], groups_of([])).replicated()})
    # A spread is measured on the groups, and the ends of its 95% interval on the replicates.
    error = np.sqrt(0.5 / GROUPS + 0.93 / REPLICATES)
    assert_near(np.log(score_error(found, "mean") * 2000**0.5), 0, error)
    assert found["empty"] is None


def test_the_holdout_follows_the_identifier():
    ids = np.array([f"c{i}" for i in range(20000)], object)
    held = is_held_out(ids, 0.2, seed(1))
    assert_near(held.mean(), 0.2, np.sqrt(0.2 * 0.8 / len(ids)))
    assert np.array_equal(is_held_out(ids[::-3], 0.2, seed(1)), held[::-3])
    assert_near((held & is_held_out(ids, 0.2, seed(2))).mean(), 0.04, np.sqrt(0.04 * 0.96 / len(ids)))
