"""The cost of one Gibbs sweep at the paper's size, in CPU time, beside its Pólya-Gamma draws and the dense X'ΩX.

A sweep here is all that a run does for one chain: for the independence step and for the Gibbs update, each shard's
work, pickling what goes out and comes back, the sum over shards, and the global step.
"""

import pickle
import time
import tomllib
from collections.abc import Callable

import numpy as np
import pandas as pd
from polyagamma import random_polyagamma
from threadpoolctl import threadpool_limits

from sojourn.engine.in_process import shards_of
from sojourn.modelling.sampler import Sampler
from sojourn.models.messages.data.cells import Cells
from sojourn.models.messages.data.shard import pack
from sojourn.models.messages.encoding.encoding import fix_encoding
from sojourn.models.messages.encoding.memory import at_middle_rates, fix_memory
from sojourn.models.messages.estimation.likelihood import ResponseSums, log_odds, newton_sums
from sojourn.models.messages.estimation.mode import find_mode
from sojourn.models.messages.estimation.parameters import State
from sojourn.models.messages.estimation.quadratic import Quadratic
from sojourn.models.messages.estimation.sampler import Params, rare_stages, sampler
from sojourn.models.messages.inputs.campaign import Campaign
from sojourn.models.messages.simulate.simulate import simulate
from sojourn.schemas.messages import MessagesJob
from sojourn.statistics.mapreduce import add_up, run_map_reduce
from sojourn.statistics.streams import generator

REPEATS, DENSE_ROWS = 11, 20_000


def campaigns(size: int | None = None) -> tuple[MessagesJob, list[Campaign]]:
    """One for each simulated file of customers, which makes as many shards as a run has."""
    simulation = simulate(size, 0)
    job = MessagesJob.model_validate(tomllib.loads(simulation.job))
    (_, messages), *parts = simulation.parts
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return job, [Campaign.of(job.spec, dict(pair, messages=messages)) for pair in pairs]


def dense_design(cells: Cells, rows: int) -> np.ndarray:
    """Some rows of the paper's expanded design, for one stage only."""
    structure, rng = cells.structure, generator(0)
    segment, message = (rng.integers(count, size=rows) for count in (structure.segments, structure.messages))
    x = cells.x[:, :rows].T
    own = np.hstack(
        [structure.message_features[message], x[:, : structure.varying], np.eye(structure.messages)[message]]
    )
    expanded = np.eye(structure.segments)[segment][:, :, None] * own[:, None, :]
    return np.hstack([x[:, structure.varying :], expanded.reshape(rows, -1)])


def packed_campaigns(job, parts):
    """The encoding, the packed shards, and decay rates from the middle of the job's."""
    kinds = {table: set(getattr(parts[0], table)) for table in ("customers", "sends", "messages")}
    encoding, _ = fix_encoding(job.spec, kinds, shards_of(parts))
    packed_shards = [pack(encoding, 0, None, part) for part in parts]
    return (
        encoding,
        packed_shards,
        at_middle_rates(fix_memory(job.spec, shards_of([packed.timeline for packed in packed_shards]))[0]),
    )


def sampler_for(structure, memory, packed_shards, segments):
    """The shards' cells and their sampler, given each customer's segment."""
    shards = [
        Cells.of(structure, own[packed.customer], packed.message, packed.depth, packed.x).with_memory(
            memory, packed.timeline
        )
        for packed, own in zip(packed_shards, segments, strict=True)
    ]
    start = structure.initial_state()
    mode = run_map_reduce(find_mode(structure, newton_sums, start), shards_of(shards).total)
    rare = rare_stages(sum(np.bincount(packed.depth) for packed in packed_shards))
    return shards, sampler(Quadratic.of(structure, ResponseSums.of(mode)), State.of(mode), rare)


def main() -> None:
    job, parts = campaigns()
    encoding, packed_shards, memory = packed_campaigns(job, parts)
    rng = generator(1)

    def prepared(segments: int) -> tuple[list[Cells], Sampler, Params]:
        dealt = [rng.integers(segments, size=len(packed.is_validation)) for packed in packed_shards]
        shards, chain = sampler_for(encoding.structure(segments, memory, residuals=True), memory, packed_shards, dealt)
        return shards, chain, chain.start(rng)

    def sweep(shards: list[Cells], chain: Sampler, current: Params) -> None:
        for step in chain.steps:
            sent = pickle.loads(pickle.dumps(current))
            sums = add_up(pickle.loads(pickle.dumps(step.local(cells, (), sent, rng))) for cells in shards)
            current = step.transition(current, sums, rng).params

    def gram(design: np.ndarray) -> None:
        weighted = design * np.sqrt(omega[:DENSE_ROWS, None])
        weighted.T @ weighted  # BLAS sees the symmetry, and does half of the work

    fits = {segments: prepared(segments) for segments in (5, 20, 200)}
    psi = np.concatenate([log_odds(fits[5][2].state.effects, cells) for cells in fits[5][0]])
    omega, design = np.empty(len(psi)), dense_design(fits[20][0][0], DENSE_ROWS)
    narrow = design[:, :180].copy()
    work = {"draws": lambda: random_polyagamma(1, psi, out=omega, random_state=rng)}
    work |= {segments: lambda fit=fit: sweep(*fit) for segments, fit in fits.items()}
    work |= {"dense": lambda: gram(design), "narrow": lambda: gram(narrow)}

    def seconds(function: Callable) -> float:
        began = time.process_time()
        function()
        return time.process_time() - began

    with threadpool_limits(1):
        rounds = pd.DataFrame([{name: seconds(function) for name, function in work.items()} for _ in range(REPEATS)])
    rounds[["dense", "narrow"]] *= len(psi) / DENSE_ROWS
    print(
        f"{sum(len(part.customer) for part in parts):,} sends, {len(psi):,} rows over both stages, {len(parts)} shards"
    )
    print(f"a sweep with 5 segments: {rounds[5].median():.3f} s, {1e9 * rounds[5].median() / len(psi):.0f} ns a row")
    for label, above, below in [
        ("sweep with 5 segments / its draws alone (target at most 1.5)", 5, "draws"),
        ("sweep with 200 segments / with 5 (target at most 1.5)", 200, 5),
        (f"dense X'ΩX of {design.shape[1]} columns / sweep with 20 segments (target at least 30)", "dense", 20),
        ("dense X'ΩX of only 180 columns / sweep with 20 segments", "narrow", 20),
    ]:
        ratios = rounds[above] / rounds[below]
        print(f"{label}: {ratios.median():.2f} (from {ratios.min():.2f} to {ratios.max():.2f})")


if __name__ == "__main__":
    main()
