"""Stage II at its mode for one segmentation, with the decay rates chosen on a grid by their profile log posterior."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from sojourn.modelling.shards import Shards
from sojourn.models.messages.data.cells import Cells
from sojourn.models.messages.data.shard import Shard, Subset
from sojourn.models.messages.data.timeline import Timeline
from sojourn.models.messages.encoding.memory import Candidates, Memory, at_middle_rates
from sojourn.models.messages.estimation.likelihood import ResponseSums, newton_sums
from sojourn.models.messages.estimation.mode import find_mode, find_mode_and_spreads
from sojourn.models.messages.estimation.parameters import Effects, Segmentation, State
from sojourn.models.messages.estimation.structure import Structure
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.mapreduce import MapReduce

NEGLIGIBLE = 10.0  # so far below the best in log posterior, rates have no weight
GAIN_ERROR = 0.25  # the share by which Newton's forecast of a gain may be wrong
MAX_PROFILE_STEPS = 30

Rows = tuple[Cells, Timeline]  # a shard's rows, and what their memory terms are made from


@dataclass(frozen=True)
class ResponseFit:
    """Stage II at its mode, at the best decay rates."""

    structure: Structure
    memory: Memory  # at the best rates
    mode: Arrays  # as `find_mode` gives it
    grid: list[Memory]  # every combination of rates
    profile: Floats  # the log posterior at each point of the grid; for negligible ones, Newton's forecast of it


def fit_responses(
    name: str,
    shards: Shards[Shard],
    structure: Structure,
    segmentation: Segmentation,
    candidates: Candidates,
    seed: int,
    start: State | None = None,
    subset: Subset = "all",
) -> ResponseFit:
    """The mode at the best of the candidates' rates. `name` begins the names under which its steps are checkpointed."""
    grid = list(itertools.product(*candidates))
    memory = at_middle_rates(candidates)
    profile = np.zeros(1)
    title = f"Fitting responses in {structure.segments} {'segments' if structure.segments > 1 else 'segment'}"
    with shards.derive(partial(_rows, structure, segmentation, subset)).kept() as rows:

        def solve(step: str, memory: Memory, start: State) -> Arrays:
            computation = partial(find_mode_and_spreads, structure, partial(_newton_sums, memory), start, seed)
            return rows.solve(f"{name}-{step}", [computation], title)[0]

        mode = solve("first", memory, start or structure.initial_state())
        if len(grid) > 1:
            profile = _profile(name, rows, structure, grid, State.of(mode))
            memory = grid[int(profile.argmax())]
            mode = solve("best", memory, State.of(mode))
    return ResponseFit(structure, memory, mode, grid, profile)


def _profile(name: str, rows: Shards[Rows], structure: Structure, grid: list[Memory], start: State) -> Floats:
    """The profile log posterior. One Newton step at every point shows which can matter, and only those go on."""

    def solve(step: str, points: list[Memory], max_steps: int) -> tuple[Floats, Floats]:
        computations = [partial(_value_and_gain, structure, memory, start, max_steps) for memory in points]
        results = rows.solve(f"{name}-{step}", computations, "Trying decay rates")
        return np.array([result["value"] for result in results]), np.array([result["gain"] for result in results])

    # "glance" and "climb" name checkpoints, and so are part of the stored format.
    value, gain = solve("glance", grid, 1)
    at_most = value + (1 + GAIN_ERROR) * gain
    at_least = value + (1 - GAIN_ERROR) * gain
    plausible = np.flatnonzero(at_most > at_least.max() - NEGLIGIBLE)
    value[plausible], gain[plausible] = solve("climb", [grid[point] for point in plausible], MAX_PROFILE_STEPS)
    return value + gain


def _value_and_gain(structure: Structure, memory: Memory, start: State, max_steps: int) -> MapReduce[Rows, Arrays]:
    mode = yield from find_mode(structure, partial(_newton_sums, memory), start, max_steps)
    return {"value": mode["value"], "gain": mode["gain"]}


def _rows(structure: Structure, segmentation: Segmentation, subset: Subset, shard: Shard) -> Rows:
    return shard.cells(structure, segmentation, subset), shard.timeline


def _newton_sums(memory: Memory, effects: Effects, rows: Rows) -> tuple[float, ResponseSums]:
    cells, timeline = rows
    return newton_sums(effects, cells.with_memory(memory, timeline))
