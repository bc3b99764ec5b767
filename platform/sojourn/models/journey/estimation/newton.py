"""Metropolis-Hastings moves of the global parameters along Newton steps, with the losers' utilities integrated out.

A move takes two round trips: one for the likelihood's derivatives at the present values, and one for those at the
proposal. Every third sweep moves each context's ζ on its own, and the others move what all contexts share: m, τ, η and
columns of L. Both hold ξ still, so μ = Lξ moves with L.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sojourn.kernels.journey.layout import SharedJacobian, Unsigned
from sojourn.kernels.journey.sweeps import LikelihoodSums
from sojourn.modelling.sampler import Transition
from sojourn.models.journey.estimation.likelihood import DerivativesBroadcast, as_float32, kernel_params
from sojourn.models.journey.estimation.priors import log_covariance_prior
from sojourn.models.journey.estimation.state import Params, Population, Structure, no_shift
from sojourn.statistics.arrays import Floats
from sojourn.statistics.gaussian import NewtonProposal, unpack

MAX_ROOT_ENTRIES = 80  # columns of L moved at once, times their length
TARGET_ACCEPTANCE = 0.6


class Derivatives(NamedTuple):
    """A log density with its derivatives. The first axis runs over blocks that are accepted separately."""

    value: Floats
    gradient: Floats
    hessian: Floats  # negated


class FreeEntries(NamedTuple):
    """The shared parameters that a move changes, as entries of `_table`."""

    rows: Unsigned
    columns: Unsigned

    @staticmethod
    def of(structure: Structure, params: Params) -> "FreeEntries":
        """The entries for this sweep."""
        free = np.zeros((structure.size + 1, structure.size + 2), bool)
        free[:, 0] = True
        free[:-1, 1] = structure.contexts > 1
        free[:-1, 2:] = np.tri(structure.size, dtype=bool) & params.proposal.columns & structure.customer_effects
        rows, columns = np.nonzero(free)
        return FreeEntries(rows.astype(np.uint32), columns.astype(np.uint32))


def _table(population: Population) -> Floats:
    """The shared parameters, with a row for each of (β, η) and the columns (m, τ, L)."""
    table = np.zeros((len(population.centre) + 1, len(population.centre) + 2))
    table[:-1] = np.column_stack([population.centre, population.context_sd, population.root])
    table[-1, 0] = population.rank
    return table


def _moves_contexts(structure: Structure, params: Params) -> bool:
    return structure.contexts > 1 and params.sweep % 3 == 0


def at_present(structure: Structure, params: Params) -> DerivativesBroadcast:
    """The broadcast of the first round trip. The customers' own Newton move shares its derivatives."""
    move = structure.moves.newton_local and structure.customer_effects
    return DerivativesBroadcast(
        kernel_params(structure, params), _jacobian(structure, params), store_effects=True, move_effects=move
    )


def at_proposal(structure: Structure, params: Params) -> DerivativesBroadcast:
    """The broadcast of the second round trip, which changes nothing on the shards."""
    pending = params.pending._replace(matrix=_effect_map(params))
    proposed = kernel_params(structure, params._replace(population=params.proposal.population, pending=pending))
    return DerivativesBroadcast(proposed, _jacobian(structure, params), store_effects=False, move_effects=False)


def _effect_map(params: Params) -> Floats:
    """The matrix that takes μ to its value under the proposed L, with ξ held still."""
    return params.proposal.population.root @ np.linalg.inv(params.population.root)


def _jacobian(structure: Structure, params: Params) -> SharedJacobian:
    deviations = as_float32(params.population.deviations.T)
    if not structure.moves.newton_global or _moves_contexts(structure, params):
        return SharedJacobian(np.empty(0, np.uint32), np.empty(0, np.uint32), deviations)
    rows, columns = FreeEntries.of(structure, params)
    # In the vector (1, ζ, ξ): m and η are multiplied by 1, τ_k by ζ_k, and column k of L by ξ_k.
    multiplier = np.where(columns == 1, 1 + rows, structure.size - 1 + columns)
    multiplier[columns == 0] = 0
    return SharedJacobian(rows, multiplier.astype(np.uint32), deviations)


