"""The arrays of the paths model's kernels.

A *step* is the choice made on one view: the next page's category, or exit. Exit has utility 0 and the number after
the last category. A step's *regressors* are its covariates, of which the first is 1, and then the last step's utilities
if there are lags. Its *place* is the category in view, plus the number of categories on a visit's first view. Its *row*
holds the regressors and then the place.

A choice is made when every *gap*, a rival's utility less the chosen one's, is negative. Exit's gap takes the choice's
place.

For sampling, customers with histories of like length share a *tile*, one in each lane. A *slot* holds a step of each.
Codes are stored as floats, so that lanes can compare them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# What a slot holds, and how its state follows from the one before.
IDLE = 0  # nothing: the lane's history is over
ENTRY = 1  # U_0, the utilities of a visit's first page, which only a model with lags has
FRESH = 2  # a step whose state is drawn from the customer's starting chances
MOVE = 3  # a step whose state is where the customer's Markov chain goes in one unit of time
STAY = 4  # a step in the same state
UNKNOWN = -1  # the choice on the last view of a visit that may go on

Singles = NDArray[np.float32]
Index = NDArray[np.int64]


class Tiles(NamedTuple):
    """The steps of some customers, for sampling."""

    slots: Index  # (tiles + 1,) offsets
    link: Singles  # (slots, WIDTH)
    page: Singles  # (slots, WIDTH)
    landing: Singles  # (slots, WIDTH) 1 on a visit's first view
    choice: Singles  # (slots, WIDTH)
    x: Singles  # (slots, covariates, WIDTH)
    demographics: Singles  # (tiles, demographics, WIDTH) centred


class Steps(NamedTuple):
    """The same in plain order, with neither entries nor padding."""

    customers: Index  # offsets
    link: Index
    page: Index
    landing: Singles
    choice: Index
    x: Singles  # (steps, covariates)
    demographics: Singles  # (customers, demographics)


class Population(NamedTuple):
    """One draw of the global parameters. The first axis of each array but `blocks` is the state.

    In a block of regressors, a customer's coefficients differ from the population's by A·η. Their *deviations* η are
    standard normal, so that AA' is the paper's Ψ, or for the block of lags its Ω.
    """

    coefficients: Singles  # (states, categories, regressors) the means of Γ and Φ
    place_effects: Singles  # (categories, states · places) what Λ adds
    place_flags: Singles  # (flags, places) the columns that Λ weighs
    demographic: Singles  # (states, categories, covariates, demographics) Π
    lags: int  # the number of categories, or 0
    blocks: Index  # offsets among the regressors: of the intercept, the other covariates and the lags
    loadings: Singles  # (states, blocks, categories, categories) A
    turn: Singles  # (states, blocks, categories, categories) Q, the eigenvectors of A'Σ⁻¹A
    strength: Singles  # (states, blocks, categories) its eigenvalues
    gain: Singles  # (states, blocks, categories, categories) Q'A'Σ⁻¹
    root: Singles  # (states, categories, categories) the lower Cholesky factor of Σ
    precision: Singles  # (states, categories, categories) Σ⁻¹
    log_scale: Singles  # (states,) ½ log det Σ
    gap_roots: Singles  # (categories, categories, states · choices) the Cholesky factors of the gaps' covariance


class Outlook(NamedTuple):
    """What forecasting needs of one draw, beside its `Population`."""

    roots: Singles  # (choices, states, categories, categories) `gap_roots`, in another order
    moves: Singles  # (any number, states + 1, states, WIDTH) customers' chains, drawn from their prior
    spread: Singles  # (covariates, any number) times standard normals, how those of coming views vary
    link: int  # from one page to the next
    target: int  # the conversion page, or -1


class Questions(NamedTuple):
    """The steps at which a forecast is wanted."""

    row: Index  # (steps,) of the answer, or -1
    horizon: Index  # (rows,) how many steps on to look
    knots: Index  # numbers of steps on, from 1 up to the longest horizon
    future: Singles  # (rows, knots, covariates) those expected then
    tickets: Index  # (customers,) which seed their random numbers


class Forecasts(NamedTuple):
    """Chances given the history so far. Each array has a row for each answer."""

    state: Singles  # (rows, states) in which the coming choice is made
    next: Singles  # (rows, choices)
    paths: Singles  # (rows, categories, choices) of the next two choices, where the first is a page
    ahead: Singles  # (rows, steps, categories) of viewing each category that many steps on
    left: Singles  # (rows, categories) views to come
    conversion: Singles  # (rows,) of viewing the conversion page in the rest of the visit
