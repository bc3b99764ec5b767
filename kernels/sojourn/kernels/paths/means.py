"""Mean utilities: each customer's coefficients, a step's regressors, and their product."""

from sojourn.kernels.jit import at
from sojourn.kernels.lanes import Lanes, fill, lanewise, routine, where
from sojourn.kernels.paths.layout import Population


@routine
def expected_coefficients(population: Population, demographics: Lanes, out: Lanes) -> None:
    """Of customers known only by their demographics. `out` has shape (states, categories, regressors)."""
    coefficients, effects = population.coefficients, population.demographic
    for s in range(out.shape[0]):
        for c in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[s, c, j] = fill(coefficients[s, c, j])
            for k in range(effects.shape[2]):
                for d in range(effects.shape[3]):
                    out[s, c, k] += effects[s, c, k, d] * demographics[d]


@routine
def own_coefficients(population: Population, demographics: Lanes, deviations: Lanes, out: Lanes) -> None:
    """Γ_is and Φ_is."""
    expected_coefficients(population, demographics, out)
    blocks, loadings = population.blocks, population.loadings
    for s in range(out.shape[0]):
        for b in range(len(blocks) - 1):
            for c in range(out.shape[1]):
                for j in range(blocks[b], blocks[b + 1]):
                    value = out[s, c, at(j)]
                    for d in range(out.shape[1]):
                        value += loadings[s, b, c, d] * deviations[s, d, at(j)]
                    out[s, c, at(j)] = value


@lanewise
def set_regressors(lags: int, x: Lanes, previous: Lanes, landing: Lanes, page: Lanes, row: Lanes) -> None:
    for k in range(len(x)):
        row[k] = x[k]
    for c in range(lags):
        row[len(x) + c] = previous[c]
    first = len(x) + lags
    for c in range(len(row) - first):
        row[first + c] = where(page == c, 1.0, 0.0) if c else landing


@lanewise
def mean_in(coefficients: Lanes, s: int, c: int, row: Lanes) -> Lanes:
    """Of category `c` in state `s`."""
    own = coefficients[s, c]
    even, odd = own[0] * row[0] if len(row) % 2 else fill(0.0), fill(0.0)  # two sums need not wait for each other
    for j in range(len(row) % 2, len(row), 2):
        even, odd = even + own[at(j)] * row[at(j)], odd + own[at(j + 1)] * row[at(j + 1)]
    return even + odd


@lanewise
def set_means(coefficients: Lanes, state: Lanes, row: Lanes, out: Lanes) -> None:
    """Of all categories, in each lane's own state."""
    for s in range(len(coefficients)):
        for c in range(len(out)):
            out[c] = where(state == s, mean_in(coefficients, s, c, row), out[c])


@lanewise
def by_state(table: Lanes, state: Lanes, c: int, d: int) -> Lanes:
    """`table[state, c, d]`."""
    value = fill(table[0, c, d])
    for s in range(1, len(table)):
        value = where(state == s, table[s, c, d], value)
    return value
