"""Query variables: how they are coded, and their conjugate updates in each context.

Each variable takes one slot, or one for each level if it is binary or categorical. A context's log density of a value
q in a slot is a quadratic in q, and the slot's sufficient statistics are the sums of 1, q and q².
"""

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from pydantic import BaseModel
from scipy import special

from sojourn.inference.compute import Floats
from sojourn.inference.design import level_codes
from sojourn.schemas.journey import QueryKind

BINARY_PRIOR = 2.0  # Beta(2, 2)
CATEGORICAL_PRIOR = 1.0  # Dirichlet(1, ..., 1)
RATE_PRIOR = 2.0  # Gamma(2, 2), on values scaled to mean 1
MEAN_PRIOR_VARIANCE = 4.0  # on standardised values
VARIANCE_PRIOR = (2.0, 1.0)  # inverse gamma


class QueryVariable(BaseModel, frozen=True):
    name: str
    kind: QueryKind
    levels: list[str] = []
    centre: float = 0.0
    scale: float = 1.0
    least_sd: float = 0.0  # of a real variable within a context; without it, contexts collapse onto repeated values

    @property
    def slots(self) -> int:
        return len(self.levels) or 1


def spans(variables: list[QueryVariable]) -> list[tuple[QueryVariable, slice]]:
    ends = np.cumsum([0, *(variable.slots for variable in variables)])
    return [(variable, slice(ends[m], ends[m + 1])) for m, variable in enumerate(variables)]


def encode(
    variables: list[QueryVariable], values: list[NDArray[Any]], journeys: int
) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """Each journey's slot (-1 if missing or unseen) and scaled value, for each variable."""
    slot = np.empty((journeys, len(variables)), np.int32)
    scaled = np.zeros((journeys, len(variables)), np.float32)
    for m, ((variable, span), value) in enumerate(zip(spans(variables), values, strict=True)):
        if variable.kind == "categorical":
            code = level_codes(value, variable.levels)
        elif variable.kind == "binary":
            code = np.nan_to_num(value.astype(float), nan=-1).astype(np.int32)
        else:
            code = np.where(np.isnan(value.astype(float)), -1, 0)
            scaled[:, m] = np.nan_to_num((value.astype(float) - variable.centre) / variable.scale)
        slot[:, m] = np.where(code < 0, -1, span.start + code)
    return slot, scaled


def log_density(variables: list[QueryVariable], location: Floats, sd: Floats) -> Floats:
    """Coefficients of 1, q and q², of shape (slots, 3, contexts), from ω of shape (contexts, slots)."""
    table = np.zeros((location.shape[1], 3, len(location)))
    for m, (variable, span) in enumerate(spans(variables)):
        omega = location[:, span].T
        if variable.kind == "real":
            table[span, 0] = -0.5 * (omega / sd[m]) ** 2 - np.log(sd[m])
            table[span, 1] = omega / sd[m] ** 2
            table[span, 2] = -0.5 / sd[m] ** 2
        else:
            table[span, 0] = np.log(omega)
            table[span, 1] = -omega if variable.kind == "positive" else 0
    return table


def draw_query(variables: list[QueryVariable], sums: Floats, sd: Floats, rng: Generator) -> tuple[Floats, Floats]:
    """ω and σ given the sums, of shape (contexts, slots, 3), and the present σ."""
    location, sd = np.empty(sums.shape[:2]), sd.copy()
    for m, (variable, span) in enumerate(spans(variables)):
        count, total, squares = sums[:, span].transpose(2, 0, 1)
        if variable.kind == "positive":
            location[:, span] = rng.gamma(RATE_PRIOR + count, 1 / (RATE_PRIOR + total))
        elif variable.kind == "real":
            precision = 1 / MEAN_PRIOR_VARIANCE + count / sd[m] ** 2
            mean = location[:, span] = rng.normal(total / sd[m] ** 2 / precision, precision**-0.5)
            residual = (squares - 2 * mean * total + count * mean**2).sum()
            sd[m] = _draw_sd(
                VARIANCE_PRIOR[0] + count.sum() / 2, VARIANCE_PRIOR[1] + residual / 2, variable.least_sd, rng
            )
        else:
            weights = rng.standard_gamma(count + (BINARY_PRIOR if variable.kind == "binary" else CATEGORICAL_PRIOR))
            location[:, span] = weights / weights.sum(axis=1, keepdims=True)
    return location, sd


def _draw_sd(shape: float, rate: float, least: float, rng: Generator) -> float:
    """An inverse-gamma variance's root, above `least`."""
    most = 1 / least**2
    mass = special.gammainc(shape, rate * most)
    if mass > 1e-200:
        return float((special.gammaincinv(shape, (1 - rng.random()) * mass) / rate) ** -0.5)
    # So far out in its tail, the precision's density is exponential below the bound.
    return float((most - rng.exponential(1 / ((shape - 1) / most - rate))) ** -0.5)


def describe(variables: list[QueryVariable], location: Floats) -> dict[str, Floats]:
    """Term -> its chance, or its mean on the user's scale. `location` has the slots on its last axis."""
    terms = {}
    for variable, span in spans(variables):
        omega = location[..., span]
        if variable.kind == "categorical":
            terms |= {f"{variable.name}[{level}]": omega[..., i] for i, level in enumerate(variable.levels)}
        else:
            mean = 1 / omega[..., 0] if variable.kind == "positive" else omega[..., -1]
            terms[variable.name] = variable.centre + variable.scale * mean
    return terms
