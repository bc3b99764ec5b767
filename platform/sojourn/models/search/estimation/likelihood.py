"""The likelihood of individual searches, and its gradient.

Given its random coefficients, a search that visits the set of firms S and buys the product j has, by equations (6) and
(7), the probability

    P(S) · P(j | S) = X_S^a · exp(−Σ_{f∈S} c_f) / D · exp(δ_j) / X_S,

where X_S = 1 + Σ exp(δ_k) over the products of the firms in S, and δ_j = 0 for no purchase. D is the sum of the first
numerator over all sets: `consideration.py` has the kernels of `sojourn.kernels.search` compute it. The probability is
averaged over quasi-random draws of the coefficients (equation 22), and its logs are summed (equation 23). If the
coefficients stay with a customer, it is the product over the customer's searches that is averaged.

With market shares too, mean utility is inverted from the shares at every point (equation 24; see `inversion.py`).
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sojourn.kernels.search.layout import Firms
from sojourn.kernels.search.products import inclusive_values
from sojourn.models.search.data.draws import bootstrap_weights, sobol_normals
from sojourn.models.search.data.searches import Searches
from sojourn.models.search.data.shard import Shard
from sojourn.models.search.encoding.costs import cost_and_derivative
from sojourn.models.search.encoding.encoding import Coefficients, Encoding
from sojourn.models.search.encoding.tastes import Tastes
from sojourn.models.search.estimation.consideration import Summation
from sojourn.models.search.estimation.forced_choice import lift
from sojourn.models.search.estimation.inversion import invert_shard
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.mapreduce import MapReduce, summed
from sojourn.statistics.optimise import Evaluation


class Draw(NamedTuple):
    """All the searches of a shard, at one draw of their random coefficients."""

    firms: Firms
    utility: Floats  # (options,) δ
    within_firm: Floats  # (options,) the probability of each, given that its firm sells
    cost_derivative: Floats  # (firms,) κ′
    nodes: Floats  # (searches, random coefficients)
    tastes: Tastes  # of each search


def log_likelihood(encoding: Encoding, replicate: int, point: Floats) -> MapReduce[Shard, Evaluation]:
    """The log likelihood over all shards, with the outer product of the scores as its curvature (BHHH)."""
    return (yield from summed(partial(shard_log_likelihood, encoding, replicate, point)))


def shard_log_likelihood(encoding: Encoding, replicate: int, point: Floats, shard: Shard) -> Evaluation:
    """One shard's part of `log_likelihood`, with the weights of a bootstrap replicate; 0 is the data as they are."""
    assert shard.searches is not None
    values, scores = shard_scores(encoding, point, shard)
    weights = bootstrap_weights(shard.searches.clusters, replicate)
    with np.errstate(all="ignore"):
        return Evaluation(float(weights @ values), weights @ scores, scores.T * weights @ scores)


def shard_scores(encoding: Encoding, point: Floats, shard: Shard) -> tuple[Floats, Floats]:
    """The `search_scores` of a shard, with mean utility inverted from its shares if it has any."""
    assert shard.searches is not None
    mean_utility = jacobian = None
    if shard.regression:
        mean_utility, jacobian = invert_shard(encoding, shard, point)
    with np.errstate(all="ignore"):  # a point that overflows gives NaN, which the optimiser refuses
        return search_scores(encoding, shard.searches, encoding.coefficients(point), mean_utility, jacobian)


