"""Estimate how bookings made on one day, for flights of one day, move together."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.modelling import convergence
from sojourn.modelling.estimates import from_draws
from sojourn.modelling.shards import Chains, Shards
from sojourn.models.demand.data.cells import GroupedCells
from sojourn.models.demand.estimates.estimates import Estimates
from sojourn.models.demand.estimation.copula.density import spearman
from sojourn.models.demand.estimation.copula.pilot import estimate_pilot
from sojourn.models.demand.estimation.copula.sampler import sampler
from sojourn.models.demand.estimation.copula.vectors import Strata, pack_vectors
from sojourn.models.demand.fitted import DependenceSummary, GroupFit
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Flags, Floats

WARMUP = 100
DRAWS = 400
DOUBLINGS = 3


class DependenceResult(NamedTuple):
    """The posterior of the copula."""

    estimates: Estimates  # Spearman's correlations
    chains: Chains
    summary: DependenceSummary
    warnings: list[str]  # of chains that have not converged


def fit_dependence(
    job: DemandJob, fits: Mapping[str, GroupFit], strata: Strata, training: Shards[GroupedCells]
) -> DependenceResult | None:
    """Sample the copula of all groups, given their fitted margins. None if no vector has two flights."""
    with training.derive(partial(pack_vectors, job, fits, strata)).kept() as vectors:
        pilot = estimate_pilot(vectors, len(strata.labels))
        is_identified = pilot.pairs > 0
        if not is_identified.any():
            return None
        schedule = convergence.schedule(
            job.fit, WARMUP, DRAWS, DOUBLINGS, lambda draws: draws["correlation"][..., is_identified]
        )
        chains = vectors.sample("dependence", sampler(pilot, schedule.warmup), schedule)
    estimates = _spearman_estimates(strata, is_identified, chains.draws["correlation"])
    verdict, warnings = convergence.verdict(estimates.table, ["spearman"])
    summary: DependenceSummary = {
        **verdict,
        "chains": schedule.chains,
        "sweeps": chains.sweeps,
        "slots": strata.slots,
        "strata": strata.within_group,
    }
    return DependenceResult(estimates, chains, summary, warnings)


def _spearman_estimates(strata: Strata, is_identified: Flags, correlation: Floats) -> Estimates:
    """A row for each identified ω, from draws of shape (chain, draw, stratum, pair of slots)."""
    draws = spearman(correlation[..., is_identified])
    later, earlier = np.tril_indices(len(strata.slots))
    stratum_numbers, pairs = np.nonzero(is_identified)
    labels = strata.labels
    groups = [labels[number] for number in stratum_numbers]
    terms = [f"{strata.slots[earlier[pair]]} ~ {strata.slots[later[pair]]}" for pair in pairs]
    return Estimates(from_draws("spearman", draws, terms, groups), draws)
