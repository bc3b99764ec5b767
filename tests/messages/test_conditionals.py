"""Stage II's fast paths against the expanded design that they avoid."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag
from scipy.special import expit
from scipy.stats import bernoulli
from tests.bounds import assert_near, seed

from sojourn.models.messages.data.cells import Cells
from sojourn.models.messages.data.timeline import Timeline
from sojourn.models.messages.estimation.arrowhead import BlockArrowhead
from sojourn.models.messages.estimation.likelihood import (
    draw_polya_gamma,
    log_odds,
    newton_sums,
    stage_log_likelihood,
    weighted_sums,
)
from sojourn.models.messages.estimation.mode import find_mode
from sojourn.models.messages.estimation.parameters import Effects, Spreads, State
from sojourn.models.messages.estimation.priors import Prior
from sojourn.models.messages.estimation.quadratic import Quadratic
from sojourn.models.messages.estimation.structure import Structure
from sojourn.models.messages.inputs.campaign import SendTimes
from sojourn.schemas.messages import MessagesSpec
from sojourn.statistics.mapreduce import run_map_reduce
from sojourn.statistics.streams import generator

SHAPES = [(3, 3, 3, 1, True), (2, 4, 2, 0, False), (2, 1, 2, 1, True), (2, 2, 0, 0, True)]


def flat(effects):
    return np.concatenate([part.ravel() for part in effects])


def problem(stages, segments, covariates, varying, residuals, sends=2500, prior=None):
    rng = generator(stages, segments, covariates)
    constants = np.column_stack([np.ones(5), rng.normal(size=(5, 2))])
    structure = Structure(stages, segments, constants, covariates, varying, residuals, prior or Prior())
    segment, message = rng.integers(segments, size=sends), rng.integers(5, size=sends)
    message[(segment == 1) & (message == 2)] = 3  # an empty cell
    depth, x = rng.integers(stages + 1, size=sends), rng.normal(size=(covariates, sends)).astype(np.float32)
    cells = Cells.of(structure, segment, message, depth, x)
    cells.offset[:] = rng.normal(size=len(cells.send))

    like = structure.zeros()
    design = np.zeros((len(cells.send), flat(like).size))
    faced = sorted((s, segment[i], message[i], i) for i in range(sends) for s in range(stages) if depth[i] >= s)
    for row, (s, h, k, i) in enumerate(faced):
        one, features = structure.zeros(), np.append(constants[k], x[:, i])
        one.common[s] = features
        one.segment[s, h] = features[: one.segment.shape[2]]
        one.message[s, k : k + 1] = one.cell[s, h, k : k + 1] = 1
        design[row] = flat(one)
    assert cells.passed.tolist() == [depth[i] > s for s, _, _, i in faced]
    return structure, cells, design, rng


def prior_precision(structure, spreads):
    like = structure.zeros()
    stages, segments, own = like.segment.shape
    like.common[:] = [10.0**-2] + [2.5**-2] * (like.common.shape[1] - 1)
    for s, (components, slopes, messages, cells) in enumerate(spreads.scales**-2):
        like.segment[s, :, 1:3] = components
        like.segment[s, :, 3:] = slopes
        like.message[s] = messages
        like.cell[s] = cells
    precision = np.diag(flat(like))
    for h in range(segments if own else 0):
        intercepts = like.common.size + (np.arange(stages) * segments + h) * own
        precision[np.ix_(intercepts, intercepts)] = np.linalg.inv(spreads.intercepts)
    return precision


class UnitNoise:
    """Stands in for a generator whose normal draws are all 0, but for one that is 1."""

    def __init__(self, position):
        self.position = position

    def standard_normal(self, shape):
        noise = np.arange(np.prod(shape)) == self.position
        self.position -= noise.size
        return noise.reshape(shape).astype(float)


@pytest.mark.parametrize("shape", SHAPES)
def test_sums_by_cell_give_the_dense_gaussian(shape):
    structure, cells, design, rng = problem(*shape)
    effects, other = (Effects(*(rng.normal(size=part.shape) for part in structure.zeros())) for _ in range(2))
    np.testing.assert_allclose(
        log_odds(effects, cells), design @ flat(effects) + cells.offset, atol=1e-10, equal_nan=False
    )
    likelihood = bernoulli.logpmf(cells.passed, expit(0.2 * design @ flat(effects) + cells.offset))
    second = design[:, effects.common.shape[1]] == 1
    assert stage_log_likelihood(structure.zeros().towards(effects, 0.2), cells, 1) == pytest.approx(
        likelihood[second].sum()
    )

    weight, response = rng.uniform(0.05, 0.3, len(design)), rng.normal(size=len(design))
    quadratic, gram = Quadratic.of(structure, weighted_sums(cells, weight, response)), design.T * weight @ design
    one, another = quadratic.vectors(effects), quadratic.vectors(other)
    assert (one * quadratic.hessian_times(another)).sum() == pytest.approx(flat(effects) @ gram @ flat(other))
    assert (one * quadratic.gradient).sum() == pytest.approx(response @ design @ flat(effects))

    spreads = Spreads(rng.uniform(0.1, 0.6, (structure.stages, 4)), 0.2 * np.eye(structure.stages) + 0.1)
    prior = prior_precision(structure, spreads)
    assert structure.log_prior(effects, spreads) == pytest.approx(-flat(effects) @ prior @ flat(effects) / 2)
    covariance, mode = np.linalg.inv(gram + prior), flat(quadratic.solve(spreads))
    np.testing.assert_allclose(mode, covariance @ design.T @ response, atol=1e-9, equal_nan=False)
    root = np.array([flat(quadratic.solve(spreads, UnitNoise(i))) - mode for i in range(len(mode))])
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9, equal_nan=False)


def test_a_block_arrowhead_gives_each_blocks_covariance():
    rng = generator(0)
    blocks, cross = 5 * np.eye(2) + np.ones((3, 2, 2)) * rng.random((3, 1, 1)), rng.normal(size=(3, 2, 4))
    dense = np.block([[block_diag(*blocks), cross.reshape(6, 4)], [cross.reshape(6, 4).T, 9 * np.eye(4)]])
    own = np.r_[2:4, 6:10]
    found = BlockArrowhead(blocks, cross, 9 * np.eye(4), np.zeros((3, 2)), np.zeros(4)).covariances()[1]
    np.testing.assert_allclose(found, np.linalg.inv(dense)[np.ix_(own, own)], atol=1e-12, equal_nan=False)


def test_newton_with_a_flat_prior_is_maximum_likelihood_even_from_afar():
    structure, cells, design, _ = problem(2, 1, 3, 0, False, prior=Prior(intercept=1e4, slope=1e4))
    start = State(structure.zeros()._replace(common=np.full((2, 6), 1.5)), structure.initial_state().spreads)
    found = run_map_reduce(find_mode(structure, newton_sums, start), lambda function: function(cells))
    reference = sm.GLM(cells.passed, design, sm.families.Binomial(), offset=cells.offset).fit()
    np.testing.assert_allclose(found["common"].ravel(), reference.params, atol=1e-4, equal_nan=False)
    assert found["value"] + found["gain"] == pytest.approx(reference.llf, abs=1e-3)


@pytest.mark.parametrize("psi", [-3.0, 40.0, -60.0, 300.0, -5000.0])
def test_polya_gamma_draws_have_the_right_mean_at_any_size(psi):
    omega = draw_polya_gamma(np.tile([psi, 1.0], 4000), generator(seed(1))).reshape(-1, 2)
    z = np.array([psi, 1.0])
    assert_near(omega.mean(axis=0), (expit(z) - 0.5) / z, omega.std(axis=0) / np.sqrt(4000))


def test_polya_gamma_refuses_nan_and_takes_no_rows():
    with pytest.raises(FloatingPointError):
        draw_polya_gamma(np.array([0.0, np.nan]), generator(1))
    assert draw_polya_gamma(np.empty(0), generator(1)).shape == (0,)


def test_memory_terms_count_only_what_has_already_happened():
    rng, day = generator(2), 86_400_000_000
    customer = np.sort(rng.choice([0, 1, 3, 4], 120))
    sent = rng.integers(40, size=120) * day // 2  # some at the same moment
    sent = sent[np.lexsort([sent, customer])]
    depth, opened = rng.integers(3, size=120), sent + rng.integers(6, size=120) * day // 2
    bought = opened + rng.integers(6, size=120) * day // 2
    timeline = Timeline.of(MessagesSpec(stages=["opened", "bought"]), customer, depth, SendTimes(sent, opened, bought))
    for j in range(120):
        own, lag = customer == customer[j], (sent[j] - sent) / day
        assert timeline.covariate("carry_over", 0.6)[j] == pytest.approx((0.6 ** (lag - 1))[own & (lag > 0)].sum())
        seen = own & (depth > 0) & (opened < sent[j])
        assert timeline.covariate("engagement", 0.8)[j] == pytest.approx((0.8**lag)[seen].sum())
        assert timeline.covariate("earlier_purchase", 1)[j] == (own & (depth == 2) & (bought < sent[j])).any()
