"""The path from many segments down to few (the paper's section 5), and the choice of a size by validation loss."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from sojourn.modelling.shards import Shards
from sojourn.models.messages.data.histories import Histories
from sojourn.models.messages.data.shard import Shard
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.encoding.memory import Candidates, at_middle_rates
from sojourn.models.messages.estimates.estimates import to_posterior
from sojourn.models.messages.estimates.profiles import SegmentProfile, segment_profiles
from sojourn.models.messages.estimation.clustering import cluster
from sojourn.models.messages.estimation.decay import ResponseFit, fit_responses
from sojourn.models.messages.estimation.likelihood import HistorySums, ResponseSums, log_losses
from sojourn.models.messages.estimation.merging import Merge, merge_down, pool_sums
from sojourn.models.messages.estimation.mode import approximate_draws
from sojourn.models.messages.estimation.parameters import Effects, Segmentation, Spreads, State
from sojourn.models.messages.estimation.quadratic import Quadratic
from sojourn.models.messages.estimation.seeding import fit_from_given, fit_from_seeds, fit_one_segment
from sojourn.models.messages.estimation.structure import Structure
from sojourn.schemas.messages import MessagesJob
from sojourn.statistics.arrays import Arrays, Integers
from sojourn.statistics.metrics import Mean

TITLE = "Segmenting customers"
STANDARD_ERRORS = 2.0  # the smallest size is chosen whose loss is within so many standard errors of the best


class PathPoint(BaseModel):
    """One size on the path."""

    segments: int
    log_loss: float  # for each send of the validation customers, over all stages
    excess: float  # over the best size,
    excess_se: float  # and the standard error of that difference
    effects: dict[str, list[str] | list[float]]  # approximate `segment_effect` rows, by column
    profiles: list[SegmentProfile] = []  # the largest segment first; a run of format 1 has none


class MergePath(BaseModel):
    """The whole path. Its field names are those of path.json."""

    leaves: list[int]  # the customers in each segment of the largest size
    merges: list[Merge]  # from there down to one segment
    stops: list[PathPoint]  # from the largest size down
    labels: list[int]  # of the chosen segments, in the order that the merges leave them


class Segmented(NamedTuple):
    """Stage I's result. At every size, the largest segment is first."""

    clustering: Arrays  # `cluster`'s result at the chosen size
    path: MergePath | None = None  # if there was a choice
    by_size: tuple[Segmentation, ...] = ()  # at each stop of the path


@dataclass(frozen=True)
class _SizeFit:
    """Both stages at one size, and the loss on the validation customers."""

    clustering: Arrays
    response: ResponseFit
    loss: Mean


def segment_customers(job: MessagesJob, encoding: Encoding, shards: Shards[Shard], candidates: Candidates) -> Segmented:
    """Stage I at the only size that the job lists, or along the path through its sizes."""
    histories = _histories(shards)
    sizes = job.spec.sizes
    (single,) = histories.solve("whole", [partial(fit_one_segment, encoding.history, *encoding.history_shape)], TITLE)
    if sizes == [1]:
        return Segmented(single)

    from_seeds = partial(fit_from_seeds, encoding.history, Segmentation.of(single), sizes[-1])
    starts = [partial(from_seeds, (job.seed, start)) for start in range(job.spec.starts)]
    largest = max(histories.solve("seeded", starts, TITLE), key=lambda mode: float(mode["log_posterior"]))
    if len(sizes) == 1:
        return Segmented(_largest_first(largest))

    fits, merges = _fit_each_size(job, encoding, shards, candidates, largest)
    chosen, points = _choose_size(job, encoding, fits, merges)
    labels = _order_by_size(chosen).argsort() + 1
    path = MergePath(leaves=largest["customers"].tolist(), merges=merges, stops=points, labels=labels.tolist())
    by_size = tuple(Segmentation.of(_largest_first(fit.clustering)) for fit in fits)
    return Segmented(_largest_first(chosen), path, by_size)


def segment_as_before(encoding: Encoding, shards: Shards[Shard], size: int) -> Arrays:
    """`cluster`'s result from the segments of the previous fit, which keep their labels."""
    computation = partial(fit_from_given, encoding.history, *encoding.history_shape, size)
    return _histories(shards).solve("as-before", [computation], TITLE)[0]


def _histories(shards: Shards[Shard]) -> Shards[Histories]:
    return shards.derive(attrgetter("histories"))


