"""What a chain keeps of each customer's effects and each journey's context. `estimates.latent_tables` reads it."""

import numpy as np

from sojourn.kernels.journey.layout import Tiles
from sojourn.models.journey.data.tiles import from_lanes
from sojourn.models.journey.estimation.state import Latent, LatentTrace, Structure

EVERY = 16  # sweeps between two records
RING = 24  # how many of a journey's latest contexts are kept


def empty_trace(structure: Structure, tiles: Tiles) -> LatentTrace:
    """The trace of a shard before any sweep."""
    customers = int((tiles.customer >= 0).sum()) if structure.customer_effects else 0
    return LatentTrace(
        effect_sums=np.zeros((3, structure.size, customers), np.float32),
        records=np.zeros(1, np.int64),
        contexts=np.zeros((RING, int((tiles.journey >= 0).sum())), np.uint8),
        sweeps=np.full(RING, -1),
    )


def record_latent(structure: Structure, tiles: Tiles, latent: Latent, sweep: int) -> None:
    """Add the present latent variables to the trace, at every `EVERY`-th sweep after `Structure.tuning`."""
    record, between = divmod(sweep - structure.tuning, EVERY)
    if record < 0 or between:
        return
    trace = latent.trace
    trace.contexts[record % RING] = from_lanes(latent.arrays.context, tiles.journey)
    trace.sweeps[record % RING] = sweep
    if structure.customer_effects:
        effects = from_lanes(latent.arrays.effects, tiles.customer)
        trace.effect_sums[:] += [effects, effects**2, (structure.to_user_scale @ effects) ** 2]
        trace.records[0] += 1
