"""Geweke's test: redrawing the data, then the parameters, again and again, must leave the prior as it is."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from tests.bounds import limit, seed

from sojourn.modelling.sweeps import sweep
from sojourn.models.messages.data.cells import Cells
from sojourn.models.messages.estimation import gibbs, likelihood, sampler
from sojourn.models.messages.estimation.likelihood import draw_polya_gamma, weighted_sums
from sojourn.models.messages.estimation.parameters import Effects, Spreads, State
from sojourn.models.messages.estimation.priors import Prior
from sojourn.models.messages.estimation.quadratic import Quadratic
from sojourn.models.messages.estimation.structure import Structure
from sojourn.statistics.diagnostics import diagnose
from sojourn.statistics.streams import generator

PRIOR = Prior(intercept=0.7, slope=0.5, scale=0.6, variance=0.3, extra_df=5)
STRUCTURE = Structure(2, 3, np.array([[1, -1.0], [1, 0.5], [1, 1.0]]), 2, 1, True, PRIOR)
SEGMENT, MESSAGE = np.divmod(np.arange(18) % 9, 3)
X = generator(0).normal(size=(2, 18)).astype(np.float32)
OFFSET = np.linspace(-0.5, 3, 18, dtype=np.float32)
LIMIT = limit(28)  # for the statistics of `monitored`


def from_prior(rng):
    scales = np.abs(PRIOR.scale * rng.normal(size=(2, 4)))
    sigma = stats.invwishart.rvs(
        2 + PRIOR.extra_df, (PRIOR.extra_df - 1) * PRIOR.variance * np.eye(2), random_state=rng
    )
    intercepts = np.linalg.cholesky(sigma) @ rng.normal(size=(2, 3))
    effects = Effects(
        rng.normal(size=(2, 4)) * [PRIOR.intercept, PRIOR.slope, PRIOR.slope, PRIOR.slope],
        np.dstack([intercepts, rng.normal(size=(2, 3, 2)) * scales[:, None, :2]]),
        rng.normal(size=(2, 3)) * scales[:, 2, None],
        rng.normal(size=(2, 3, 3)) * scales[:, 3, None, None],
    )
    return State(effects, Spreads(scales, sigma))


def log_odds(effects):
    features = np.column_stack([STRUCTURE.message_features[MESSAGE], X.T])
    own = (effects.segment[:, SEGMENT] * features[:, :3]).sum(axis=2)
    return effects.common @ features.T + own + effects.message[:, MESSAGE] + effects.cell[:, SEGMENT, MESSAGE] + OFFSET


def monitored(state):
    (common, segment, message, cell), (scales, sigma) = state
    correlation = sigma[0, 1] / np.sqrt(sigma[0, 0] * sigma[1, 1])
    sizes = [np.abs(part).mean() for part in (common[0], common[1], *segment.T, message, cell)]
    ties = [correlation * np.sign(segment[0, :, 0] * segment[1, :, 0]).mean(), np.abs(cell[0]).mean() * scales[0, 3]]
    fit = np.tanh(log_odds(state.effects)).mean(axis=1)
    return [*common[:, :3].ravel(), *scales.ravel(), *np.log(np.diag(sigma)), correlation, *sizes, *ties, *fit]


@pytest.fixture(scope="module")
def prior_draws():
    rng = generator(seed(1))
    return np.array([monitored(from_prior(rng)) for _ in range(3000)])


def discrepancy(prior_draws, sweeps):
    rng, chain = generator(seed(2)), []
    # Any approximation that does not follow the data is valid. This one is weak, so that many proposals are accepted.
    rows = Cells.of(STRUCTURE, SEGMENT, MESSAGE, np.ones(18, int), X)
    approximation = Quadratic.of(STRUCTURE, weighted_sums(rows, np.full(36, 0.05), np.full(36, -0.03)))
    tested = sampler.sampler(approximation, None, rare=[0, 1])
    current = sampler.with_proposal(approximation, from_prior(rng), rng)
    for _ in range(sweeps):
        depth = (rng.random((2, 18)) < expit(log_odds(current.state.effects))).cumprod(axis=0).sum(axis=0)
        cells = Cells.of(STRUCTURE, SEGMENT, MESSAGE, depth, X)
        cells = replace(cells, offset=OFFSET[cells.send])
        current = sweep(tested, [cells], [()], current, rng)
        chain.append(monitored(current.state))
    chain = np.array(chain)
    error = np.sqrt(chain.var(axis=0) / diagnose(chain[None])[1] + prior_draws.var(axis=0) / len(prior_draws))
    return np.abs((chain.mean(axis=0) - prior_draws.mean(axis=0)) / error).max()


def test_the_sampler_keeps_the_joint_distribution(prior_draws):
    assert discrepancy(prior_draws, 4000) < LIMIT


def forgets_the_offset(effects, cells, rng):
    omega = draw_polya_gamma(likelihood.log_odds(effects, cells), rng)
    return weighted_sums(cells, omega, cells.passed - 0.5)


def reflects_with_full_noise(quadratic, state, rng):
    return state.effects.towards(quadratic.solve(state.spreads, rng), 1 - gibbs.OVERRELAXATION)


def ignores_the_intercepts(structure, effects, rng, draw=gibbs.draw_intercept_covariance):
    return draw(structure, effects._replace(segment=0 * effects.segment), rng)


def always_accepts(approximation, rare, params, ratios, rng, step=sampler.independence_step):
    return step(approximation, rare, params, ratios + 1e6, rng)


@pytest.mark.parametrize(
    ("module", "name", "broken"),
    [
        (sampler, "independence_step", always_accepts),
        (sampler, "augmented_sums", forgets_the_offset),
        (gibbs, "draw_effects", reflects_with_full_noise),
        (gibbs, "draw_intercept_covariance", ignores_the_intercepts),
    ],
)
def test_a_broken_conditional_is_caught(prior_draws, monkeypatch, module, name, broken):
    monkeypatch.setattr(module, name, broken)
    assert discrepancy(prior_draws, 700) > LIMIT
