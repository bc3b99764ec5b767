import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from sojourn.kernels.search.enumeration import smallest_sets
from sojourn.kernels.search.layout import Firms
from sojourn.models.search.encoding.encoding import power_of
from sojourn.models.search.estimation.consideration import Summation
from sojourn.schemas.errors import InputError


def by_definition(value, cost, power, nonempty):
    sets = np.array(list(itertools.product([0, 1], repeat=len(value))))[int(nonempty) :]
    log_value = np.log1p(sets @ np.exp(value))
    gain = power * log_value - sets @ cost
    probability, choice = special.softmax(gain), sets * np.exp(value - log_value[:, None])
    return {
        "log_total": special.logsumexp(gain),
        "log_value": probability @ log_value,
        "searched": probability @ sets,
        "bought": probability @ choice,
        "shares": probability @ choice,
        "bought_bought": choice.T * probability @ choice,
        "bought_searched": choice.T * probability @ sets,
        "bought_value": probability * log_value @ choice,
        "sizes": np.bincount(sets.sum(axis=1), probability),
    }


def computed(summation, value, cost, power, nonempty=False):
    means, pairs = summation.pairs(value[None], cost[None], power, nonempty)
    return {name: values[0] for name, values in (means._asdict() | pairs._asdict()).items()}


@st.composite
def consumers(draw):
    values, costs = draw(st.sampled_from([(3, 5), (12, 10), (60, 60)]))
    firms = draw(st.integers(1, 12))
    value, cost = (draw(st.lists(st.floats(-most, most), min_size=firms, max_size=firms)) for most in (values, costs))
    return np.array(value), np.array(cost)


@pytest.mark.parametrize("method", ["quadrature", "enumeration"])
@settings(max_examples=300)
@given(consumers(), st.floats(0, 0.97) | st.sampled_from([0, 0.5, 2 / 3, 0.97, 0.99]), st.booleans())
def test_sums_over_sets_agree_with_their_definition(method, consumer, weight, nonempty):
    expected = by_definition(*consumer, power_of(weight), nonempty)
    found = computed(Summation(method), *consumer, power_of(weight), nonempty)
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol=0, atol=1e-8, err_msg=name)
    np.testing.assert_allclose(found["bought"], expected["bought"], rtol=1e-8, atol=1e-100)


@pytest.mark.parametrize("weight", [0, 0.3, 0.9, 0.99, 0.995])
@pytest.mark.parametrize(("value", "cost"), [(0, 5), (-8, 0), (20, 40), (3, -4), (-30, 200)])
def test_500_like_firms_give_the_binomial_sum(weight, value, cost):
    size, power = np.arange(1, 501), power_of(weight)
    gain = stats.binom.logpmf(size, 500, 0.5) + 500 * np.log(2) + power * np.log1p(size * np.exp(value)) - size * cost
    firms = Firms(np.array([0, 500]), np.full(500, float(value)), np.full(500, float(cost)))
    means = Summation().means(firms, power, nonempty=True)
    assert means.log_total[0] == pytest.approx(special.logsumexp(gain), abs=1e-8)
    np.testing.assert_allclose(means.searched, special.softmax(gain) @ size / 500, rtol=1e-8)


def ragged(seed=0):
    rng = np.random.default_rng(seed)
    offsets = np.cumsum([0, 3, 1, 9, 2, 7])
    return Firms(offsets, rng.normal(0, 1.5, offsets[-1]), rng.normal(1, 1, offsets[-1]))


@pytest.mark.parametrize("nonempty", [False, True])
@pytest.mark.parametrize("power", [0, 1])
def test_the_closed_forms_agree_with_the_quadrature_on_sets_of_unequal_size(power, nonempty):
    closed = Summation("closed_form").normaliser(ragged(), power, nonempty, is_fixed=True)
    exact = Summation("quadrature").means(ragged(), power, nonempty)
    np.testing.assert_allclose(closed.log_total, exact.log_total, atol=1e-9)
    np.testing.assert_allclose(closed.searched, exact.searched, atol=1e-9)
    np.testing.assert_allclose(power * closed.bought, power * exact.bought, atol=1e-9)


@pytest.mark.parametrize("nonempty", [False, True])
def test_the_simulator_nears_the_exact_sums(nonempty):
    value, cost = ragged().value[:6], ragged().cost[:6]
    expected = by_definition(value, cost, 1.7, nonempty)
    for name, values in computed(Summation("simulation", 2**16, 0.003), value, cost, 1.7, nonempty).items():
        np.testing.assert_allclose(values, expected[name], atol=0.01, err_msg=name)


def test_probabilities_of_one_and_two_searches():
    value, cost = ragged().value[:6], ragged().cost[:6]
    expected, probabilities = by_definition(value, cost, 2.5, False), np.zeros((1, 2))
    smallest_sets(Firms(np.array([0, 6]), value, cost), 2.5, np.array([expected["log_total"]]), probabilities)
    np.testing.assert_allclose(probabilities[0], expected["sizes"][1:3])


def test_a_weight_next_to_one_is_enumerated_or_refused():
    value, cost = ragged().value[:9], ragged().cost[:9]
    found = computed(Summation(), value, cost, power_of(0.9999))
    assert found["log_total"] == pytest.approx(by_definition(value, cost, power_of(0.9999), False)["log_total"])
    with pytest.raises(InputError, match=r"With 40 firms, spec.weight can be at most 0.995"):
        computed(Summation(), np.zeros(40), np.zeros(40), power_of(0.9999))
