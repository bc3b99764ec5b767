"""The paper's Metropolis steps for Stage I, as a slow reference for the Newton steps."""

import numpy as np
from numpy.random import Generator

from sojourn.models.messages.data.histories import Histories
from sojourn.models.messages.estimation.likelihood import assign_segments, history_sums
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.models.messages.estimation.priors import history_log_prior


def metropolis_clustering(histories: Histories, start: Segmentation, rounds: int, steps: int, rng: Generator) -> float:
    """The best log posterior of Algorithm 1: assign, walk at random, and average the second half of the walk.

    The paper fixes the step at a tenth of the prior's deviation. Under a weak prior no such step would be accepted, so
    here each parameter's step follows its curvature and adapts to a quarter being accepted.
    """
    current = start
    best = -np.inf
    step_size = 0.1
    is_free = np.array([column.family != "poisson" for column in histories.columns])
    varying = start.own.shape[2]
    for _ in range(rounds):
        segment = assign_segments(current, histories).segment
        total = history_sums(current, segment, histories)
        value = total.value + history_log_prior(current)
        best = max(best, value)
        walk = []
        curvature = np.diagonal(total.information, axis1=2, axis2=3) + 1
        pooled = curvature.sum(axis=1) ** -0.5
        sds = curvature[..., :varying] ** -0.5, pooled[:, varying:-1], pooled[:, -1] * is_free
        for _ in range(steps):
            trial = Segmentation(*(part + step_size * rng.normal(0, sd) for part, sd in zip(current, sds, strict=True)))
            tried = (
                history_sums(trial, segment, histories).value + history_log_prior(trial)
                if trial.nu.min() > 0
                else -np.inf
            )
            accepted = rng.standard_exponential() > value - tried
            if accepted:
                current, value = trial, tried
            step_size *= 1.06 if accepted else 0.98
            walk.append(current)
        current = Segmentation(*(np.mean(part, axis=0) for part in zip(*walk[steps // 2 :], strict=True)))
    return float(max(best, assign_segments(current, histories).log_likelihood.sum() + history_log_prior(current)))
