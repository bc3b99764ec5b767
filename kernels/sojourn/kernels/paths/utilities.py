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
    """Draw each U_t, in place, given its choice and its neighbours. An entry's prior is standard normal."""
    link = lanes(tiles.link)
    page = lanes(tiles.page)
    landing = lanes(tiles.landing)
    x = lanes(tiles.x)
    demographics = lanes(tiles.demographics)
    utility = lanes(utilities)
    state = lanes(states)
    own = lanes(deviations)
    count, categories, regressors = population.coefficients.shape
    choice = lanes(tiles.choice)
    stream = lanes(seeds)
    lags = population.lags
    coefficients = zeros((count, categories, regressors))
    row = zeros((regressors + 1,))
    weighted_lags = zeros((count, categories, lags))
    lag_curvature = zeros((count, lags, lags))
    mean = zeros((categories,))
    gradient = zeros((categories,))
    curvature = zeros((categories, categories))
    for tile in range(len(own)):
        own_coefficients(population, demographics[tile], own[tile], coefficients)
        _set_lag_terms(population.precision, coefficients, x.shape[1], weighted_lags, lag_curvature)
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
                gradient[c] = where(is_step, value, -utility[t, c])
            if lags and t + 1 < tiles.slots[tile + 1]:
                set_row(lags, x[t + 1], utility[t], landing[t + 1], page[t + 1], row)
                set_means(population, coefficients, state[t + 1], row, mean)
                for s in range(count):
                    follows = where((link[t + 1] >= FRESH) & (state[t + 1] == s), 1.0, 0.0)
                    for c in range(categories):
                        value = fill(0.0)
                        for d in range(categories):
                            value += weighted_lags[s, d, c] * (utility[t + 1, d] - mean[d])
                            curvature[c, d] += follows * lag_curvature[s, c, d]
                        gradient[c] += follows * value
            _redraw(utility[t], choice[t], gradient, curvature, stream)


@routine
def _set_lag_terms(
    precision: Singles, coefficients: Lanes, first: int, weighted_lags: Lanes, lag_curvature: Lanes
) -> None:
    """Set `weighted_lags` to Σ⁻¹Φ and `lag_curvature` to Φ'Σ⁻¹Φ, where Φ starts at the regressor `first`."""
    lags = weighted_lags.shape[2]
    for s in range(len(weighted_lags)):
        for j in range(lags):
            for c in range(lags):
                value = fill(0.0)
                for d in range(lags):
                    value += precision[s, c, d] * coefficients[s, d, at(first + j)]
                weighted_lags[s, c, j] = value
            for k in range(j + 1):
                value = fill(0.0)
                for d in range(lags):
                    value += coefficients[s, d, at(first + k)] * weighted_lags[s, d, j]
                lag_curvature[s, j, k] = lag_curvature[s, k, j] = value


@lanewise
def _redraw(utility: Lanes, choice: Lanes, gradient: Lanes, curvature: Lanes, stream: Lanes) -> None:
    """Draw each category's truncated normal in turn, from the log density's gradient and negative Hessian."""
    for c in range(len(utility)):
        best_other = fill(0.0)
        for d in range(len(utility)):
            if d != c:
                best_other = maximum(best_other, utility[d])
        root = where(choice == c, -1.0, 1.0) * sqrt(curvature[c, c])  # the chosen one is truncated from below
        mean = utility[c] + gradient[c] / curvature[c, c]
        draw = mean + below((best_other - mean) * root, stream)[0] / root
        draw = where(choice == c, maximum(draw, best_other), minimum(draw, best_other))  # against rounding
        for d in range(c + 1, len(utility)):
            gradient[d] -= curvature[c, d] * (draw - utility[c])
        utility[c] = draw
