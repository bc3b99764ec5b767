"""Warm-up merges contexts that are alike in tastes and in queries, and no others."""

import numpy as np
import pytest
from scipy import stats

from sojourn.models.journey.encoding.query import QueryVariable
from sojourn.models.journey.estimation import merge
from sojourn.models.journey.estimation.query import QueryParams, query_divergences
from sojourn.models.journey.estimation.start import StartingCounts, initial_params
from sojourn.models.journey.estimation.state import Structure
from sojourn.statistics.streams import generator

VARIABLES = [
    QueryVariable(name="market", kind="categorical", levels=["near", "far"], shares=[0.5, 0.5]),
    QueryVariable(name="days", kind="positive"),
    QueryVariable(name="distance", kind="real", least_sd=0.1),
]


def test_the_divergence_is_that_of_both_ways_added():
    both = QueryParams(np.array([[0.2, 0.8, 1.0, 0.0], [0.6, 0.4, 3.0, 1.5]]), np.array([1, 1, 0.5]), np.ones(3))
    expected = stats.entropy([0.2, 0.8], [0.6, 0.4]) + stats.entropy([0.6, 0.4], [0.2, 0.8])
    for pair in ([stats.expon(scale=1), stats.expon(scale=1 / 3)], [stats.norm(0, 0.5), stats.norm(1.5, 0.5)]):
        expected += sum(p.expect(lambda x, p=p, q=q: p.logpdf(x) - q.logpdf(x)) for p, q in (pair, pair[::-1]))
    np.testing.assert_allclose(query_divergences(VARIABLES, both), [[0, expected], [expected, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("taste", "distance", "shares"), [(0.5, 0.5, [0, 0.8, 0.2]), (2.5, 0, [0.3, 0.5, 0.2]), (0, 2.5, [0.3, 0.5, 0.2])]
)
def test_only_near_contexts_are_merged(taste, distance, shares):
    structure = Structure(1, 1, 3, True, VARIABLES, 0, np.eye(1))
    params = initial_params(
        structure, StartingCounts(np.ones(1), np.ones(1), np.ones(0), np.ones(0), [np.ones((4, 3))]), generator(0)
    )
    population = params.population._replace(
        context_sd=np.ones(1), deviations=np.array([[taste], [0], [9]]), root=np.eye(1)
    )
    params = params._replace(
        population=population,
        mixture=params.mixture._replace(shares=np.array([0.3, 0.5, 0.2]), counts=np.array([30, 50, 20])),
        query=QueryParams(np.array([[0.5, 0.5, 1, far] for far in (distance, 0, 0)]), np.ones(3), np.ones(3)),
    )
    after = merge.merge_nearest(structure, params, information=np.array([[100.0]]))
    np.testing.assert_allclose(after.mixture.shares, shares, atol=1e-12)
    np.testing.assert_allclose(after.mixture.shares @ after.population.deviations, 0.3 * taste + 0.2 * 9)