def search_scores(
    encoding: Encoding,
    searches: Searches,
    coefficients: Coefficients,
    mean_utility: Floats | None = None,
    mean_jacobian: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Each search's log likelihood, and its gradient in the optimiser's vector: shapes (searches,) and (searches, k).

    If random coefficients stay with a customer, there is a row for each customer instead.
    With markets, `mean_utility` is that of each of their products, and `mean_jacobian` is its Jacobian.
    """
    log_sum = np.full(len(searches.clusters), -np.inf)
    scores = np.zeros((len(searches.clusters), len(encoding.labels)))
    option_jacobian = None if mean_jacobian is None else mean_jacobian[searches.product]
    count = 0
    for draw in coefficient_draws(encoding, searches, coefficients, mean_utility):
        value, gradient = _conditional_scores(encoding, searches, coefficients.power, draw, option_jacobian)
        if searches.panel is not None:
            value = searches.panel @ value
            gradient = searches.panel @ gradient
        log_sum = np.logaddexp(log_sum, value)
        scores += np.exp(value - log_sum)[:, None] * (gradient - scores)  # a running mean, weighted by likelihood
        count += 1
    return log_sum - np.log(count), scores


def coefficient_draws(
    encoding: Encoding, searches: Searches, coefficients: Coefficients, mean_utility: Floats | None
) -> Iterator[Draw]:
    """The searches at each draw of their random coefficients; just once if there are none."""
    fixed_utility = searches.utility_terms @ coefficients.utility
    if mean_utility is not None:
        fixed_utility = fixed_utility + mean_utility[searches.product]
    fixed_index = searches.cost_terms @ coefficients.cost
    first_cost = len(coefficients.utility_sd)
    dimensions = first_cost + len(coefficients.cost_sd)
    if not dimensions:
        nodes = np.empty((len(searches), 0))
        yield _draw(encoding, searches, fixed_utility, fixed_index, nodes, Tastes(nodes, nodes, None))
        return

    random_cost_terms = searches.cost_terms[:, encoding.random_cost_positions]
    for number in range(encoding.spec.draws):
        nodes = sobol_normals(searches.shifts, encoding.spec.draws, number)[:, :dimensions]
        tastes = Tastes.of(encoding, coefficients, nodes)
        by_option = np.repeat(tastes.deviations, np.diff(searches.row_offsets), axis=0)
        by_firm = np.repeat(nodes[:, first_cost:] * coefficients.cost_sd, np.diff(searches.firm_offsets), axis=0)
        utility = fixed_utility + np.einsum("jk,jk->j", searches.random_terms, by_option)
        cost_index = fixed_index + np.einsum("fk,fk->f", random_cost_terms, by_firm)
        yield _draw(encoding, searches, utility, cost_index, nodes, tastes)


def logit_given_sets(searches: Searches, inclusive_value: Floats, in_set: Floats) -> tuple[Floats, Floats]:
    """Equation (6) by firm: log X_S of each search, and the probability that each firm sells, given the sets S."""
    exp_value = np.exp(inclusive_value) * in_set
    total = np.add.reduceat(exp_value, searches.firm_offsets[:-1])
    return np.log1p(total), exp_value / np.repeat(1 + total, np.diff(searches.firm_offsets))


def _draw(
    encoding: Encoding, searches: Searches, utility: Floats, cost_index: Floats, nodes: Floats, tastes: Tastes
) -> Draw:
    if not encoding.outside_option:
        bounds = searches.row_offsets
        worst = np.minimum.reduceat(utility, bounds[:-1])
        best = np.maximum.reduceat(utility, bounds[:-1])
        utility = utility + np.repeat(lift(worst, best), np.diff(bounds))
    inclusive_value, within_firm = inclusive_values(searches.option_offsets, utility)
    cost, cost_derivative = cost_and_derivative(encoding.spec.cost_function, cost_index)
    firms = Firms(searches.firm_offsets, inclusive_value, cost)
    return Draw(firms, utility, within_firm, cost_derivative, nodes, tastes)


def _conditional_scores(
    encoding: Encoding, searches: Searches, power: float, draw: Draw, option_jacobian: Floats | None
) -> tuple[Floats, Floats]:
    """At one draw, log P(S, j) = δ_j + (a − 1) log X_S − Σ_{f∈S} c_f − log D for each search, and its gradient."""
    firms = draw.firms
    first_cost = searches.random_terms.shape[1]
    has_sets = encoding.cost or encoding.observed_sets
    in_set = searches.searched if has_sets else np.ones(len(searches.searched))
    log_x, firm_sells = logit_given_sets(searches, firms.value, in_set)
    value = np.add.reduceat(draw.utility * searches.bought, searches.row_offsets[:-1]) + (power - 1) * log_x
    by_inclusive_value = (power - 1) * firm_sells

    search_gradients = []  # in the cost coefficients, their standard deviations, and the weight
    if encoding.cost:
        is_weight_fixed = encoding.weight is not None
        means = Summation.of(encoding).normaliser(firms, power, encoding.nonempty, is_weight_fixed)
        value -= np.add.reduceat(firms.cost * in_set, searches.firm_offsets[:-1]) + means.log_total
        by_inclusive_value -= power * means.bought
        by_cost_index = _group_sums((means.searched - in_set) * draw.cost_derivative, searches.firm_offsets)
        by_cost = by_cost_index @ searches.cost_terms
        search_gradients = [by_cost, by_cost[:, encoding.random_cost_positions] * draw.nodes[:, first_cost:]]
        if not is_weight_fixed:
            search_gradients.append((log_x - means.log_value) * (1 + power))

    by_option = searches.bought + draw.within_firm * searches.to_options(by_inclusive_value)
    by_utility = _group_sums(by_option, searches.row_offsets)
    by_coefficient = by_utility @ searches.utility_terms
    if encoding.lognormal and draw.tastes.by_mean is not None:
        by_coefficient[:, encoding.nonlinear_utility.index(encoding.lognormal)] *= 1 + draw.tastes.by_mean
    by_sd = by_utility @ searches.random_terms * draw.tastes.by_sd
    gradient = np.column_stack([by_coefficient, by_sd, *search_gradients])
    if option_jacobian is not None:
        gradient = gradient + by_utility @ option_jacobian
    return value, gradient


def _group_sums(weights: Floats, offsets: Integers) -> sparse.csr_array:
    """The matrix, of shape (groups, rows), that takes a weighted sum of the rows within each group."""
    return sparse.csr_array((weights, np.arange(len(weights)), offsets), shape=(len(offsets) - 1, len(weights)))
