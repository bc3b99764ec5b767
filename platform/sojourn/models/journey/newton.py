"""Metropolis moves of the globals along Newton steps, with the losers' utilities integrated out.

A move takes two round trips: one for the likelihood's derivatives here, and one for those at the proposal. Sweeps take
turns between moving each context's ζ on its own and moving what all share: m, τ, η and columns of L. Both hold ξ
still, so μ = Lξ moves with L.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.journey.layout import Floats, Index, Levers
from sojourn.models.journey.gibbs import log_covariance_prior
from sojourn.models.journey.local import NewtonBrief, globals_of, present_globals, singles
from sojourn.models.journey.state import Params, Population, Structure, nothing_owed
from sojourn.statistics.gaussian import NewtonProposal, unpack

MAX_COLUMNS_AREA = 80  # columns of L moved at once, times their length
AIMED_ACCEPTANCE = 0.6

Likelihood = tuple[Floats, Floats, Floats]  # from `sweeps.derivatives`


class Derivatives(NamedTuple):
    """Of a log density. The first axis runs over blocks that are accepted separately."""

    value: Floats
    gradient: Floats
    hessian: Floats  # negated


class Unknowns(NamedTuple):
    """The shared parameters, as entries of a table with a row for each of (β, η) and the columns (m, τ, L)."""

    rows: Index
    columns: Index

    @staticmethod
    def of(structure: Structure, params: Params) -> "Unknowns":
        free = np.zeros((structure.size + 1, structure.size + 2), bool)
        free[:, 0] = True
        free[:-1, 1] = structure.contexts > 1
        free[:-1, 2:] = np.tri(structure.size, dtype=bool) & params.proposal.columns & structure.customer_effects
        return Unknowns(*(index.astype(np.uint32) for index in np.nonzero(free)))


def _table(population: Population) -> Floats:
    table = np.zeros((len(population.centre) + 1, len(population.centre) + 2))
    table[:-1] = np.column_stack([population.centre, population.spread, population.root])
    table[-1, 0] = population.rank
    return table


def _by_context(structure: Structure, params: Params) -> bool:
    return structure.contexts > 1 and params.sweep % 3 == 0


def at_present(structure: Structure, params: Params) -> NewtonBrief:
    """The first round trip. The customers' own Newton move goes here, since it needs the same derivatives."""
    move = structure.moves.newton_local and structure.customer_effects
    return NewtonBrief(present_globals(structure, params), _levers(structure, params), True, move)


def at_proposal(structure: Structure, params: Params) -> NewtonBrief:
    """The second changes nothing."""
    carried = params.owed._replace(matrix=_transport(params))
    state = globals_of(structure, params.proposal.population, params.filters, carried)
    return NewtonBrief(state, _levers(structure, params), False, False)


def _transport(params: Params) -> Floats:
    return params.proposal.population.root @ np.linalg.inv(params.population.root)


def _levers(structure: Structure, params: Params) -> Levers:
    rows = source = np.empty(0, np.uint32)
    if structure.moves.newton_global and not _by_context(structure, params):
        rows, columns = Unknowns.of(structure, params)
        source = np.where(columns == 0, 0, np.where(columns == 1, 1 + rows, structure.size - 1 + columns))
    return Levers(rows, source.astype(np.uint32), singles(params.population.deviations.T))


