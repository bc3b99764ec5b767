"""Stage I's posterior mode, equation (6): clusterwise regression by Lloyd's iteration with Newton steps."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sojourn.models.messages.data.histories import Histories
from sojourn.models.messages.estimation.arrowhead import BlockArrowhead
from sojourn.models.messages.estimation.families import HistoryColumn
from sojourn.models.messages.estimation.likelihood import HistorySums, assign_segments, history_sums
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.models.messages.estimation.priors import NU_RATE, RIDGE, history_log_prior
from sojourn.statistics.arrays import Arrays
from sojourn.statistics.mapreduce import MapReduce, summed

TOLERANCE = 1e-6  # the gain in log posterior, for each customer, at which the iteration stops
MAX_STEPS = 300
MIN_STEP_SIZE = 1e-6
MAX_NU_FALL = 0.75  # the share of ν that one step may take away, so that it stays positive


def sums_after_reassigning(segmentation: Segmentation, histories: Histories) -> HistorySums:
    """A shard's sums, with each customer in their most likely segment."""
    return history_sums(segmentation, assign_segments(segmentation, histories).segment, histories)


def sums_as_given(segmentation: Segmentation, histories: Histories) -> HistorySums:
    """A shard's sums, with each customer in the segment that another fit gave them."""
    assert histories.given is not None
    return history_sums(segmentation, histories.given, histories)


def cluster(
    columns: list[HistoryColumn],
    start: Segmentation,
    shard_sums: Callable[[Segmentation, Histories], HistorySums] = sums_after_reassigning,
) -> MapReduce[Histories, Arrays]:
    """The posterior mode nearest to `start`. Each round trip reassigns the customers and sums for one Newton step.

    The result has the fields of `Segmentation` and of `HistorySums`, and `log_posterior`.
    """
    best = start
    sums = yield from summed(partial(shard_sums, best))
    log_posterior = sums.value + history_log_prior(best)
    direction = _newton_direction(columns, best, sums)
    step_size = 1.0
    for _ in range(MAX_STEPS):
        trial = Segmentation(*(part + step_size * change for part, change in zip(best, direction, strict=True)))
        trial_sums = yield from summed(partial(shard_sums, trial))
        gain = trial_sums.value + history_log_prior(trial) - log_posterior
        has_converged = abs(gain) < TOLERANCE * sums.customers.sum() and step_size == 1
        if gain > 0:
            best = trial
            sums = trial_sums
            log_posterior += gain
        if has_converged or step_size < MIN_STEP_SIZE:
            break
        if gain > 0:
            direction = _newton_direction(columns, best, sums)
            step_size = 1.0
        else:
            step_size /= 4
    return {**best._asdict(), **sums._asdict(), "log_posterior": np.asarray(log_posterior)}


def newton_system(column: HistoryColumn, number: int, segmentation: Segmentation, sums: HistorySums) -> BlockArrowhead:
    """The gradient and information of one column's log posterior. Blocks hold τ, and the corner δ and then ν."""
    own, shared, nu = (part[number] for part in segmentation)
    varying = own.shape[1]
    gradient = sums.gradient[number]
    information = sums.information[number]
    prior_information = np.diag(np.append(np.full(len(shared), RIDGE), nu**-2))
    prior_gradient = np.append(-RIDGE * shared, 1 / nu - NU_RATE)
    shared_gradient = gradient[:, varying:].sum(axis=0) + prior_gradient
    if column.family == "poisson":
        shared_gradient[-1] = 0  # ν stays at 1
    return BlockArrowhead(
        blocks=information[:, :varying, :varying] + RIDGE * np.eye(varying),
        cross=information[:, :varying, varying:],
        corner=information[:, varying:, varying:].sum(axis=0) + prior_information,
        own_gradient=gradient[:, :varying] - RIDGE * own,
        shared_gradient=shared_gradient,
    )


def _newton_direction(columns: list[HistoryColumn], segmentation: Segmentation, sums: HistorySums) -> Segmentation:
    direction = Segmentation(*map(np.zeros_like, segmentation))
    for number, column in enumerate(columns):
        own, shared = newton_system(column, number, segmentation, sums).solve()
        max_fall = MAX_NU_FALL * segmentation.nu[number]
        damping = max_fall / max(-shared[-1], max_fall)
        direction.own[number] = damping * own
        direction.shared[number] = damping * shared[:-1]
        direction.nu[number] = damping * shared[-1]
    return direction
