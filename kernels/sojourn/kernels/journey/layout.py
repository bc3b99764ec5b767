"""The arrays of the journey model's kernels.

A *choice set* is a results page or a purchase decision. Its alternatives are its rows, which are products; perhaps one
*side* alternative (`continue`, or another product); and nothing (`end`, or no purchase), whose utility is 0. Each
*step* is one choice from a set. Coefficients are (β, η): the intercepts, then one for each column of `x`.

For sampling, customers with histories of like size share a *tile*, one in each lane. A *layer* holds a journey of each,
a *slot* a step of each of those, and a *line* a row of each of those. Codes are floats there, so that lanes can compare
them, and -1 stands for none.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SIDE = -1
NOTHING = -2
UNKNOWN = -1  # a filter decision that has not been made yet
CONTROLS = 3  # of a filter's probit. Its coefficients α are an intercept, these, and one for each attribute

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Unsigned = NDArray[np.uint32]  # unsigned, which spares numba the check for a negative index


class Shard(NamedTuple):
    """The data of some customers, in plain order. Offsets have one more entry than there are groups."""

    customer_journeys: Unsigned  # offsets
    journey_customer: Unsigned
    journey_sets: Unsigned  # offsets
    set_rows: Unsigned  # offsets
    set_steps: Unsigned  # offsets
    set_intercept: NDArray[np.uint8]  # position in β of the rows' intercept
    set_side: NDArray[np.int8]  # position in β of the side alternative's intercept, or -1
    choice: NDArray[np.int32]  # (steps,) row within the set, SIDE or NOTHING
    x: Singles  # (attributes + 1, rows) standardised; the last is the log rank
    query_slot: NDArray[np.int32]  # (variables, journeys) -1 if missing
    query_value: Singles  # (variables, journeys)
    filtered: NDArray[np.int8]  # (levels, journeys) 1, 0 or UNKNOWN
    controls: Singles  # (levels, CONTROLS, journeys)


class Tiles(NamedTuple):
    """A `Shard` laid out for SIMD sampling. All but the offsets have one more axis, the lane."""

    layers: Unsigned  # offsets, by tile
    slots: Unsigned  # offsets, by layer
    lines: Unsigned  # offsets, by slot
    customer: Singles  # (tiles,) in the `Shard`
    journey: Singles  # (layers,) in the `Shard`
    rows: Singles  # (slots,) how many of the slot's lines the lane uses
    intercept: Singles  # (slots,)
    side: Singles  # (slots,)
    winner: Singles  # (slots,) its line within the slot; the side alternative comes after the last line
    x: Singles  # (lines, attributes + 1)
    query_slot: Singles  # (layers, variables)
    query_value: Singles  # (layers, variables)
    filtered: Singles  # (layers, levels) 1 if used, -1 if not, 0 if unknown
    controls: Singles  # (layers, levels, CONTROLS)


class LatentArrays(NamedTuple):
    """One chain's latent variables for a shard's customers. The last axis is the lane."""

    winner_utility: Singles  # (slots,) 0 where nothing was chosen
    context: Singles  # (layers,) z
    effects: Singles  # (tiles, β) μ


class KernelParams(NamedTuple):
    """The global parameters, as the kernels take them."""

    theta: Singles  # (β and η, contexts)
    root: Singles  # L, with LL' = Σ; empty without customer effects
    inverse_root: Singles  # L⁻¹
    filters: Singles  # α, by level
    # What a global move did to the customer effects, to be applied first: μ ← effect_map μ - effect_shift.
    effect_map: Singles
    effect_shift: Singles  # (β, contexts + 1): by the context of a customer's only journey, or last for any other


class ContextPrior(NamedTuple):
    """The log probability of each context given a journey's query, before its choices are seen."""

    log_shares: Singles
    query: Singles  # (contexts, 3, slots) coefficients of 1, q and q² in the log density
    slot: NDArray[np.int64]  # of each query variable that is a number; -1 for those with levels


class SharedJacobian(NamedTuple):
    """The sparse Jacobian of a journey's (β, η) in the parameters that all contexts share.

    β = m + τ∘ζ + Lξ is linear in each. The p-th parameter enters only entry `coefficient[p]` of (β, η), and is there
    multiplied by entry `multiplier[p]` of the vector (1, ζ, ξ).
    """

    coefficient: Unsigned  # (parameters,) in ascending order
    multiplier: Unsigned  # (parameters,)
    deviations: Singles  # ζ, (β, contexts)
