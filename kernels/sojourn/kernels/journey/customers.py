"""A tile's customer effects μ = Lξ, and the quadratics of their journeys.

The journeys' scores and grams, with ξ's standard normal prior, give a precision RR' and a gradient g. A step in ξ is
R'⁻¹(R⁻¹g + ε), with ε standard normal. From latent utilities that is the Gibbs draw; with the losers' integrated
out, a Newton proposal.
"""

from typing import NamedTuple

from sojourn.kernels.distributions import log, normal, uniform
from sojourn.kernels.jit import at
from sojourn.kernels.journey.layout import KernelParams, Singles
from sojourn.kernels.journey.likelihood import StepWorkspace, integrate_losers
from sojourn.kernels.lanes import Lanes, allocating, fill, gather, lanewise, routine, truncated, where, zeros
from sojourn.kernels.matrices import factor, multiply, solve_backward, solve_forward


class Expansion(NamedTuple):
    """A tile's customer effects, and the second-order expansion of each layer's log likelihood around them."""

    effects: Lanes  # μ
    whitened: Lanes  # ξ
    value: Lanes  # (layers,)
    score: Lanes  # (layers, β and η)
    gram: Lanes  # (layers, entries)


class EffectWorkspace(NamedTuple):
    """Scratch arrays for the linear algebra of one tile's customer effects."""

    beta: Lanes  # (β, η) of one layer
    step: Lanes  # in ξ
    scaled_score: Lanes  # R⁻¹g
    root: Lanes  # R
    matrix: Lanes  # an intermediate product


@allocating
def empty_expansion(size: int, layers: int) -> Expansion:
    """An `Expansion` of zeros, for a β of this size and so many layers."""
    entries = (size + 1) * (size + 2) // 2
    return Expansion(
        zeros((size,)), zeros((size,)), zeros((layers,)), zeros((layers, size + 1)), zeros((layers, entries))
    )


@allocating
def effect_workspace(size: int) -> EffectWorkspace:
    """An `EffectWorkspace` of zeros, for a β of this size."""
    return EffectWorkspace(zeros((size + 1,)), zeros((size,)), zeros((size,)), zeros((size, size)), zeros((size, size)))


@routine
def load_effects(params: KernelParams, stored: Lanes, group: Lanes, expansion: Expansion) -> None:
    """Put the `stored` effects into the expansion, after applying what the last global move left pending.

    `group` is each customer's column of `params.effect_shift`.
    """
    if len(params.root):
        multiply(params.effect_map, stored, expansion.effects)
        for a in range(len(stored)):
            expansion.effects[a] -= gather(params.effect_shift[a], truncated(group))
        multiply(params.inverse_root, expansion.effects, expansion.whitened)


@routine
def set_coefficients(theta: Singles, context: Lanes, effects: Lanes, beta: Lanes) -> None:
    """Set `beta` to each lane's (β, η), where β = θ_z + μ."""
    for a in range(len(effects)):
        beta[a] = gather(theta[a], truncated(context)) + effects[a]
    beta[len(effects)] = fill(theta[len(effects), 0])


@routine
def expand_likelihood(
    workspace: StepWorkspace, params: KernelParams, first: int, contexts: Lanes, expansion: Expansion, beta: Lanes
) -> None:
    """Expand the log likelihood of the layers from `first` on, with the losers' utilities integrated out."""
    for n in range(len(contexts)):
        set_coefficients(params.theta, contexts[n], expansion.effects, beta)
        expansion.value[n] = integrate_losers(workspace, first + n, beta, expansion.score[n], expansion.gram[n])


@routine
def draw_effects(cholesky: Singles, layers: int, expansion: Expansion, algebra: EffectWorkspace, stream: Lanes) -> None:
    """The Gibbs draw of μ (step 4 of Appendix C). The scores are moved to the new μ."""
    _draw_step(cholesky, layers, expansion, algebra, stream)
    multiply(cholesky, algebra.step, algebra.scaled_score)
    for a in range(len(cholesky)):
        expansion.effects[a] += algebra.scaled_score[a]
    for n in range(layers):
        score = expansion.score[n]
        gram = expansion.gram[n]
        entry = 0
        for a in range(len(score)):
            for b in range(a):
                score[a] -= gram[at(entry + b)] * algebra.scaled_score[b]
            for b in range(a + 1 if a < len(cholesky) else 0):
                score[b] -= gram[at(entry + b)] * algebra.scaled_score[a]
            entry += a + 1


