"""The latent utilities: the paper's steps 1 and 2."""

from sojourn.kernels.distributions import Stream, below
from sojourn.kernels.jit import at, kernel, members
from sojourn.kernels.lanes import (
    Lanes,
    fill,
    lanes,
    lanewise,
    maximum,
    minimum,
    routine,
    sqrt,
    where,
    zeros,
)
from sojourn.kernels.paths.layout import FRESH, Population, Singles, Tiles
from sojourn.kernels.paths.means import by_state, own_coefficients, set_means, set_row


@kernel
def draw_utilities(
    tiles: Tiles, population: Population, utilities: Singles, states: Singles, deviations: Singles, seeds: Stream
) -> None:
    """Each U_t given its choice and its neighbours. An entry's prior is standard normal."""
    link, page, landing, x = lanes(tiles.link), lanes(tiles.page), lanes(tiles.landing), lanes(tiles.x)
    demographics, utility, state, own = lanes(tiles.demographics), lanes(utilities), lanes(states), lanes(deviations)
    count, categories, regressors = population.coefficients.shape
    choice, stream, lags = lanes(tiles.choice), lanes(seeds), population.lags
    coefficients, row = zeros((count, categories, regressors)), zeros((regressors + 1,))
    pull, stiffness = zeros((count, categories, lags)), zeros((count, lags, lags))
    mean, slope, curvature = zeros((categories,)), zeros((categories,)), zeros((categories, categories))
    for tile in range(len(own)):
        own_coefficients(population, demographics[tile], own[tile], coefficients)
        _set_lag_terms(population.precision, coefficients, x.shape[1], pull, stiffness)
        for t in members(tiles.slots, tile):
            is_step = link[t] >= FRESH
            set_row(lags, x[t], utility[t - 1], landing[t], page[t], row)
            set_means(population, coefficients, state[t], row, mean)
            for c in range(categories):
                value = fill(0.0)
                for d in range(categories):
                    precision = by_state(population.precision, state[t], c, d)
                    curvature[c, d] = where(is_step, precision, 1.0 if c == d else 0.0)
                    value += precision * (mean[d] - utility[t, d])
                slope[c] = where(is_step, value, -utility[t, c])
            if lags and t + 1 < tiles.slots[tile + 1]:
                set_row(lags, x[t + 1], utility[t], landing[t + 1], page[t + 1], row)
                set_means(population, coefficients, state[t + 1], row, mean)
                for s in range(count):
                    follows = where((link[t + 1] >= FRESH) & (state[t + 1] == s), 1.0, 0.0)
                    for c in range(categories):
                        value = fill(0.0)
                        for d in range(categories):
                            value += pull[s, d, c] * (utility[t + 1, d] - mean[d])
                            curvature[c, d] += follows * stiffness[s, c, d]
                        slope[c] += follows * value
            _redraw(utility[t], choice[t], slope, curvature, stream)


@routine
def _set_lag_terms(precision: Singles, coefficients: Lanes, first: int, pull: Lanes, stiffness: Lanes) -> None:
    """Σ⁻¹Φ and Φ'Σ⁻¹Φ, where Φ starts at the regressor `first`."""
    lags = pull.shape[2]
    for s in range(len(pull)):
        for j in range(lags):
            for c in range(lags):
                value = fill(0.0)
                for d in range(lags):
                    value += precision[s, c, d] * coefficients[s, d, at(first + j)]
                pull[s, c, j] = value
            for k in range(j + 1):
                value = fill(0.0)
                for d in range(lags):
                    value += coefficients[s, d, at(first + k)] * pull[s, d, j]
                stiffness[s, j, k] = stiffness[s, k, j] = value


@lanewise
def _redraw(utility: Lanes, choice: Lanes, slope: Lanes, curvature: Lanes, stream: Lanes) -> None:
    """One category at a time, from the slope and the curvature of the log density at the present values."""
    for c in range(len(utility)):
        rival = fill(0.0)
        for d in range(len(utility)):
            if d != c:
                rival = maximum(rival, utility[d])
        root = where(choice == c, -1.0, 1.0) * sqrt(curvature[c, c])  # the chosen one is truncated from below
        mean = utility[c] + slope[c] / curvature[c, c]
        draw = mean + below((rival - mean) * root, stream)[0] / root
        draw = where(choice == c, maximum(draw, rival), minimum(draw, rival))  # against rounding
        for d in range(c + 1, len(utility)):
            slope[d] -= curvature[c, d] * (draw - utility[c])
        utility[c] = draw
