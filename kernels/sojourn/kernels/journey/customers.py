"""A tile's customer effects μ = Lξ, and the quadratics of their journeys.

The journeys' scores and grams, with ξ's standard normal prior, give a precision RR' and a gradient g. A step in ξ is
R'⁻¹(R⁻¹g + ε), with ε standard normal. From latent utilities that is the Gibbs draw; with the losers' integrated
out, a Newton proposal.
"""

from typing import NamedTuple

from sojourn.kernels.distributions import log, normal, uniform
from sojourn.kernels.jit import at
from sojourn.kernels.journey.layout import Globals, Singles
from sojourn.kernels.journey.steps import Desk, integrate_losers
from sojourn.kernels.lanes import Lanes, allocating, fill, gather, lanewise, routine, truncated, where, zeros
from sojourn.kernels.matrices import factor, multiply, solve_backward, solve_forward


class Point(NamedTuple):
    """The customers' effects, and each layer's log likelihood around them."""

    effects: Lanes  # μ
    whitened: Lanes  # ξ
    value: Lanes  # (layers,)
    score: Lanes  # (layers, β and η)
    gram: Lanes  # (layers, entries)


class Algebra(NamedTuple):
    beta: Lanes
    step: Lanes
    pull: Lanes  # R⁻¹g
    root: Lanes  # R
    matrix: Lanes


@allocating
def point_for(size: int, layers: int) -> Point:
    entries = (size + 1) * (size + 2) // 2
    return Point(zeros((size,)), zeros((size,)), zeros((layers,)), zeros((layers, size + 1)), zeros((layers, entries)))


@allocating
def algebra_for(size: int) -> Algebra:
    return Algebra(zeros((size + 1,)), zeros((size,)), zeros((size,)), zeros((size, size)), zeros((size, size)))


@routine
def load_effects(state: Globals, stored: Lanes, group: Lanes, point: Point) -> None:
    """With what the last global move owes them. `group` is each customer's column of the shift."""
    if len(state.root):
        multiply(state.matrix, stored, point.effects)
        for a in range(len(stored)):
            point.effects[a] -= gather(state.shift[a], truncated(group))
        multiply(state.whitener, point.effects, point.whitened)


@routine
def set_coefficients(theta: Singles, context: Lanes, effects: Lanes, beta: Lanes) -> None:
    for a in range(len(effects)):
        beta[a] = gather(theta[a], truncated(context)) + effects[a]
    beta[len(effects)] = fill(theta[len(effects), 0])


@routine
def evaluate(desk: Desk, state: Globals, first: int, contexts: Lanes, point: Point, beta: Lanes) -> None:
    """Fill in the quadratics of the layers from `first` on, with the losers integrated out."""
    for n in range(len(contexts)):
        set_coefficients(state.theta, contexts[n], point.effects, beta)
        point.value[n] = integrate_losers(desk, first + n, beta, point.score[n], point.gram[n])


@routine
def draw_effects(loading: Singles, layers: int, point: Point, work: Algebra, stream: Lanes) -> None:
    """The Gibbs draw. The scores follow the effects."""
    _draw_step(loading, layers, point, work, stream)
    multiply(loading, work.step, work.pull)
    for a in range(len(loading)):
        point.effects[a] += work.pull[a]
    for n in range(layers):
        score, gram, entry = point.score[n], point.gram[n], 0
        for a in range(len(score)):
            for b in range(a):
                score[a] -= gram[at(entry + b)] * work.pull[b]
            for b in range(a + 1 if a < len(loading) else 0):
                score[b] -= gram[at(entry + b)] * work.pull[a]
            entry += a + 1


@routine
def newton_move(desk: Desk, state: Globals, first: int, contexts: Lanes, now: Point, new: Point, work: Algebra) -> None:
    """Propose as Gibbs would, and accept each customer by Metropolis. `now` is brought up to date."""
    size, layers = len(state.root), len(contexts)
    log_ratio = -_draw_step(state.root, layers, now, work, desk.stream)
    for a in range(size):
        new.whitened[a] = now.whitened[a] + work.step[a]
        log_ratio -= 0.5 * work.step[a] * (new.whitened[a] + now.whitened[a])
    multiply(state.root, new.whitened, new.effects)
    evaluate(desk, state, first, contexts, new, work.beta)

    log_ratio += _factor(state.root, layers, new, work)
    for a in range(size):
        noise = work.pull[a] + work.step[a] / work.root[a, a]
        for b in range(a + 1, size):
            noise += work.root[b, a] * work.step[b]
        log_ratio -= 0.5 * noise * noise
    for n in range(layers):
        log_ratio += new.value[n] - now.value[n]
    gain = log_ratio - log(uniform(desk.stream))
    _keep(gain, now.effects, new.effects)
    _keep(gain, now.whitened, new.whitened)
    _keep(gain, now.value[:layers], new.value)
    for n in range(layers):
        _keep(gain, now.score[n], new.score[n])
        _keep(gain, now.gram[n], new.gram[n])


@lanewise
def _keep(gain: Lanes, present: Lanes, proposed: Lanes) -> None:
    for k in range(len(present)):
        present[k] = where(gain > 0.0, proposed[k], present[k])


@routine
def _draw_step(loading: Singles, layers: int, point: Point, work: Algebra, stream: Lanes) -> Lanes:
    """Returns its log density, less a constant."""
    log_density = _factor(loading, layers, point, work)
    for a in range(len(loading)):
        noise = normal(stream)
        work.step[a] = work.pull[a] + noise
        log_density -= 0.5 * noise * noise
    solve_backward(work.root, 0, len(loading), work.step)
    return log_density


@routine
def _factor(loading: Singles, layers: int, point: Point, work: Algebra) -> Lanes:
    """Set R and R⁻¹g, and return log det R."""
    size, root, product, entry = len(loading), work.root, work.matrix, 0
    for a in range(size):
        work.pull[a] = fill(0.0)
        for n in range(layers):
            work.pull[a] += point.score[n, a]
        for b in range(a + 1):
            value = fill(0.0)
            for n in range(layers):
                value += point.gram[n, at(entry + b)]
            root[a, b] = root[b, a] = value
        entry += a + 1
    for a in range(size):  # GL, and then L'GL, where L is lower triangular
        for b in range(a + 1):
            value = fill(0.0)
            for c in range(b, size):
                value += root[a, at(c)] * loading[at(c), b]
            product[a, b] = value
    for a in range(size):
        pull = -point.whitened[a]
        for c in range(a, size):
            pull += loading[at(c), a] * work.pull[at(c)]
        work.pull[a] = pull
        for b in range(a + 1):
            value = fill(1.0 if a == b else 0.0)
            for c in range(a, size):
                value += loading[at(c), a] * product[at(c), b]
            root[a, b] = value
    factor(root, 0, size)
    solve_forward(root, 0, size, work.pull)
    log_determinant = fill(0.0)
    for a in range(size):
        log_determinant -= log(root[a, a])
    return log_determinant