def _log_posterior(
    structure: Structure, params: Params, population: Population, sums: LikelihoodSums
) -> tuple[Floats, Derivatives]:
    """The moving parameters' values, and the log posterior with its derivatives in them."""
    likelihood = Derivatives(sums.value, sums.gradient, unpack(sums.hessian))
    if _moves_contexts(structure, params):
        zeta = population.deviations
        tau = population.context_sd
        value = likelihood.value - 0.5 * (zeta**2).sum(axis=1)
        hessian = tau[:, None] * likelihood.hessian * tau
        return zeta, Derivatives(value, tau * likelihood.gradient - zeta, hessian + np.eye(structure.size))

    priors = structure.priors
    table = _table(population)
    root = population.root
    curvature = np.full(table.shape, priors.scale_sd**-2)
    curvature[:, 0] = priors.mean_sd**-2
    gradient = -curvature * table
    log_prior = 0.5 * (gradient * table)[:, :2].sum()
    if structure.customer_effects:
        jacobian = structure.size - np.arange(structure.size)  # of L → Σ, as the power of each L_kk
        diagonal = np.diag(root)
        log_prior += log_covariance_prior(root, priors) + jacobian @ np.log(np.abs(diagonal))
        shrinkage = (structure.size + 2) / (root**2).sum(axis=1, keepdims=True)
        gradient[:-1, 2:] += np.diag((jacobian + 2) / diagonal) - shrinkage * root
        # The prior is not log-concave in L, so a positive stand-in serves as its curvature.
        curvature[:-1, 2:] += np.where(np.eye(structure.size), (jacobian + 2) / diagonal**2, shrinkage)
    free = tuple(FreeEntries.of(structure, params))
    hessian = likelihood.hessian + np.diag(curvature[free])
    return table[free][None], Derivatives(likelihood.value + log_prior, likelihood.gradient + gradient[free], hessian)


def _step_size(structure: Structure, params: Params) -> float:
    return 1.0 if _moves_contexts(structure, params) else params.proposal.step_size


def propose(structure: Structure, params: Params, likelihood: LikelihoodSums, rng: Generator) -> Transition[Params]:
    """Draw a proposal from the derivatives at the present values, and keep it in `params.proposal`."""
    params = params._replace(pending=no_shift(structure.contexts, structure.size))
    accepted, proposals = likelihood.proposals
    acceptance = {"newton_customer": float(accepted / proposals)} if proposals else {}
    if not structure.moves.newton_global:
        return Transition(params, acceptance)
    values, posterior = _log_posterior(structure, params, params.population, likelihood)
    newton = NewtonProposal(posterior.hessian, posterior.gradient, _step_size(structure, params))
    step = newton.draw(rng)
    if _moves_contexts(structure, params):
        proposed = params.population._replace(deviations=values + step)
    else:
        table = _table(params.population)
        table[tuple(FreeEntries.of(structure, params))] += step[0]
        centre = table[:-1, 0].copy()
        context_sd = table[:-1, 1].copy()
        root = table[:-1, 2:].copy()
        proposed = Population(centre, context_sd, params.population.deviations, root, table[-1, 0])
    log_weight = posterior.value + newton.log_density(step)
    proposal = params.proposal._replace(population=proposed, log_weight=log_weight, log_posterior=posterior.value)
    return Transition(params._replace(proposal=proposal), acceptance)


def decide(structure: Structure, params: Params, likelihood: LikelihoodSums, rng: Generator) -> Transition[Params]:
    """Accept or reject the proposal, given the derivatives there. In warm-up, also adapt the step size."""
    proposal = params.proposal
    present = params.population
    values, posterior = _log_posterior(structure, params, proposal.population, likelihood)
    if _moves_contexts(structure, params):
        reverse_step = present.deviations - values
    else:
        reverse_step = _table(present)[tuple(FreeEntries.of(structure, params))] - values
    newton = NewtonProposal(posterior.hessian, posterior.gradient, _step_size(structure, params))
    log_ratio = posterior.value + newton.log_density(reverse_step) - proposal.log_weight
    accepted = rng.standard_exponential(len(log_ratio)) > -log_ratio
    if params.sweep < structure.tuning // 2:
        # Far from the mode, the way back is so unlikely that even good steps would be refused.
        # Small gains do not count, since the prior's density alone would pay them for shrinking L to nothing.
        accepted |= posterior.value > proposal.log_posterior + values.shape[1]

    if _moves_contexts(structure, params):
        deviations = np.where(accepted[:, None], proposal.population.deviations, present.deviations)
        params = params._replace(population=present._replace(deviations=deviations))
        return Transition(params, {"newton_context": float(accepted.mean())})
    if accepted[0]:
        params = params._replace(
            population=proposal.population, pending=params.pending._replace(matrix=_effect_map(params))
        )
    step_size = proposal.step_size
    if params.sweep < structure.tuning:
        step_size = float(np.clip(step_size * np.exp(0.1 * (accepted[0] - TARGET_ACCEPTANCE)), 0.02, 1.0))
    columns = rng.permutation(structure.size) < max(1, MAX_ROOT_ENTRIES // structure.size)
    params = params._replace(proposal=proposal._replace(step_size=step_size, columns=columns))
    return Transition(params, {"newton_shared": float(accepted[0])})
