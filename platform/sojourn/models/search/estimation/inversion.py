"""The mean utilities that give a market its observed shares (equation 24), and their Jacobian in the coefficients."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from sojourn.models.search.data.market import Market
from sojourn.models.search.data.shard import Shard
from sojourn.models.search.encoding.encoding import Coefficients, Encoding
from sojourn.models.search.encoding.tastes import Tastes
from sojourn.models.search.estimation.choices import Choices, LogitChoices, SearchChoices
from sojourn.models.search.estimation.consideration import Summation
from sojourn.statistics.arrays import Floats

TOLERANCE = 1e-12  # of the log odds of each share
LAST_STEP = 1e-7  # a Newton step this short reaches the tolerance, so its end need not be checked
MAX_STEP = 8.0
MAX_EVALUATIONS = 120
MAX_CONTRACTIONS = 30

Solver = Callable[[Floats], Floats]  # the inverse of the shares' Jacobian, times a matrix of shape (products, k)


class Inversion(NamedTuple):
    """Mean utilities that match the shares. All are NaN in a market where none do."""

    mean_utility: Floats  # (products,) δ_j
    jacobian: Floats  # (products, the optimiser's vector)


def invert_markets(encoding: Encoding, markets: Sequence[Market], point: Floats) -> Inversion:
    """The inversions of these markets, one after another."""
    coefficients = encoding.coefficients(point)
    with np.errstate(all="ignore"):  # a point that overflows gives NaN, which the optimiser refuses
        parts = [invert(encoding, market, coefficients) for market in markets]
    return Inversion(
        np.concatenate([np.empty(0), *(part.mean_utility for part in parts)]),
        np.concatenate([np.empty((0, len(point))), *(part.jacobian for part in parts)]),
    )


def invert_shard(encoding: Encoding, shard: Shard, point: Floats) -> Inversion:
    """The inversions of a shard's markets. The last is kept, since several passes follow one another at an optimum."""
    key = (encoding.weight, encoding.spec.method, point.tobytes())  # all that differs between the fits of one shard
    if (kept := shard.last_inversion.get(key)) is not None:
        return Inversion(*kept)
    inversion = invert_markets(encoding, shard.markets, point)
    shard.last_inversion.clear()
    shard.last_inversion[key] = inversion
    return inversion


def count_out_of_reach(markets: Sequence[Market], coefficients: Coefficients) -> int:
    """How many firms sell to more consumers than would search them at the weight 0, which no utility can cause."""
    count = 0
    for market in markets:
        with np.errstate(all="ignore"):
            searched = market.weights @ special.expit(-market.costs(coefficients)[0])
        count += int((searched <= np.add.reduceat(market.columns["share"], market.offsets[:-1])).sum())
    return count


def invert(encoding: Encoding, market: Market, coefficients: Coefficients, shares: Floats | None = None) -> Inversion:
    """One market's inversion, by Newton's method on the log odds, which a plain logit makes linear.

    The shares are the gradient of a convex function of δ at every weight, so their Jacobian is positive definite and
    a short enough step always lowers the error. The usual contraction is proven only for weights up to ½.
    By default the `shares` are those observed.
    """
    if shares is None:
        shares = market.columns["share"]
    weights = market.weights
    individual = market.individual_utility(coefficients)
    cost = cost_derivative = None
    logit_utility = individual
    if encoding.cost:
        cost, cost_derivative = market.costs(coefficients)
        # At the weight ½, a cost c only takes log(1 + exp(c)) from utility. At others, that gives a start.
        logit_utility = individual + special.log_expit(-cost)[:, market.firm]
    is_logit = cost is None or (encoding.weight == 0.5 and encoding.spec.method in ("exact", "closed_form"))

    def choices_at(mean_utility: Floats) -> Choices:
        if cost is None or is_logit:
            return LogitChoices.of(weights, mean_utility + logit_utility)
        utility = mean_utility + individual
        summation = Summation.of(encoding)
        return SearchChoices.of(weights, market.offsets, utility, cost, coefficients.power, summation, nonempty=False)

    log_odds = np.log(shares / (weights.sum() - shares.sum()))
    start = _contraction(weights, logit_utility, log_odds, tolerance=LAST_STEP / 10 if is_logit else 0.01)
    found = _newton(choices_at, log_odds, start)
    if found is None:
        return Inversion(np.full(len(market), np.nan), np.full((len(market), len(encoding.labels)), np.nan))
    mean_utility, choices, solve = found

    # The implicit function theorem needs the derivative of the shares in each entry of the optimiser's vector.
    derivatives = list(_utility_derivatives(market, coefficients, choices))
    if cost is not None and cost_derivative is not None:
        for direction in _cost_directions(encoding, market):
            if isinstance(choices, SearchChoices):
                derivatives.append(choices.along_cost(direction * cost_derivative))
            else:
                lost_utility = direction * cost_derivative * special.expit(cost)
                derivatives.append(choices.along_utility(-lost_utility[:, market.firm]))
    if encoding.weight is None and isinstance(choices, SearchChoices):
        derivatives.append(choices.along_power() * (1 + coefficients.power))
    by_point = np.reshape(derivatives, (len(derivatives), len(market))).T
    return Inversion(mean_utility, -solve(by_point))