def _fit_each_size(
    job: MessagesJob, encoding: Encoding, shards: Shards[Shard], candidates: Candidates, clustering: Arrays
) -> tuple[list[_SizeFit], list[Merge]]:
    """The fits from the largest size down, each started from the one before, and all merges down to one segment."""
    found = len(clustering["customers"])  # the seeding may have found fewer than were asked for
    fits: list[_SizeFit] = []
    merges: list[Merge] = []
    for size in sorted({min(size, found) for size in job.spec.sizes}, reverse=True):
        structure = encoding.structure(size, at_middle_rates(candidates), job.spec.message_residuals)
        start = None
        if fits:
            merged, new_merges = merge_down(
                encoding.history, Segmentation.of(clustering), HistorySums.of(clustering), size
            )
            computation = partial(cluster, encoding.history, merged)
            (clustering,) = _histories(shards).solve(f"merged-{size}", [computation], TITLE)
            start = _pooled_start(structure, fits[-1].response, new_merges)
            merges += new_merges
        segmentation = Segmentation.of(clustering)
        response = fit_responses(
            f"path-{size}", shards, structure, segmentation, candidates, job.seed, start, "training"
        )
        candidates = [[term] for term in response.memory]  # the rates found at the largest size serve the whole path
        loss = shards.total(partial(_validation_loss, response, segmentation))
        fits.append(_SizeFit(clustering, response, loss))
    _, last_merges = merge_down(encoding.history, Segmentation.of(clustering), HistorySums.of(clustering), 1)
    return fits, merges + last_merges


def _choose_size(
    job: MessagesJob, encoding: Encoding, fits: list[_SizeFit], merges: list[Merge]
) -> tuple[Arrays, list[PathPoint]]:
    """The clustering of the smallest size that is not clearly worse than the best, and a point for every size."""
    losses = np.nan_to_num([fit.loss.replicated() for fit in fits])  # (sizes, 1 + bootstrap replicates)
    excess = losses - losses[losses[:, 0].argmin()]
    excess_se = excess[:, 1:].std(axis=1)
    good_enough = np.flatnonzero(excess[:, 0] <= STANDARD_ERRORS * excess_se)
    points = [
        PathPoint(
            segments=fit.response.structure.segments,
            log_loss=losses[number, 0],
            excess=excess[number, 0],
            excess_se=excess_se[number],
            effects=_approximate_effects(encoding, fit, job.seed),
            profiles=segment_profiles(encoding, fit.clustering, fits[0].clustering["customers"], merges),
        )
        for number, fit in enumerate(fits)
    ]
    return fits[good_enough[-1]].clustering, points


def _pooled_start(structure: Structure, larger: ResponseFit, merges: list[Merge]) -> State:
    """Stage II's start after merges. Adding two segments' quadratics weights their estimates by their precisions."""
    sums = ResponseSums(*(pool_sums(part, merges) for part in ResponseSums.of(larger.mode)))
    spreads = Spreads.of(larger.mode)
    return State(Quadratic.of(structure, sums).solve(spreads), spreads)


def _validation_loss(response: ResponseFit, segmentation: Segmentation, shard: Shard) -> Mean:
    """The log loss over all stages, for each send of a shard's validation customers."""
    cells = shard.cells(response.structure, segmentation, "validation").with_memory(response.memory, shard.timeline)
    by_send = np.bincount(cells.send, log_losses(Effects.of(response.mode), cells), len(shard.customer))
    is_scored = shard.is_validation[shard.customer]
    return Mean.of(by_send[is_scored], shard.group[shard.customer][is_scored])


def _approximate_effects(encoding: Encoding, fit: _SizeFit, seed: int) -> dict[str, list[str] | list[float]]:
    """The columns of a table of segment effects, under the Laplace approximation."""
    order = _order_by_size(fit.clustering)
    draws = approximate_draws(fit.response.structure, fit.response.mode, seed)
    draws["segment"] = draws["segment"][..., order, :]
    effects = to_posterior(encoding, fit.response.memory, fit.clustering["customers"][order], draws)["segment_effect"]
    table = effects.mean(["chain", "draw"]).to_dataframe("estimate")
    table["se"] = effects.std(["chain", "draw"]).values.ravel()
    table = table.reset_index().rename(columns={"segment_term": "term"})
    return {str(name): column.tolist() for name, column in table.items()}


def _order_by_size(clustering: Arrays) -> Integers:
    return np.argsort(-clustering["customers"], kind="stable")


def _largest_first(clustering: Arrays) -> Arrays:
    order = _order_by_size(clustering)
    by_column = {name: clustering[name][:, order] for name in ("own", "gradient", "information")}
    return clustering | by_column | {"customers": clustering["customers"][order]}
