"""The mean utilities that give a market its observed shares, and how they move with the coefficients."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from sojourn.models.search.choices import Logit, Searching, handicap
from sojourn.models.search.market import Market
from sojourn.models.search.terms import Coefficients, Terms
from sojourn.statistics.arrays import Floats

TOLERANCE = 1e-12  # of the log odds of each share
CLOSE = 1e-7  # from here one more Newton step reaches that, so it need not be checked
LONGEST_STEP = 8.0
MAX_EVALUATIONS, MAX_SWEEPS = 120, 30


class Inverse(NamedTuple):
    mean: Floats  # (products,) δ; NaN if no mean utilities give these shares
    slopes: Floats  # (products, the optimiser's vector)


def invert(terms: Terms, market: Market, at: Coefficients) -> Inverse:
    """Newton's method on the log odds, which a plain logit makes linear.

    The shares are the gradient of a convex function of δ at every weight, so their Jacobian is positive definite and
    a short enough step always lowers the error. The usual contraction is proven only for weights up to ½.
    """
    shares, weights, personal = market.columns["share"], market.weights, market.personal_utility(at)
    cost, cost_slope = market.costs(at) if terms.cost else (None, None)
    shifted = personal if cost is None else personal - handicap(cost)[:, market.firm]
    is_logit = cost is None or (terms.weight == 0.5 and terms.spec.method in ("exact", "closed_form"))

    def choose(mean: Floats) -> Logit | Searching:
        if cost is None or is_logit:
            return Logit.of(weights, mean + shifted)
        return Searching.of(weights, market.offsets, mean + personal, cost, at.power, terms.summation, False)

    target = np.log(shares / (weights.sum() - shares.sum()))
    found = _solve(choose, target, _logit_start(weights, shifted, target, CLOSE / 10 if is_logit else 0.01))
    if found is None:
        return Inverse(np.full(len(market), np.nan), np.full((len(market), len(terms.labels)), np.nan))
    mean, choices, jacobian = found
    moves = [choices.along(change) for change in _utility_changes(market)]
    if cost is not None and cost_slope is not None:
        for change in _cost_changes(terms, market):
            if isinstance(choices, Searching):
                moves.append(choices.along_cost(change * cost_slope))
            else:
                moves.append(choices.along(-(change * cost_slope * special.expit(cost))[:, market.firm]))
    if terms.weight is None and isinstance(choices, Searching):
        moves.append(choices.along_power() * (1 + at.power))
    return Inverse(mean, -np.linalg.solve(jacobian, np.reshape(moves, (len(moves), len(market))).T))


def _logit_start(weights: Floats, personal: Floats, target: Floats, tolerance: float) -> Floats:
    """Add each product's error to its δ, while that helps. A sweep costs a twentieth of a Newton step."""
    centre = weights @ personal / weights.sum()
    best, mean, least = target - centre, target, np.inf
    worth = np.exp(personal - centre)
    for _ in range(MAX_SWEEPS):
        scale = np.exp(mean)
        outside = weights / (1 + worth @ scale)
        error = target - np.log(outside @ worth * scale / outside.sum())
        size = np.abs(error).max()
        if not size < least:
            break
        mean, least = mean + error, size
        best = mean - centre
        if size < tolerance:
            break
    return np.asarray(best)


def _solve(
    choose: Callable[[Floats], Logit | Searching], target: Floats, mean: Floats
) -> tuple[Floats, Logit | Searching, Floats] | None:
    """δ, the choices there and their Jacobian."""
    step, best = np.zeros(len(mean)), np.inf
    for _ in range(MAX_EVALUATIONS):
        choices = choose(mean + step)
        shares = choices.weights @ choices.bought
        outside = choices.weights.sum() - shares.sum()
        error = target - np.log(shares / outside)
        if not error @ error < best:
            step = step / 3
            if np.abs(step).max() < TOLERANCE:
                return None
            continue
        mean, best, jacobian = mean + step, error @ error, choices.by_utility()
        try:
            step = np.linalg.solve(jacobian / shares[:, None] + jacobian.sum(axis=0) / outside, error)
        except np.linalg.LinAlgError:
            return None
        longest = np.abs(step).max()
        if longest < CLOSE or np.abs(error).max() < TOLERANCE:
            return mean + step, choices, jacobian
        if not np.isfinite(longest):
            return None
        step *= min(1.0, LONGEST_STEP / longest)
    return None


def _utility_changes(market: Market) -> Iterator[Floats]:
    yield from np.moveaxis(market.utility_terms, 2, 0)
    for number, term in enumerate(np.moveaxis(market.random_terms, 2, 0)):
        yield term * market.nodes[:, [number]]


def _cost_changes(terms: Terms, market: Market) -> Iterator[Floats]:
    yield from np.moveaxis(market.cost_terms, 2, 0)
    for number, term in enumerate(terms.random_costs, len(terms.spec.random_utility)):
        yield market.cost_terms[:, :, term] * market.nodes[:, [number]]
