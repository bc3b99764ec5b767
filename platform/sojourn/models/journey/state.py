"""The sampler's fixed settings and changing state. Everything is on the scale of standardised attributes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.journey.layout import Floats, Own, Singles
from sojourn.models.journey.query import Query, QueryVariable


@dataclass(frozen=True)
class Priors:
    """Standard deviations of priors with mean 0."""

    centre: float = 5.0  # m, η, and the filters' intercepts and controls
    spread: float = 0.5  # half-normal: each τ_k, and each √Σ_kk; Σ's correlations are LKJ(2)
    filter_preference: float = 2.5**-0.5


@dataclass(frozen=True)
class Moves:
    """What a sweep does. Each move beyond Gibbs can be left out, to measure what it gives."""

    candidates: int = 4  # contexts that a journey chooses among in a sweep, with its present one
    recentre: bool = True  # trade θ_c against μ_i, keeping each β
    newton_local: bool = True  # μ_i, with the losers' utilities integrated out
    newton_global: bool = True  # the same for θ, η, τ and Σ
    join_twins: bool = True  # in warm-up


@dataclass(frozen=True)
class Structure:
    """What is being fitted."""

    size: int  # of β
    intercepts: int  # how many of β's entries are intercepts
    contexts: int
    customer_effects: bool
    query: list[QueryVariable]
    filter_levels: int
    to_user_scale: Floats  # of β
    tuning: int = 0  # sweeps in which the sampler may adapt; all are warm-up
    priors: Priors = Priors()
    moves: Moves = Moves()


class Population(NamedTuple):
    """β = m + τ∘ζ_c + L ξ_i, where ζ and ξ are standard normal."""

    centre: Floats  # m
    spread: Floats  # τ; 0 with one context
    deviations: Floats  # ζ, (contexts, β)
    root: Floats  # L, lower triangular with LL' = Σ; the identity without customer effects
    rank: float  # η

    @property
    def preferences(self) -> Floats:
        """θ, (contexts, β)."""
        preferences: Floats = self.centre + self.spread * self.deviations
        return preferences

    @property
    def precision(self) -> Floats:
        """Σ⁻¹."""
        return np.linalg.inv(self.root @ self.root.T)


class Mixture(NamedTuple):
    shares: Floats  # π
    order: NDArray[np.int64]  # the context at each place on the stick
    strength: float  # a
    discount: float  # d
    counts: Floats  # journeys in each context


class Owed(NamedTuple):
    """What a global move did to the customer effects. The workers apply it first thing: μ ← matrix μ - shift."""

    matrix: Floats
    shift: Floats  # (contexts + 1, β): by the context of a customer's only journey; the last row is for the others


class Proposal(NamedTuple):
    """A Newton move of the globals, between its two round trips."""

    population: Population
    columns: NDArray[np.bool_]  # those of L that the move changes
    log_weight: Floats  # of the present state: posterior plus proposal density; one, or one for each context
    log_posterior: Floats
    stride: float  # the share of a full Newton step, tuned in warm-up


class Params(NamedTuple):
    sweep: int
    population: Population
    mixture: Mixture
    query: Query
    filters: Floats  # α, (levels, intercept + controls + attributes)
    owed: Owed
    proposal: Proposal


class Trail(NamedTuple):
    """What one chain remembers of its latent state, for the tables of customers and journeys."""

    effect_sums: Singles  # (3, β, customers) of μ, of μ², and of μ² on the user's scale
    visits: NDArray[np.int64]  # (1,) how many sweeps those sums cover
    contexts: NDArray[np.uint8]  # (ring, journeys)
    sweeps: NDArray[np.int64]  # (ring,) when each was taken, or -1


class Latent(NamedTuple):
    """One chain's state on one shard."""

    own: Own
    trail: Trail


def nothing_owed(contexts: int, size: int) -> Owed:
    return Owed(np.eye(size), np.zeros((contexts + 1, size)))