def _contraction(weights: Floats, individual: Floats, log_odds: Floats, tolerance: float) -> Floats:
    """A start from the logit's contraction: add each product's error to its δ, while that helps.

    One such step costs a twentieth of a Newton step.
    """
    centre = weights @ individual / weights.sum()
    exp_individual = np.exp(individual - centre)
    centred_mean = log_odds
    least_error = np.inf
    for _ in range(MAX_CONTRACTIONS):
        exp_mean = np.exp(centred_mean)
        outside = weights / (1 + exp_individual @ exp_mean)
        error = log_odds - np.log(outside @ exp_individual * exp_mean / outside.sum())
        largest_error = np.abs(error).max()
        if not largest_error < least_error:
            break
        centred_mean = centred_mean + error
        least_error = largest_error
        if largest_error < tolerance:
            break
    return np.asarray(centred_mean - centre)


def _newton(
    choices_at: Callable[[Floats], Choices], log_odds: Floats, mean_utility: Floats
) -> tuple[Floats, Choices, Solver] | None:
    """δ, the choices there and a solver for their Jacobian, or None if Newton's method with backtracking fails."""
    step = np.zeros(len(mean_utility))
    least_squares = np.inf
    for _ in range(MAX_EVALUATIONS):
        choices = choices_at(mean_utility + step)
        shares = choices.weights @ choices.bought
        outside = choices.weights.sum() - shares.sum()
        error = log_odds - np.log(shares / outside)
        if not error @ error < least_squares:
            step = step / 3
            if np.abs(step).max() < TOLERANCE:
                return None
            continue
        mean_utility = mean_utility + step
        least_squares = error @ error
        solve = _solver(choices.utility_jacobian(), shares)
        share_change = shares * (error - shares @ error / choices.weights.sum())  # that mends the log odds
        step = solve(share_change[:, None])[:, 0]
        length = np.abs(step).max()
        if length < LAST_STEP or np.abs(error).max() < TOLERANCE:
            return mean_utility + step, choices, solve
        if not np.isfinite(length):
            return None
        step *= min(1.0, MAX_STEP / length)
    return None


def _solver(jacobian: Floats, shares: Floats) -> Solver:
    """One factorisation, for the Newton step and the implicit function theorem. If singular, it gives infinities."""
    factors, pivots, _ = lapack.dgetrf(jacobian / shares[:, None])

    def solve(right: Floats) -> Floats:
        return np.asarray(lapack.dgetrs(factors, pivots, right / shares[:, None])[0]) if right.size else right

    return solve


def _utility_derivatives(market: Market, coefficients: Coefficients, choices: Choices) -> Iterator[Floats]:
    """The derivative of the shares in each nonlinear coefficient of utility, then in each standard deviation."""
    encoding = market.encoding
    tastes = Tastes.of(encoding, coefficients, market.nodes)
    for number, name in enumerate(encoding.nonlinear_utility):
        direction = market.utility_terms[:, :, number]
        if name == encoding.lognormal and tastes.by_mean is not None:
            direction = direction * (1 + tastes.by_mean[:, None])
        yield choices.along_utility(direction)
    if isinstance(choices, LogitChoices) and len(market.random_terms) == 1:
        yield from choices.along_tastes(market.random_terms[0], tastes.by_sd)
        return
    for number in range(len(coefficients.utility_sd)):
        yield choices.along_utility(market.random_terms[:, :, number] * tastes.by_sd[:, [number]])


def _cost_directions(encoding: Encoding, market: Market) -> Iterator[Floats]:
    """The derivative of the cost formula's value in each coefficient of cost, then in each standard deviation."""
    yield from np.moveaxis(market.cost_terms, 2, 0)
    for number, term in enumerate(encoding.random_cost_positions, len(encoding.spec.random_utility)):
        yield market.cost_terms[:, :, term] * market.nodes[:, [number]]
