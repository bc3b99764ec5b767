"""The path from many segments down to few, and the choice of a size on customers whose sends were not fitted."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np
from pydantic import BaseModel

from sojourn.modelling.shards import Shards
from sojourn.models.messages import posterior
from sojourn.models.messages.campaign import Integers
from sojourn.models.messages.cells import Sums
from sojourn.models.messages.effects import Effects, Spreads, Structure
from sojourn.models.messages.encoding import Encoding
from sojourn.models.messages.gibbs import State
from sojourn.models.messages.memory import Trace
from sojourn.models.messages.merging import Merge, merge_down, pooled
from sojourn.models.messages.mode import approximate_draws
from sojourn.models.messages.pack import Packed
from sojourn.models.messages.quadratic import Quadratic
from sojourn.models.messages.response import Response, middle, respond
from sojourn.models.messages.seeding import from_given, from_seeds, unsegmented
from sojourn.models.messages.segments import Segmentation, climb, tally_of
from sojourn.schemas.messages import MessagesJob
from sojourn.statistics.arrays import Arrays
from sojourn.statistics.metrics import Mean

TITLE = "Segmenting customers"
CLEARLY = 2.0  # the smallest size is chosen whose loss is within so many standard errors of the best


class Stop(BaseModel):
    """One size on the path."""

    segments: int
    log_loss: float  # for each send of the judges, over all stages
    excess: float  # over the best size,
    excess_se: float  # and the standard error of that difference
    effects: dict[str, list[str] | list[float]]  # approximate `segment_effect` rows, by column


class Path(BaseModel):
    """path.json."""

    leaves: list[int]  # the customers in each segment of the largest size
    merges: list[Merge]  # from there down to one segment
    stops: list[Stop]
    labels: list[int]  # of the chosen segments, in the order that the merges leave them


@dataclass(frozen=True)
class _Visit:
    history: Arrays
    response: Response
    loss: Mean


def segment(
    job: MessagesJob, encoding: Encoding, packs: Shards[Packed], options: list[list[Trace]]
) -> tuple[Arrays, Path | None]:
    """Stage I at the chosen size, with the largest segment first, and the path to it if there was a choice."""
    histories = packs.derive(attrgetter("histories"))
    (history,) = histories.solve("whole", [partial(unsegmented, encoding.history, *encoding.history_shape)], TITLE)
    if job.spec.sizes == [1]:
        return history, None
    seeded = partial(from_seeds, encoding.history, Segmentation.of(history), job.spec.sizes[-1])
    starts = histories.solve("seeded", [partial(seeded, (job.seed, start)) for start in range(job.spec.starts)], TITLE)
    history = max(starts, key=lambda found: float(found["log_posterior"]))
    path = None
    if len(job.spec.sizes) > 1:
        history, path = _walk(job, encoding, packs, options, history)
    return _reordered(history), path


def segment_as_before(encoding: Encoding, packs: Shards[Packed], size: int) -> Arrays:
    """Stage I from the segments of the previous fit, which keep their labels."""
    quest = partial(from_given, encoding.history, *encoding.history_shape, size)
    return packs.derive(attrgetter("histories")).solve("as-before", [quest], TITLE)[0]


def _walk(
    job: MessagesJob, encoding: Encoding, packs: Shards[Packed], options: list[list[Trace]], history: Arrays
) -> tuple[Arrays, Path]:
    leaves = history["customers"].tolist()
    visits: list[_Visit] = []
    merges: list[Merge] = []
    for size in sorted({min(size, len(leaves)) for size in job.spec.sizes}, reverse=True):
        structure, start = encoding.structure(size, middle(options), job.spec.message_residuals), None
        if visits:
            merged, latest = merge_down(Segmentation.of(history), tally_of(history), size)
            quest = partial(climb, encoding.history, merged)
            (history,) = packs.derive(attrgetter("histories")).solve(f"merged-{size}", [quest], TITLE)
            start = _pooled_start(structure, visits[-1].response, latest)
            merges += latest
        segmentation = Segmentation.of(history)
        response = respond(f"path-{size}", packs, structure, segmentation, options, job.seed, start, judges=False)
        options = [[trace] for trace in response.memory]  # the rates found at the largest size serve the whole path
        visits.append(_Visit(history, response, packs.total(partial(_judged, response, segmentation))))
    merges += merge_down(Segmentation.of(history), tally_of(history), 1)[1]

    losses = np.nan_to_num([visit.loss.replicated() for visit in visits])
    excess = losses - losses[losses[:, 0].argmin()]
    error = excess[:, 1:].std(axis=1)
    chosen = visits[np.flatnonzero(excess[:, 0] <= CLEARLY * error)[-1]].history
    stops = [
        Stop(
            segments=visit.response.structure.segments,
            log_loss=loss,
            excess=more,
            excess_se=se,
            effects=_effects(job, encoding, visit),
        )
        for visit, loss, more, se in zip(visits, losses[:, 0], excess[:, 0], error, strict=True)
    ]
    labels = _order(chosen).argsort() + 1
    return chosen, Path(leaves=leaves, merges=merges, stops=stops, labels=labels.tolist())


def _pooled_start(structure: Structure, larger: Response, merges: list[Merge]) -> State:
    """Adding two segments' quadratics weights their estimates by their precisions."""
    sums, spreads = Sums(*(pooled(part, merges) for part in Sums.of(larger.mode))), Spreads.of(larger.mode)
    return State(Quadratic.of(structure, sums).solve(spreads), spreads)


def _judged(response: Response, segmentation: Segmentation, packed: Packed) -> Mean:
    cells = packed.cells(response.structure, segmentation, judges=True).remembering(response.memory, packed.timeline)
    losses = np.bincount(cells.send, cells.losses(Effects.of(response.mode)), len(packed.who))
    judged = packed.judges[packed.who]
    return Mean.of(losses[judged], packed.group[packed.who][judged])


def _effects(job: MessagesJob, encoding: Encoding, visit: _Visit) -> dict[str, list[str] | list[float]]:
    response, order = visit.response, _order(visit.history)
    draws = approximate_draws(response.structure, response.mode, job.seed)
    draws["segment"] = draws["segment"][..., order, :]
    effects = posterior.to_posterior(encoding, response.memory, visit.history["customers"][order], draws)[
        "segment_effect"
    ]
    rows = (
        effects.mean(["chain", "draw"])
        .to_dataframe("estimate")
        .assign(se=effects.std(["chain", "draw"]).values.ravel())
    )
    table = rows.reset_index().rename(columns={"segment_term": "term"})
    return {str(name): column.tolist() for name, column in table.items()}


def _order(history: Arrays) -> Integers:
    return np.argsort(-history["customers"], kind="stable")


def _reordered(history: Arrays) -> Arrays:
    order = _order(history)
    by_column = {name: history[name][:, order] for name in ("own", "gradient", "information")}
    return history | by_column | {"customers": history["customers"][order]}
