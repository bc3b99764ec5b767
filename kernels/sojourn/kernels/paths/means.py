"""Mean utilities, from each customer's coefficients and a step's row."""

from sojourn.kernels.jit import at
from sojourn.kernels.lanes import Lanes, any_of, fill, gather, lanewise, routine, truncated, where
from sojourn.kernels.paths.layout import Population


@routine
def expected_coefficients(population: Population, demographics: Lanes, out: Lanes) -> None:
    """Set `out`, of shape (states, categories, regressors), to the mean coefficients given the demographics."""
    coefficients = population.coefficients
    effects = population.demographic
    for s in range(out.shape[0]):
        for c in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[s, c, j] = fill(coefficients[s, c, j])
            for k in range(effects.shape[2]):
                for d in range(effects.shape[3]):
                    out[s, c, k] += effects[s, c, k, d] * demographics[d]


@routine
def own_coefficients(population: Population, demographics: Lanes, deviations: Lanes, out: Lanes) -> None:
    """Set `out` to the customers' own Γ_is and Φ_is: the expected coefficients plus A·η."""
    expected_coefficients(population, demographics, out)
    blocks = population.blocks
    loadings = population.loadings
    for s in range(out.shape[0]):
        for b in range(len(blocks) - 1):
            for c in range(out.shape[1]):
                for j in range(blocks[b], blocks[b + 1]):
                    value = out[s, c, at(j)]
                    for d in range(out.shape[1]):
                        value += loadings[s, b, c, d] * deviations[s, d, at(j)]
                    out[s, c, at(j)] = value


@lanewise
def set_row(lags: int, x: Lanes, previous: Lanes, landing: Lanes, page: Lanes, row: Lanes) -> None:
    """Set `row` to a step's covariates, the `previous` utilities if there are lags, and its place."""
    for k in range(len(x)):
        row[k] = x[k]
    for c in range(lags):
        row[len(x) + c] = previous[c]
    row[len(x) + lags] = page + landing * len(previous)


@lanewise
def set_means(population: Population, coefficients: Lanes, state: Lanes, row: Lanes, out: Lanes) -> None:
    """Set `out` to the mean utility of each category, in each lane's own state."""
    regressors = len(row) - 1
    case = truncated(state * (2 * len(out)) + row[regressors])
    for c in range(len(out)):
        out[c] = gather(population.place_effects[c], case)
    for s in range(len(coefficients)):
        if not any_of(state == s):
            continue
        for c in range(len(out)):
            own = coefficients[s, c]
            # Two running sums need not wait for each other.
            even = own[0] * row[0] if regressors % 2 else fill(0.0)
            odd = out[c]
            for j in range(regressors % 2, regressors, 2):
                even += own[at(j)] * row[at(j)]
                odd += own[at(j + 1)] * row[at(j + 1)]
            out[c] = where(state == s, even + odd, out[c])


@lanewise
def by_state(table: Lanes, state: Lanes, c: int, d: int) -> Lanes:
    """`table[state, c, d]`, where each lane has its own state."""
    value = fill(table[0, c, d])
    for s in range(1, len(table)):
        value = where(state == s, table[s, c, d], value)
    return value
