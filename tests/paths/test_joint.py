"""The whole sweep keeps the joint distribution, and a sweep that is broken on purpose does not."""

import numpy as np
import pandas as pd
import pytest
from tests.bounds import limit, seed
from tests.paths.geweke import VARIANTS, small_structure, to_z_scores, z_scores

from sojourn.kernels.paths.layout import FRESH, MOVE
from sojourn.models.paths.estimation import likelihood, sampler

REPLICATES = 600


@pytest.mark.parametrize(
    "variant", ["two states, lags, heterogeneity", "three states", "switching by session", "no heterogeneity", "no lag"]
)
def test_sweeps_keep_the_joint_distribution(variant):
    replicates = 80 if VARIANTS[variant] else REPLICATES
    z = z_scores(small_structure(**VARIANTS[variant]), replicates, 4, seed())
    assert z.abs().max() < limit(len(z), replicates - 1), z.round(1).to_dict()


@pytest.mark.parametrize(("changes", "message"), [([0.1, np.nan, -0.1], "not finite"), ([0.0] * 3, "never change")])
def test_a_statistic_that_is_undefined_or_never_redrawn_is_caught(changes, message):
    with pytest.raises(AssertionError, match=message):
        to_z_scores(pd.DataFrame({"errors": [0.2, -0.3, 0.1], "Γ": changes}))


def utilities_without_their_lags(draw):
    return lambda tiles, population, *rest: draw(tiles, population._replace(coefficients=_no_lags(population)), *rest)


def _no_lags(population):
    coefficients = population.coefficients.copy()
    coefficients[..., 2:] = 0
    return coefficients


def states_without_memory(draw):
    def broken(tiles, *rest):
        link = tiles.link.copy()
        link[link == MOVE] = FRESH
        draw(tiles._replace(link=link), *rest)

    return broken


def rates_that_count_stays(draw):
    return lambda structure, params, sums, rng: draw(structure, params, sums._replace(exits=sums.exposure), rng)


def trajectories_that_ignore_the_choices(add_gradients):
    return lambda *given: 0.0


@pytest.mark.parametrize(
    ("module", "step", "fault", "replicates"),
    [
        (sampler, "draw_utilities", utilities_without_their_lags, 120),
        (sampler, "draw_states", states_without_memory, REPLICATES),
        (sampler, "draw_switching", rates_that_count_stays, 120),
        (likelihood, "add_gradients", trajectories_that_ignore_the_choices, 200),
    ],
)
def test_a_broken_conditional_is_caught(monkeypatch, module, step, fault, replicates):
    """A gross fault shows in fewer replicates."""
    monkeypatch.setattr(module, step, fault(getattr(module, step)))
    z = z_scores(small_structure(), replicates, 4, seed())
    assert z.abs().max() > limit(len(z), replicates - 1)
