"""Estimate how bookings made on one day, for flights of one day, move together."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sojourn.modelling import convergence
from sojourn.modelling.estimates import from_draws
from sojourn.modelling.shards import Shards
from sojourn.models.demand import copula, vectors
from sojourn.models.demand.cells import Cells
from sojourn.models.demand.quantities import Estimates
from sojourn.models.demand.saved import Saved
from sojourn.schemas.demand import DemandJob

WARMUP, DRAWS, DOUBLINGS = 100, 400, 3


def estimate_dependence(
    job: DemandJob, saved: Mapping[str, Saved], strata: vectors.Strata, fitted: Shards[Mapping[str, Cells]]
) -> tuple[Estimates | None, dict[str, Any], list[str]]:
    """Spearman's correlations, the summary's entries on their chains, and warnings."""
    with fitted.derive(partial(vectors.pack, job, saved, strata)).kept() as shards:
        pilot = copula.pilot(shards.total, len(strata.labels))
        seen = pilot.pairs > 0
        if not seen.any():
            fault = "No two flights share a value of dependence.departure and of dependence.days"
            return None, {}, [f"{fault}, so their dependence was not estimated. Check those columns."]
        schedule = convergence.schedule(
            job.fit, WARMUP, DRAWS, DOUBLINGS, lambda draws: draws["correlation"][..., seen]
        )
        chains = shards.sample("dependence", copula.sampler(pilot, schedule.warmup), schedule)
    draws, (h, g) = copula.spearman(chains.draws["correlation"][..., seen]), np.tril_indices(len(strata.slots))
    stratum, pair = np.nonzero(seen)
    terms = [f"{strata.slots[g[one]]} ~ {strata.slots[h[one]]}" for one in pair]
    table: pd.DataFrame = from_draws("spearman", draws, terms, [strata.labels[one] for one in stratum])
    verdict, warnings = convergence.verdict(table, ["spearman"])
    fit: dict[str, Any] = {**verdict}
    fit |= {"chains": schedule.chains, "sweeps": chains.sweeps, "slots": strata.slots, "strata": strata.parts}
    return Estimates(table, draws), fit, [f"Same-day dependence only: {warning}" for warning in warnings]
