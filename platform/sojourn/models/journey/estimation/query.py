"""The distribution of the query variables in each context (equations 1 and 2), and the draws of its parameters.

A context's log density of a value q in a slot is a quadratic in q, and the slot's sufficient statistics are the sums of
1, q and q². See `encoding.query` for the slots, and `estimation.priors` for the priors.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from sojourn.models.journey.encoding.query import QueryVariable, slot_ranges
from sojourn.models.journey.estimation.priors import MEAN_PRIOR_VARIANCE, RATE_PRIOR, VARIANCE_PRIOR, WEIGHT_PRIOR_SD
from sojourn.statistics.arrays import Floats


class QueryParams(NamedTuple):
    """The parameters of the query variables."""

    location: Floats  # ω, (contexts, slots): a probability, an exponential rate or a normal mean
    sd: Floats  # σ of each variable; used by real ones
    weight: Floats  # κ of each variable; used by those with levels


def initial_query_params(variables: list[QueryVariable], contexts: int) -> QueryParams:
    """Neutral parameters, from which `draw_query` can start."""
    slots = np.array([variable.slots for variable in variables], float)
    sd = np.array([max(1.0, variable.least_sd) for variable in variables])
    return QueryParams(location=np.ones((contexts, int(slots.sum()))), sd=sd, weight=slots)


def query_log_density(variables: list[QueryVariable], query: QueryParams) -> Floats:
    """Each context's log density, as the coefficients of 1, q and q², of shape (contexts, 3, slots)."""
    table = np.zeros((len(query.location), 3, query.location.shape[1]))
    for (variable, span), sd in zip(slot_ranges(variables), query.sd, strict=True):
        omega = query.location[:, span]
        if variable.kind == "real":
            table[:, 0, span] = -0.5 * (omega / sd) ** 2 - np.log(sd)
            table[:, 1, span] = omega / sd**2
            table[:, 2, span] = -0.5 / sd**2
        else:
            table[:, 0, span] = np.log(omega)
            table[:, 1, span] = -omega if variable.kind == "positive" else 0
    return table


def query_divergences(variables: list[QueryVariable], query: QueryParams) -> Floats:
    """Jeffreys' divergence between the queries of every two contexts. For normals it is the squared distance in sds."""
    total = np.zeros((len(query.location),) * 2)
    for (variable, span), sd in zip(slot_ranges(variables), query.sd, strict=True):
        omega = query.location[:, span]
        if variable.kind == "real":
            natural = omega / sd**2
            mean = omega
        elif variable.kind == "positive":
            natural = -omega
            mean = 1 / omega
        else:
            natural = np.log(omega)
            mean = omega
        total += ((natural[:, None] - natural) * (mean[:, None] - mean)).sum(axis=2)
    return total


def new_context_density(variables: list[QueryVariable], query: QueryParams) -> Floats:
    """`query_log_density` for a new context, with ω integrated over its prior. Its shape is (1, 3, slots).

    A positive variable adds `new_context_tail`.
    """
    table = np.zeros((1, 3, query.location.shape[1]))
    for (variable, span), sd in zip(slot_ranges(variables), query.sd, strict=True):
        if variable.kind == "real":
            variance = MEAN_PRIOR_VARIANCE + sd**2
            table[0, ::2, span.start] = -0.5 * np.log(variance), -0.5 / variance
        elif variable.levels:
            table[0, 0, span] = np.log(variable.shares)
    return table


def new_context_tail(q: float) -> float:
    """The log density of a positive variable in a new context. It is a Lomax, and so no quadratic."""
    return float(-(RATE_PRIOR + 1) * np.log1p(max(q, 0) / RATE_PRIOR))


def draw_query(variables: list[QueryVariable], sums: Floats, present: QueryParams, rng: Generator) -> QueryParams:
    """Draw the parameters given the sums of shape (contexts, slots, 3) (step 6 of Appendix C)."""
    location = np.empty(sums.shape[:2])
    sd = present.sd.copy()
    weight = present.weight.copy()
    for m, (variable, span) in enumerate(slot_ranges(variables)):
        count, total, squares = sums[:, span].transpose(2, 0, 1)
        if variable.kind == "positive":
            location[:, span] = rng.gamma(RATE_PRIOR + count, 1 / (RATE_PRIOR + total))
        elif variable.kind == "real":
            precision = 1 / MEAN_PRIOR_VARIANCE + count / sd[m] ** 2
            mean = rng.normal(total / sd[m] ** 2 / precision, precision**-0.5)
            location[:, span] = mean
            residual = (squares - 2 * mean * total + count * mean**2).sum()
            shape = VARIANCE_PRIOR[0] + count.sum() / 2
            rate = VARIANCE_PRIOR[1] + residual / 2
            sd[m] = _draw_sd(shape, rate, variable.least_sd, rng)
        else:
            shares = np.array(variable.shares)
            weight[m] = _draw_weight(weight[m], count, shares, rng)
            gammas = np.maximum(rng.standard_gamma(count + weight[m] * shares), 1e-30)
            location[:, span] = gammas / gammas.sum(axis=1, keepdims=True)
    return QueryParams(location, sd, weight)


def _draw_weight(weight: float, counts: Floats, shares: Floats, rng: Generator) -> float:
    """A Metropolis step of log κ, with ω integrated out."""
    weights = weight * np.exp([0, rng.normal(0, 0.6)])  # the present one, and the proposal
    prior = weights[:, None, None] * shares
    log_density = (special.gammaln(prior + counts) - special.gammaln(prior)).sum(axis=(1, 2))
    totals = weights[:, None]
    log_density += (special.gammaln(totals) - special.gammaln(totals + counts.sum(axis=1))).sum(axis=1)
    log_density -= 0.5 * (np.log(weights / len(shares)) / WEIGHT_PRIOR_SD) ** 2
    accepted = rng.standard_exponential() > log_density[0] - log_density[1]
    return float(weights[1] if accepted else weights[0])


def _draw_sd(shape: float, rate: float, min_sd: float, rng: Generator) -> float:
    """Draw the square root of an inverse-gamma variance, truncated below at `min_sd`."""
    max_precision = 1 / min_sd**2
    mass = special.gammainc(shape, rate * max_precision)
    if mass > 1e-200:
        return float((special.gammaincinv(shape, (1 - rng.random()) * mass) / rate) ** -0.5)
    # So far out in its tail, the precision's density is exponential below the bound.
    return float((max_precision - rng.exponential(1 / ((shape - 1) / max_precision - rate))) ** -0.5)
