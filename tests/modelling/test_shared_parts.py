"""Encoding, stored files, intervals and the holdout's summary."""

import math

import numpy as np
import pandas as pd
import pytest
from tests.bounds import assert_near, seed

from sojourn import InputError
from sojourn.engine.in_process import shards_of
from sojourn.modelling import holdout
from sojourn.modelling.encoding import find_new_levels, fix_design
from sojourn.modelling.storage import ArrayFile, JsonFile
from sojourn.modelling.summary import Sizes
from sojourn.statistics import intervals
from sojourn.statistics.metrics import Mean, groups_of

ROWS = pd.DataFrame({"size": [1.0, 3.0, np.nan, 8.0, 3.0], "brand": ["a", "b", "b", "b", "a"]})


def test_a_missing_value_and_a_new_level_count_as_the_mean_and_are_told_of():
    scaled, warnings = fix_design("size + brand", "spec.x", shards_of([ROWS[:2], ROWS[2:]]))
    assert warnings == ['spec.x: up to 1 rows lack "size", and count as average.']
    new = pd.DataFrame({"size": [np.nan, 5.0, 5.0], "brand": ["a", "c", None]})
    coefficients = np.array([0.3, -1.0, 2.0])
    as_if = np.array([[1, 3.75, 0], [1, 5, 0.6], [1, 5, 0.6]])
    found = coefficients[0] + scaled.matrix(new) @ coefficients[1:]
    np.testing.assert_allclose(found, as_if @ scaled.to_user_scale(coefficients))
    assert find_new_levels([scaled.design], {"new": new, "other": new[["size"]]}) == {("spec.x", "brand"): {"c"}}


def test_stored_files_keep_every_number_and_a_damaged_one_is_named():
    numbers, arrays = JsonFile("numbers.json", dict[int, list[float]]), ArrayFile("arrays.npz")
    files = numbers.write({2: [0.1 + 0.2, math.nan, np.float32(0.5)]}) | arrays.write({"a": np.eye(2, dtype="f4")})
    np.testing.assert_array_equal(numbers.read(files)[2], [0.1 + 0.2, math.nan, 0.5])
    np.testing.assert_array_equal(arrays.read(files)["a"], np.eye(2, dtype="f4"), strict=True)
    for file in (numbers, arrays):
        for spoilt in ({}, {file.name: files[file.name][:20]}):
            with pytest.raises(InputError, match=f"model/{file.name} is missing or damaged"):
                file.read(spoilt)


@pytest.mark.parametrize("replicates", [5, 40, 200])
def test_bootstrap_intervals_cover_with_few_replicates(replicates):
    rng, trials = np.random.default_rng(seed()), 20_000
    estimates = rng.standard_normal(trials)
    found = intervals.bootstrap(estimates, estimates + rng.standard_normal((replicates, trials)))
    assert_near(np.mean((found.lower < 0) & (found.upper > 0)), 0.95, math.sqrt(0.95 * 0.05 / trials))


def test_a_baseline_gets_its_paired_difference():
    loss, groups = np.random.default_rng(0).exponential(size=500), groups_of(np.arange(500))
    scores = {"model": loss, "plain": loss + 0.01}
    found = holdout.summarise(
        {name: {"log_loss": Mean.of(one, groups).replicated()} for name, one in scores.items()}, 500
    )
    assert np.ptp(found["plain"]["intervals"]["log_loss"]) > 0.1
    assert found["plain"]["minus_model"]["intervals"]["log_loss"] == pytest.approx([0.01, 0.01])
    assert "minus_model" not in found["model"]


def test_an_empty_holdout_is_a_warning_and_an_empty_fit_an_error():
    assert holdout.check_split(0.2, Sizes("flights", 5, 1)) == holdout.check_split(0, Sizes("flights", 5, 0)) == []
    assert "No flights fell into the holdout" in holdout.check_split(0.2, Sizes("flights", 5, 0))[0]
    with pytest.raises(InputError, match="all 5 flights"):
        holdout.check_split(0.2, Sizes("flights", 0, 5))
