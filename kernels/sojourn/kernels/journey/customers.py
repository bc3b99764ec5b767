"""Customer effects μ_i under a Gaussian likelihood, for a block of customers at a time, across vector lanes.

`gram` and `score` are each journey's negated Hessian and gradient at the present effects. With the prior's precision
they give P = LL' and the gradient g, and a step is L'⁻¹(L⁻¹g + ε), ε standard normal. From latent utilities that is the
Gibbs draw; from any other likelihood, a Newton proposal.
"""

import math

import numpy as np
from numpy.random import Generator

from sojourn.kernels.jit import at, inline, kernel, signed
from sojourn.kernels.journey.layout import Floats, Index, Singles

BLOCK = 128


@inline
def _factor(
    offsets: Index,
    gram: Singles,
    score: Floats,
    precision: Floats,
    effects: Floats,
    first: int,
    count: int,
    root: Floats,
    whitened: Floats,
    total: Floats,
) -> None:
    """Fill `root` with the packed L, its diagonal inverted, and `whitened` with L⁻¹g. `total` is scratch."""
    size = len(precision)
    for a in range(size):
        line = a * (a + 1) // 2
        for i in range(count):
            whitened[a, i] = score[a, offsets[at(first + i)]]
        for b in range(size):
            for i in range(count):
                whitened[a, i] -= precision[a, b] * effects[b, at(first + i)]
        for b in range(a + 1):
            for i in range(count):
                root[line + b, i] = precision[a, b] + gram[line + b, offsets[at(first + i)]]
    for i in range(count):
        for j in range(signed(offsets[at(first + i)]) + 1, signed(offsets[first + i + 1])):
            for a in range(size):
                whitened[a, i] += score[a, j]
            for entry in range(len(root)):
                root[entry, i] += gram[entry, j]

    for a in range(size):
        line = a * (a + 1) // 2
        for b in range(a + 1):
            above = b * (b + 1) // 2
            for i in range(count):
                total[i] = root[line + b, i]
            for c in range(b):
                for i in range(count):
                    total[i] -= root[line + c, i] * root[above + c, i]
            if a == b:
                for i in range(count):
                    total[i] = 1.0 / math.sqrt(max(total[i], 1e-12))  # single precision can round a pivot below 0
            else:
                for i in range(count):
                    total[i] *= root[above + b, i]
            for i in range(count):
                root[line + b, i] = total[i]
        for i in range(count):
            total[i] = whitened[a, i]
        for b in range(a):
            for i in range(count):
                total[i] -= root[line + b, i] * whitened[b, i]
        for i in range(count):
            whitened[a, i] = total[i] * root[line + a, i]


@inline
def _log_determinant(root: Floats, size: int, i: int) -> float:
    product, total = 1.0, 0.0
    for a in range(size):
        product *= root[a * (a + 3) // 2, i]
        if a % 16 == 15 or a == size - 1:
            product, total = 1.0, total - math.log(product)
    return total


@kernel
def draw_steps(
    offsets: Index, gram: Singles, score: Floats, precision: Floats, effects: Floats, rng: Generator
) -> tuple[Floats, Floats]:
    """A step for each customer, of shape (β, customers), and its log density less a constant."""
    size, customers = effects.shape
    steps, log_density = np.empty(effects.shape), np.zeros(customers)
    root, whitened, total = np.empty((size * (size + 1) // 2, BLOCK)), np.empty((size, BLOCK)), np.empty(BLOCK)
    for first in range(0, customers, BLOCK):
        count = min(BLOCK, customers - first)
        _factor(offsets, gram, score, precision, effects, first, count, root, whitened, total)
        for a in range(size - 1, -1, -1):
            for i in range(count):
                noise = rng.standard_normal()
                log_density[at(first + i)] -= 0.5 * noise * noise
                total[i] = whitened[a, i] + noise
            for b in range(a + 1, size):
                for i in range(count):
                    total[i] -= root[b * (b + 1) // 2 + a, i] * whitened[b, i]
            for i in range(count):
                whitened[a, i] = total[i] * root[a * (a + 3) // 2, i]
            for i in range(count):
                steps[a, at(first + i)] = whitened[a, i]
        for i in range(count):
            log_density[at(first + i)] += _log_determinant(root, size, i)
    return steps, log_density


@kernel
def step_log_density(
    offsets: Index, gram: Singles, score: Floats, precision: Floats, effects: Floats, steps: Floats
) -> Floats:
    """The log density, less the same constant, with which `draw_steps` would give these steps."""
    size, customers = effects.shape
    log_density = np.zeros(customers)
    root, whitened, noise = np.empty((size * (size + 1) // 2, BLOCK)), np.empty((size, BLOCK)), np.empty(BLOCK)
    for first in range(0, customers, BLOCK):
        count = min(BLOCK, customers - first)
        _factor(offsets, gram, score, precision, effects, first, count, root, whitened, noise)
        for a in range(size):
            for i in range(count):
                noise[i] = steps[a, at(first + i)] / root[a * (a + 3) // 2, i] - whitened[a, i]
            for b in range(a + 1, size):
                for i in range(count):
                    noise[i] += root[b * (b + 1) // 2 + a, i] * steps[b, at(first + i)]
            for i in range(count):
                log_density[at(first + i)] -= 0.5 * noise[i] * noise[i]
        for i in range(count):
            log_density[at(first + i)] += _log_determinant(root, size, i)
    return log_density
