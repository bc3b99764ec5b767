"""The sampler's fixed settings and changing state. Checkpoints hold the named tuples' fields by position."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.journey.layout import LatentArrays
from sojourn.models.journey.encoding.query import QueryVariable
from sojourn.models.journey.estimation.priors import Priors
from sojourn.models.journey.estimation.query import QueryParams
from sojourn.statistics.arrays import Floats


@dataclass(frozen=True)
class Moves:
    """The moves of a sweep. Each one beyond Gibbs can be left out, to measure what it gives."""

    candidates: int = 4  # contexts that a journey chooses among in a sweep, with its present one
    recentre: bool = True  # trade θ_c against μ_i, keeping each β
    newton_local: bool = True  # μ_i, with the losers' utilities integrated out
    newton_global: bool = True  # the same for θ, η, τ and Σ
    merge_contexts: bool = True  # in warm-up


@dataclass(frozen=True)
class Structure:
    """The sizes, priors and moves of the model being fitted."""

    size: int  # of β
    intercepts: int  # how many of β's entries are intercepts
    contexts: int
    customer_effects: bool
    query: list[QueryVariable]
    filter_levels: int
    to_user_scale: Floats  # of β
    tuning: int = 0  # sweeps in which the sampler may adapt: the warm-up, before any doubling
    priors: Priors = field(default_factory=Priors)
    moves: Moves = Moves()


class Population(NamedTuple):
    """The distribution of preferences: β = m + τ∘ζ_c + L ξ_i, where ζ and ξ are standard normal."""

    centre: Floats  # m
    context_sd: Floats  # τ; 0 with one context
    deviations: Floats  # ζ, (contexts, β)
    root: Floats  # L, lower triangular with LL' = Σ; the identity without customer effects
    rank: float  # η

    @property
    def preferences(self) -> Floats:
        """The contexts' preferences θ, of shape (contexts, β)."""
        preferences: Floats = self.centre + self.context_sd * self.deviations
        return preferences

    @property
    def precision(self) -> Floats:
        """Σ⁻¹, the precision of the customer effects."""
        return np.linalg.inv(self.root @ self.root.T)


class Mixture(NamedTuple):
    """The contexts' shares, with the Pitman-Yor process that they come from."""

    shares: Floats  # π
    order: NDArray[np.int64]  # the context at each place on the stick
    strength: float  # a
    discount: float  # d
    counts: Floats  # journeys in each context


class PendingShift(NamedTuple):
    """What a global move did to the customer effects: μ ← matrix μ - shift. The next local step applies it."""

    matrix: Floats  # (β, β)
    shift: Floats  # (contexts + 1, β): by the context of a customer's only journey; the last row is for the others


class Proposal(NamedTuple):
    """A Newton move of the global parameters, between its two round trips."""

    population: Population
    columns: NDArray[np.bool_]  # those of L that the move changes
    log_weight: Floats  # of the present state: posterior plus proposal density; one, or one for each context
    log_posterior: Floats
    step_size: float  # the share of a full Newton step, tuned in warm-up


class Params(NamedTuple):
    """The global parameters of one chain, with what its moves carry from one round trip to the next."""

    sweep: int  # how many have been made
    population: Population
    mixture: Mixture
    query: QueryParams
    filters: Floats  # α, (levels, intercept + controls + attributes)
    pending: PendingShift
    proposal: Proposal


class LatentTrace(NamedTuple):
    """What one chain keeps of its past latent variables, for the tables of customers and journeys."""

    effect_sums: Floats  # (3, β, customers) of μ, of μ², and of μ² on the user's scale
    records: NDArray[np.int64]  # (1,) how many sweeps those sums cover
    contexts: NDArray[np.uint8]  # (ring, journeys)
    sweeps: NDArray[np.int64]  # (ring,) when each was taken, or -1


class Latent(NamedTuple):
    """One chain's state on one shard."""

    arrays: LatentArrays
    trace: LatentTrace


def no_shift(contexts: int, size: int) -> PendingShift:
    """The `PendingShift` that changes nothing."""
    return PendingShift(np.eye(size), np.zeros((contexts + 1, size)))
