"""Draws of each journey's context z (step 5 of Appendix C)."""

from typing import NamedTuple

from sojourn.kernels.distributions import exp, pick, uniform
from sojourn.kernels.journey.customers import Expansion, set_coefficients
from sojourn.kernels.journey.layout import ContextPrior, KernelParams, Singles, Tiles, Unsigned
from sojourn.kernels.journey.likelihood import StepWorkspace, log_density
from sojourn.kernels.lanes import Lanes, allocating, fill, gather, lanewise, maximum, routine, truncated, where, zeros
from sojourn.kernels.matrices import multiply


class ContextWorkspace(NamedTuple):
    """Scratch arrays for drawing the contexts of one layer."""

    log_prior: Lanes  # (contexts,) of the share and the query
    weights: Lanes  # (contexts,)
    candidates: Lanes  # (candidates,) the present context comes first
    probabilities: Lanes  # (candidates,)
    accepted: Lanes  # (1,) 1 where `draw_context` accepted its proposal, and 0 elsewhere


@allocating
def context_workspace(contexts: int, candidates: int) -> ContextWorkspace:
    """A `ContextWorkspace` of zeros."""
    return ContextWorkspace(
        zeros((contexts,)), zeros((contexts,)), zeros((candidates,)), zeros((candidates,)), zeros((1,))
    )


@routine
def set_log_prior(tiles: Tiles, prior: ContextPrior, layer: int, out: Lanes) -> None:
    """Set `out[c]` to log π_c plus the log density of the journey's query in context c (equations 1 and 2)."""
    for c in range(len(out)):
        out[c] = fill(prior.log_shares[c])
    for m in range(len(prior.slot)):
        slot = tiles.query_slot[layer, m]
        q = tiles.query_value[layer, m]
        numeric_slot = prior.slot[m]
        for c in range(len(out)):
            if numeric_slot < 0:
                term = gather(prior.query[c, 0], truncated(maximum(slot, 0.0)))
            else:
                term = prior.query[c, 0, numeric_slot] + q * (
                    prior.query[c, 1, numeric_slot] + q * prior.query[c, 2, numeric_slot]
                )
            out[c] += where(slot < 0.0, 0.0, term)


@lanewise
def _exponentiate(logs: Lanes, power: float, out: Lanes) -> None:
    """Set `out` to exp(power × logs), scaled to a largest value of 1."""
    best = logs[0]
    for c in range(len(logs)):
        best = maximum(best, logs[c])
    for c in range(len(logs)):
        out[c] = exp(power * (logs[c] - best))


@routine
def draw_from_prior(scratch: ContextWorkspace, stream: Lanes) -> Lanes:
    """Draw z given the query alone, from `scratch.log_prior`."""
    _exponentiate(scratch.log_prior, 1.0, scratch.weights)
    return pick(scratch.weights, stream)


@routine
def swap_context(
    params: KernelParams,
    offsets: Singles,
    is_only: Lanes,
    context: Lanes,
    expansion: Expansion,
    scratch: ContextWorkspace,
    stream: Lanes,
) -> Lanes:
    """Where `is_only` is positive, draw z given β = θ + μ, and let μ take up the difference. `offsets` is L⁻¹θ."""
    whitened = expansion.whitened
    weights = scratch.weights
    for c in range(len(weights)):
        weights[c] = scratch.log_prior[c]
    for a in range(len(whitened)):
        whitened[a] += gather(offsets[a], truncated(context))
        for c in range(len(weights)):
            residual = whitened[a] - offsets[a, c]
            weights[c] -= 0.5 * residual * residual
    _exponentiate(weights, 1.0, weights)
    context = where(is_only > 0.0, pick(weights, stream), context)
    for a in range(len(whitened)):
        whitened[a] -= gather(offsets[a], truncated(context))
    multiply(params.root, whitened, expansion.effects)
    return context


@routine
def draw_context(
    workspace: StepWorkspace,
    theta: Singles,
    order: Unsigned,
    layer: int,
    context: Lanes,
    effects: Lanes,
    scratch: ContextWorkspace,
    beta: Lanes,
) -> Lanes:
    """Draw z given μ and the winners' utilities. Given the losers' too, it would hardly ever change.

    Contexts lie round a circle in the given order, each as wide as the root of its prior probability. Candidates
    are those under evenly spaced marks, of which the first falls anywhere in the present one. So the cost does not
    grow with the number of contexts. The choice among them is Liu's (1996) Metropolised Gibbs step, which seldom stays.
    """
    widths = scratch.weights
    candidates = scratch.candidates
    probabilities = scratch.probabilities
    _exponentiate(scratch.log_prior, 0.5, widths)
    circle = fill(0.0)
    start = fill(0.0)
    within = uniform(workspace.stream)
    for c in order:
        start = where(context == c, circle + within * widths[c], start)
        circle += widths[c]
    for m in range(len(candidates)):
        mark = start + circle * (m / len(candidates))
        distance = where(mark < circle, mark, mark - circle)
        candidate = context
        log_prior = fill(0.0)
        for c in order:
            reached = (distance >= 0.0) if m else (context == c)
            candidate = where(reached, c, candidate)
            log_prior = where(reached, scratch.log_prior[c], log_prior)
            distance -= widths[c]
        set_coefficients(theta, candidate, effects, beta)
        candidates[m] = candidate
        probabilities[m] = log_density(workspace, layer, beta) + 0.5 * log_prior

    _exponentiate(probabilities, 1.0, probabilities)
    picked = pick(probabilities[1:], workspace.stream) + 1.0
    mass_of_proposals = fill(0.0)
    chosen = context
    mass_of_return = probabilities[0]
    for m in range(1, len(candidates)):
        mass_of_proposals = mass_of_proposals + probabilities[m]
        mass_of_return = mass_of_return + where(picked == m, 0.0, probabilities[m])
        chosen = where(picked == m, candidates[m], chosen)
    accepted = where(uniform(workspace.stream) * mass_of_return < mass_of_proposals, 1.0, 0.0)
    scratch.accepted[0] = accepted
    return where(accepted > 0.0, chosen, context)
