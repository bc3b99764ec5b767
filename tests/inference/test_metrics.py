import numpy as np
import pytest
from scipy import special
from sklearn import metrics

from sojourn.inference.holdout import is_held_out
from sojourn.inference.metrics import Chances, Mean, groups_of, with_intervals


def test_metrics_from_sums_equal_those_from_rows():
    rng = np.random.default_rng(0)
    chance = special.expit(rng.normal(-1, 1.5, 20000))
    bought, groups = rng.random(20000) < chance, groups_of(np.arange(20000))
    halves = [Chances.of(chance[part], bought[part], groups[part]) for part in (slice(7000), slice(7000, None))]
    found = with_intervals((halves[0] + halves[1]).replicated(threshold=0.5))
    assert found["log_loss"] == pytest.approx(metrics.log_loss(bought, chance))
    assert found["auc"] == pytest.approx(metrics.roc_auc_score(bought, chance), abs=1e-4)
    for name in ("balanced_accuracy", "precision", "recall"):
        assert found[name] == pytest.approx(getattr(metrics, f"{name}_score")(bought, chance > 0.5))
    bands = (halves[0] + halves[1]).calibration()
    np.testing.assert_allclose(bands["y"], bands["x"], atol=0.03)


def test_intervals_allow_for_repeated_customers_and_undefined_metrics_are_none():
    values = np.random.default_rng(0).standard_normal(2000)
    mean = Mean.of(np.tile(values, 9), groups_of(np.tile(np.arange(2000), 9)))
    found = with_intervals({"mean": mean.replicated(), "empty": Mean.of([], groups_of([])).replicated()})
    assert np.ptp(found["intervals"]["mean"]) == pytest.approx(2 * 1.96 / 2000**0.5, rel=0.2)
    assert found["empty"] is None


def test_the_holdout_follows_the_identifier():
    ids = np.array([f"c{i}" for i in range(20000)], object)
    held = is_held_out(ids, 0.2, seed=1)
    assert held.mean() == pytest.approx(0.2, abs=0.01)
    assert np.array_equal(is_held_out(ids[::-3], 0.2, seed=1), held[::-3])
    assert (held & is_held_out(ids, 0.2, seed=2)).mean() == pytest.approx(0.04, abs=0.01)
