"""Stage II at its mode for one segmentation, with the decay rates chosen from their grid."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.messages.cells import Cells, Sums, newton_sums
from sojourn.models.messages.effects import Effects, Structure
from sojourn.models.messages.gibbs import State
from sojourn.models.messages.memory import Memory, Timeline, Trace
from sojourn.models.messages.mode import find_mode, settle, state_of
from sojourn.models.messages.pack import Packed
from sojourn.models.messages.segments import Segmentation
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce

HOPELESS = 10.0  # so far below the best in log posterior, rates have no weight

Rows = tuple[Cells, Timeline]


@dataclass(frozen=True)
class Response:
    structure: Structure
    memory: Memory
    mode: Arrays  # as `find_mode` gives it
    grid: list[Memory]
    profile: Floats  # the log posterior at each point of the grid; for hopeless ones, Newton's forecast of it


def middle(options: Sequence[Sequence[Trace]]) -> Memory:
    return tuple(traces[len(traces) // 2] for traces in options)


def respond(
    name: str,
    packs: Shards[Packed],
    structure: Structure,
    segmentation: Segmentation,
    options: Sequence[Sequence[Trace]],
    seed: int,
    start: State | None = None,
    judges: bool | None = None,
) -> Response:
    """`options` has, for each covariate made from earlier sends, its trace at every rate to try."""
    grid, memory, profile = list(itertools.product(*options)), middle(options), np.zeros(1)
    title = f"Fitting responses in {structure.segments} segment{'s' * (structure.segments > 1)}"
    with packs.derive(partial(_rows, structure, segmentation, judges)).kept() as rows:

        def settled(step: str, memory: Memory, start: State) -> Arrays:
            return rows.solve(
                f"{name}-{step}", [partial(settle, structure, partial(_assess, memory), start, seed)], title
            )[0]

        mode = settled("first", memory, start or State(structure.zeros(), structure.usual_spreads()))
        if len(grid) > 1:
            profile = _profile(name, rows, structure, grid, state_of(mode))
            memory = grid[int(profile.argmax())]
            mode = settled("best", memory, state_of(mode))
    return Response(structure, memory, mode, grid, profile)


def _profile(name: str, rows: Shards[Rows], structure: Structure, grid: list[Memory], start: State) -> Floats:
    """One Newton step at every point shows which can matter, and only those are followed to their modes."""

    def climbed(step: str, points: list[Memory], most_steps: int) -> tuple[Floats, Floats]:
        quests = [partial(_height, structure, memory, start, most_steps) for memory in points]
        found = rows.solve(f"{name}-{step}", quests, "Trying decay rates")
        return np.array([one["value"] for one in found]), np.array([one["gain"] for one in found])

    value, gain = climbed("glance", grid, 1)
    hopeful = np.flatnonzero(value + 1.25 * gain > (value + 0.75 * gain).max() - HOPELESS)
    value[hopeful], gain[hopeful] = climbed("climb", [grid[point] for point in hopeful], 30)
    return value + gain


def _height(structure: Structure, memory: Memory, start: State, most_steps: int) -> MapReduce[Rows, Arrays]:
    found = yield from find_mode(structure, partial(_assess, memory), start, most_steps)
    return {"value": found["value"], "gain": found["gain"]}


def _rows(structure: Structure, segmentation: Segmentation, judges: bool | None, packed: Packed) -> Rows:
    return packed.cells(structure, segmentation, judges), packed.timeline


def _assess(memory: Memory, effects: Effects, rows: Rows) -> tuple[float, Sums]:
    return newton_sums(effects, rows[0].remembering(memory, rows[1]))