@routine
def newton_move(
    workspace: StepWorkspace,
    params: KernelParams,
    first: int,
    contexts: Lanes,
    present: Expansion,
    proposed: Expansion,
    algebra: EffectWorkspace,
) -> Lanes:
    """A Metropolis-Hastings move of each customer's μ, proposed from the expansion at the `present` value.

    `present` is brought up to date. Returns 1 in the lanes that accepted, and 0 in the others.
    """
    size = len(params.root)
    layers = len(contexts)
    log_ratio = -_draw_step(params.root, layers, present, algebra, workspace.stream)
    for a in range(size):
        proposed.whitened[a] = present.whitened[a] + algebra.step[a]
        log_ratio -= 0.5 * algebra.step[a] * (proposed.whitened[a] + present.whitened[a])
    multiply(params.root, proposed.whitened, proposed.effects)
    expand_likelihood(workspace, params, first, contexts, proposed, algebra.beta)

    log_ratio += _factor(params.root, layers, proposed, algebra)
    for a in range(size):
        noise = algebra.scaled_score[a] + algebra.step[a] / algebra.root[a, a]
        for b in range(a + 1, size):
            noise += algebra.root[b, a] * algebra.step[b]
        log_ratio -= 0.5 * noise * noise
    for n in range(layers):
        log_ratio += proposed.value[n] - present.value[n]
    log_excess = log_ratio - log(uniform(workspace.stream))
    _accept(log_excess, present.effects, proposed.effects)
    _accept(log_excess, present.whitened, proposed.whitened)
    _accept(log_excess, present.value[:layers], proposed.value)
    for n in range(layers):
        _accept(log_excess, present.score[n], proposed.score[n])
        _accept(log_excess, present.gram[n], proposed.gram[n])
    return where(log_excess > 0.0, 1.0, 0.0)


@lanewise
def _accept(log_excess: Lanes, present: Lanes, proposed: Lanes) -> None:
    """Copy `proposed` to `present` in the lanes whose log ratio exceeds the log of their uniform draw."""
    for k in range(len(present)):
        present[k] = where(log_excess > 0.0, proposed[k], present[k])


@routine
def _draw_step(cholesky: Singles, layers: int, expansion: Expansion, algebra: EffectWorkspace, stream: Lanes) -> Lanes:
    """Draw `algebra.step`, and return its log density less a constant."""
    log_density = _factor(cholesky, layers, expansion, algebra)
    for a in range(len(cholesky)):
        noise = normal(stream)
        algebra.step[a] = algebra.scaled_score[a] + noise
        log_density -= 0.5 * noise * noise
    solve_backward(algebra.root, 0, len(cholesky), algebra.step)
    return log_density


@routine
def _factor(cholesky: Singles, layers: int, expansion: Expansion, algebra: EffectWorkspace) -> Lanes:
    """Set R and R⁻¹g, and return log det R."""
    size = len(cholesky)
    root = algebra.root
    product = algebra.matrix
    entry = 0
    for a in range(size):
        algebra.scaled_score[a] = fill(0.0)
        for n in range(layers):
            algebra.scaled_score[a] += expansion.score[n, a]
        for b in range(a + 1):
            value = fill(0.0)
            for n in range(layers):
                value += expansion.gram[n, at(entry + b)]
            root[a, b] = root[b, a] = value
        entry += a + 1
    for a in range(size):  # GL, and then L'GL, where L is lower triangular
        for b in range(a + 1):
            value = fill(0.0)
            for c in range(b, size):
                value += root[a, at(c)] * cholesky[at(c), b]
            product[a, b] = value
    for a in range(size):
        scaled_score = -expansion.whitened[a]
        for c in range(a, size):
            scaled_score += cholesky[at(c), a] * algebra.scaled_score[at(c)]
        algebra.scaled_score[a] = scaled_score
        for b in range(a + 1):
            value = fill(1.0 if a == b else 0.0)
            for c in range(a, size):
                value += cholesky[at(c), a] * product[at(c), b]
            root[a, b] = value
    factor(root, 0, size)
    solve_forward(root, 0, size, algebra.scaled_score)
    log_determinant = fill(0.0)
    for a in range(size):
        log_determinant -= log(root[a, a])
    return log_determinant
