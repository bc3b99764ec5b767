"""The Conway-Maxwell-Poisson series, and each customer's most likely segment."""

import math

import numpy as np
from numpy.typing import NDArray

from sojourn.kernels.jit import kernel

Floats = NDArray[np.float64]

NEGLIGIBLE = 1e-18  # beside the largest term of a series


@kernel
def com_poisson_moments(log_rate: Floats, nu: float, log_factorial: Floats, power: Floats, out: Floats) -> None:
    """For P(z) ∝ exp(z·log_rate − ν·t) with t = log z!, the rows of `out` get log Z, E z, E t, Var z, Cov, Var t.

    The tables hold log z! and z^ν for every z of the support. Each series is summed outwards from its largest term.
    """
    top = len(power) - 1
    for i in range(len(log_rate)):
        mode = int(min(math.exp(min(log_rate[i] / nu, 40.0)), top))
        rate = math.exp(min(max(log_rate[i], -600.0), 600.0))
        total = 1.0  # terms are relative to that of the mode, and z and t are measured from the mode
        z1 = t1 = zz = zt = tt = 0.0
        for step in (1, -1):
            term = 1.0
            count = mode + step
            while 0 <= count <= top and term > NEGLIGIBLE:
                term *= rate / power[count] if step > 0 else power[count + 1] / rate
                z = count - mode
                t = log_factorial[count] - log_factorial[mode]
                total += term
                z1 += term * z
                t1 += term * t
                zz += term * z * z
                zt += term * z * t
                tt += term * t * t
                count += step
        z1 /= total
        t1 /= total
        out[0, i] = math.log(total) + mode * log_rate[i] - nu * log_factorial[mode]
        out[1, i] = mode + z1
        out[2, i] = log_factorial[mode] + t1
        out[3, i] = zz / total - z1 * z1
        out[4, i] = zt / total - z1 * t1
        out[5, i] = tt / total - t1 * t1


@kernel
def most_likely(
    values: Floats,
    pattern: NDArray[np.int64],
    natural: Floats,
    normaliser: Floats,
    segment: NDArray[np.int64],
    score: Floats,
) -> None:
    """The segment with the highest Σ (value·natural − normaliser) over the columns that are not NaN, and that sum.

    `values` has shape (columns, customers); `natural` and `normaliser` have (columns, patterns, segments).
    """
    for customer in range(len(pattern)):
        own = pattern[customer]
        segment[customer] = 0
        score[customer] = -math.inf
        for candidate in range(natural.shape[2]):
            total = 0.0
            for column in range(len(values)):
                value = values[column, customer]
                if not math.isnan(value):
                    total += value * natural[column, own, candidate] - normaliser[column, own, candidate]
            if total > score[customer]:
                segment[customer] = candidate
                score[customer] = total
