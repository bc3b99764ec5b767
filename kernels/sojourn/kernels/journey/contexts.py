"""Each journey's context z."""

from typing import NamedTuple

from sojourn.kernels.distributions import exp, pick, uniform
from sojourn.kernels.journey.customers import Point, set_coefficients
from sojourn.kernels.journey.layout import ContextPrior, Globals, Index, Singles, Tiles
from sojourn.kernels.journey.steps import Desk, log_density
from sojourn.kernels.lanes import Lanes, allocating, fill, gather, lanewise, maximum, routine, truncated, where, zeros
from sojourn.kernels.matrices import multiply


class Ballot(NamedTuple):
    log_prior: Lanes  # (contexts,) of the share and the query
    weights: Lanes  # (contexts,)
    candidates: Lanes
    chances: Lanes  # (candidates,)


@allocating
def ballot_for(contexts: int, candidates: int) -> Ballot:
    return Ballot(zeros((contexts,)), zeros((contexts,)), zeros((candidates,)), zeros((candidates,)))


@routine
def set_log_prior(tiles: Tiles, prior: ContextPrior, layer: int, out: Lanes) -> None:
    for c in range(len(out)):
        out[c] = fill(prior.log_shares[c])
    for m in range(len(prior.slot)):
        slot, q, own = tiles.query_slot[layer, m], tiles.query_value[layer, m], prior.slot[m]
        for c in range(len(out)):
            if own < 0:
                term = gather(prior.query[c, 0], truncated(maximum(slot, 0.0)))
            else:
                term = prior.query[c, 0, own] + q * (prior.query[c, 1, own] + q * prior.query[c, 2, own])
            out[c] += where(slot < 0.0, 0.0, term)


@lanewise
def _exponentiate(logs: Lanes, power: float, out: Lanes) -> None:
    """Scaled to a largest value of 1."""
    best = logs[0]
    for c in range(len(logs)):
        best = maximum(best, logs[c])
    for c in range(len(logs)):
        out[c] = exp(power * (logs[c] - best))


@routine
def draw_from_prior(ballot: Ballot, stream: Lanes) -> Lanes:
    _exponentiate(ballot.log_prior, 1.0, ballot.weights)
    return pick(ballot.weights, stream)


@routine
def swap_context(
    state: Globals, offsets: Singles, is_only: Lanes, context: Lanes, point: Point, ballot: Ballot, stream: Lanes
) -> Lanes:
    """Where `is_only` is positive, draw z given β = θ + μ, and let μ take up the difference. `offsets` is L⁻¹θ."""
    whitened, weights = point.whitened, ballot.weights
    for c in range(len(weights)):
        weights[c] = ballot.log_prior[c]
    for a in range(len(whitened)):
        whitened[a] += gather(offsets[a], truncated(context))
        for c in range(len(weights)):
            gap = whitened[a] - offsets[a, c]
            weights[c] -= 0.5 * gap * gap
    _exponentiate(weights, 1.0, weights)
    context = where(is_only > 0.0, pick(weights, stream), context)
    for a in range(len(whitened)):
        whitened[a] -= gather(offsets[a], truncated(context))
    multiply(state.root, whitened, point.effects)
    return context


@routine
def draw_context(
    desk: Desk, theta: Singles, order: Index, layer: int, context: Lanes, effects: Lanes, ballot: Ballot, beta: Lanes
) -> Lanes:
    """z given μ and the winners' utilities. Given the losers' too, it would hardly ever change.

    Contexts lie round a circle in the given order, each as wide as the root of its prior chance. The candidates are
    those under evenly spaced marks, of which the first falls anywhere in the present one. So the cost does not grow
    with the number of contexts. The choice among them is Liu's (1996) Metropolised Gibbs step, which seldom stays.
    """
    widths, candidates, chances = ballot.weights, ballot.candidates, ballot.chances
    _exponentiate(ballot.log_prior, 0.5, widths)
    circle, start, within = fill(0.0), fill(0.0), uniform(desk.stream)
    for c in order:
        start = where(context == c, circle + within * widths[c], start)
        circle += widths[c]
    for m in range(len(candidates)):
        mark = start + circle * (m / len(candidates))
        left, candidate, log_prior = where(mark < circle, mark, mark - circle), context, fill(0.0)
        for c in order:
            reached = (left >= 0.0) if m else (context == c)
            candidate, log_prior = where(reached, c, candidate), where(reached, ballot.log_prior[c], log_prior)
            left -= widths[c]
        set_coefficients(theta, candidate, effects, beta)
        candidates[m], chances[m] = candidate, log_density(desk, layer, beta) + 0.5 * log_prior

    _exponentiate(chances, 1.0, chances)
    picked, others, chosen, rest = pick(chances[1:], desk.stream) + 1.0, fill(0.0), context, chances[0]
    for m in range(1, len(candidates)):
        others, rest = others + chances[m], rest + where(picked == m, 0.0, chances[m])
        chosen = where(picked == m, candidates[m], chosen)
    return where(uniform(desk.stream) * rest < others, chosen, context)