def _posterior(
    structure: Structure, params: Params, population: Population, sums: Likelihood
) -> tuple[Floats, Derivatives]:
    """The moving parameters' values, and the log posterior's derivatives in them."""
    likelihood = Derivatives(sums[0], sums[1], unpack(sums[2]))
    if _by_context(structure, params):
        zeta, tau = population.deviations, population.spread
        value, hessian = likelihood.value - 0.5 * (zeta**2).sum(axis=1), tau[:, None] * likelihood.hessian * tau
        return zeta, Derivatives(value, tau * likelihood.gradient - zeta, hessian + np.eye(structure.size))

    priors, table, root = structure.priors, _table(population), population.root
    curvature = np.full(table.shape, priors.spread**-2)
    curvature[:, 0] = priors.centre**-2
    gradient = -curvature * table
    log_prior = 0.5 * (gradient * table)[:, :2].sum()
    if structure.customer_effects:
        jacobian, diagonal = structure.size - np.arange(structure.size), np.diag(root)  # of L → Σ, a power of each L_kk
        log_prior += log_covariance_prior(root, priors) + jacobian @ np.log(np.abs(diagonal))
        inward = (structure.size + 2) / (root**2).sum(axis=1, keepdims=True)
        gradient[:-1, 2:] += np.diag((jacobian + 2) / diagonal) - inward * root
        # The prior is not log-concave in L, so a positive stand-in serves as its curvature.
        curvature[:-1, 2:] += np.where(np.eye(structure.size), (jacobian + 2) / diagonal**2, inward)
    free = tuple(Unknowns.of(structure, params))
    hessian = likelihood.hessian + np.diag(curvature[free])
    return table[free][None], Derivatives(likelihood.value + log_prior, likelihood.gradient + gradient[free], hessian)


def _stride(structure: Structure, params: Params) -> float:
    return 1.0 if _by_context(structure, params) else params.proposal.stride


def propose(structure: Structure, params: Params, likelihood: Likelihood, rng: Generator) -> Params:
    params = params._replace(owed=nothing_owed(structure.contexts, structure.size))
    if not structure.moves.newton_global:
        return params
    values, posterior = _posterior(structure, params, params.population, likelihood)
    newton = NewtonProposal(posterior.hessian, posterior.gradient, _stride(structure, params))
    step = newton.draw(rng)
    if _by_context(structure, params):
        proposed = params.population._replace(deviations=values + step)
    else:
        table = _table(params.population)
        table[tuple(Unknowns.of(structure, params))] += step[0]
        centre, spread, root = table[:-1, 0].copy(), table[:-1, 1].copy(), table[:-1, 2:].copy()
        proposed = Population(centre, spread, params.population.deviations, root, table[-1, 0])
    log_weight = posterior.value + newton.log_density(step)
    return params._replace(
        proposal=params.proposal._replace(population=proposed, log_weight=log_weight, log_posterior=posterior.value)
    )


def decide(structure: Structure, params: Params, likelihood: Likelihood, rng: Generator) -> Params:
    proposal, present = params.proposal, params.population
    values, posterior = _posterior(structure, params, proposal.population, likelihood)
    back = (
        present.deviations if _by_context(structure, params) else _table(present)[tuple(Unknowns.of(structure, params))]
    ) - values
    newton = NewtonProposal(posterior.hessian, posterior.gradient, _stride(structure, params))
    log_ratio = posterior.value + newton.log_density(back) - proposal.log_weight
    accepted = rng.standard_exponential(len(log_ratio)) > -log_ratio
    if params.sweep < structure.tuning // 2:
        # Far from the mode, the way back is so unlikely that even good steps would be refused.
        # Small gains do not count, since the prior's density alone would pay them for shrinking L to nothing.
        accepted |= posterior.value > proposal.log_posterior + values.shape[1]

    if _by_context(structure, params):
        deviations = np.where(accepted[:, None], proposal.population.deviations, present.deviations)
        return params._replace(population=present._replace(deviations=deviations))
    if accepted[0]:
        params = params._replace(population=proposal.population, owed=params.owed._replace(matrix=_transport(params)))
    stride = proposal.stride
    if params.sweep < structure.tuning:
        stride = float(np.clip(stride * np.exp(0.1 * (accepted[0] - AIMED_ACCEPTANCE)), 0.02, 1.0))
    columns = rng.permutation(structure.size) < max(1, MAX_COLUMNS_AREA // structure.size)
    return params._replace(proposal=proposal._replace(stride=stride, columns=columns))
