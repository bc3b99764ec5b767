"""The arrays of the paths model's kernels.

A *step* is the choice made on one view: the next page's category, or exit. Exit has utility 0 and the number after
the last category. A step's *regressors* are its covariates, of which the first is 1, and then the last step's utilities
if there are lags. Its *place* is the category in view, plus the number of categories on a visit's first view. Its *row*
holds the regressors and then the place.

A choice is made when every *difference*, another alternative's utility less the chosen one's, is negative. Exit's
difference takes the chosen category's position.

For sampling, customers with histories of like length share a *tile*, one in each lane. A *slot* holds a step of each.
Codes are stored as floats, so that lanes can compare them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# What a slot holds, and how its state follows from the one before.
IDLE = 0  # nothing: the lane's history is over
ENTRY = 1  # U_0, the utilities of a visit's first page, which only a model with lags has
FRESH = 2  # a step whose state is drawn from the customer's starting probabilities
MOVE = 3  # a step whose state is where the customer's Markov chain goes in one unit of time
STAY = 4  # a step in the same state
UNKNOWN = -1  # the choice on the last view of a visit that may go on

Singles = NDArray[np.float32]
Integers = NDArray[np.int64]


class Tiles(NamedTuple):
    """The steps of some customers, for sampling."""

    slots: Integers  # (tiles + 1,) offsets
    link: Singles  # (slots, WIDTH)
    page: Singles  # (slots, WIDTH)
    landing: Singles  # (slots, WIDTH) 1 on a visit's first view
    choice: Singles  # (slots, WIDTH)
    x: Singles  # (slots, covariates, WIDTH)
    demographics: Singles  # (tiles, demographics, WIDTH) centred


class Steps(NamedTuple):
    """The steps of some customers in order of customer and time, with neither entries nor padding."""

    customers: Integers  # offsets
    link: Integers
    page: Integers
    landing: Singles
    choice: Integers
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
    blocks: Integers  # offsets among the regressors: of the intercept, the other covariates and the lags
    loadings: Singles  # (states, blocks, categories, categories) A
    eigenvectors: Singles  # (states, blocks, categories, categories) Q, those of A'Σ⁻¹A
    eigenvalues: Singles  # (states, blocks, categories) of A'Σ⁻¹A
    projection: Singles  # (states, blocks, categories, categories) Q'A'Σ⁻¹
    root: Singles  # (states, categories, categories) the lower Cholesky factor of Σ
    precision: Singles  # (states, categories, categories) Σ⁻¹
    log_scale: Singles  # (states,) ½ log det Σ
    difference_roots: Singles  # (categories, categories, states · choices) Cholesky factors of their covariance


class ForecastParams(NamedTuple):
    """What forecasting needs of one draw, beside its `Population`."""

    roots: Singles  # (choices, states, categories, categories) `difference_roots`, in another order
    transitions: Singles  # (any number, states + 1, states, WIDTH) customers' chains, drawn from their prior
    covariate_root: Singles  # (covariates, any number) a square root of the covariance of coming views' covariates
    link: int  # from one page to the next
    conversion_page: int  # the position of the conversion page, or -1


class Requests(NamedTuple):
    """The steps at which a forecast is wanted."""

    row: Integers  # (steps,) of the answer, or -1
    horizon: Integers  # (rows,) how many steps on to look
    knots: Integers  # numbers of steps on, from 1 up to the longest horizon
    future: Singles  # (rows, knots, covariates) the expected covariates at each knot
    keys: Integers  # (customers,) which seed their random numbers


class Scenario(NamedTuple):
    """Other values of the covariates and demographics at each requested step. With no rows, there is no scenario."""

    x: Singles  # (rows, covariates)
    demographics: Singles  # (rows, demographics)
    future: Singles  # (rows, knots, covariates)


class Forecasts(NamedTuple):
    """Probabilities given the history so far. Each array has a row for each answer."""

    state: Singles  # (rows, states) in which the coming choice is made
    next: Singles  # (rows, choices)
    paths: Singles  # (rows, categories, choices) of the next two choices, where the first is a page
    ahead: Singles  # (rows, steps, categories) of viewing each category that many steps on
    views_left: Singles  # (rows, categories) the expected number of views to come
    conversion: Singles  # (rows,) of viewing the conversion page in the rest of the visit
