"""Query variables: how they are coded, and their conjugate updates in each context.

Each variable takes one slot, or one for each level if it is binary or categorical. A context's log density of a value
q in a slot is a quadratic in q, and the slot's sufficient statistics are the sums of 1, q and q².
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from pydantic import BaseModel
from scipy import special

from sojourn.modelling.design import level_codes
from sojourn.modelling.names import set_apart
from sojourn.schemas.journey import QueryKind
from sojourn.statistics.arrays import Floats

# Level chances are Dirichlet(κ × the levels' overall shares). κ is lognormal around the number of levels, with this sd.
WEIGHT_PRIOR_SD = 1.5
RATE_PRIOR = 2.0  # Gamma(2, 2), on values scaled to mean 1
MEAN_PRIOR_VARIANCE = 4.0  # on standardised values
VARIANCE_PRIOR = (2.0, 1.0)  # inverse gamma


class QueryVariable(BaseModel, frozen=True):
    name: str
    kind: QueryKind
    levels: list[str] = []
    shares: list[float] = []  # of each level among all journeys
    centre: float = 0.0
    scale: float = 1.0
    least_sd: float = 0.0  # of a real variable within a context; without it, contexts collapse onto repeated values

    @property
    def slots(self) -> int:
        return len(self.levels) or 1


class Query(NamedTuple):
    location: Floats  # ω, (contexts, slots): a chance, an exponential rate or a normal mean
    sd: Floats  # σ of each variable; used by real ones
    weight: Floats  # κ of each variable; used by those with levels


def first_query(variables: list[QueryVariable], contexts: int) -> Query:
    slots = np.array([variable.slots for variable in variables], float)
    return Query(np.ones((contexts, int(slots.sum()))), np.array([max(1.0, v.least_sd) for v in variables]), slots)


def spans(variables: list[QueryVariable]) -> list[tuple[QueryVariable, slice]]:
    ends = np.cumsum([0, *(variable.slots for variable in variables)])
    return [(variable, slice(ends[m], ends[m + 1])) for m, variable in enumerate(variables)]


def encode(
    variables: list[QueryVariable], values: list[NDArray[Any]], journeys: int
) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """Each journey's slot (-1 if missing or unseen) and scaled value, for each variable."""
    slot = np.empty((len(variables), journeys), np.int32)
    scaled = np.zeros((len(variables), journeys), np.float32)
    for m, ((variable, span), value) in enumerate(zip(spans(variables), values, strict=True)):
        if variable.kind == "categorical":
            code = level_codes(value, variable.levels)
        elif variable.kind == "binary":
            code = np.nan_to_num(value.astype(float), nan=-1).astype(np.int32)
        else:
            code = np.where(np.isnan(value.astype(float)), -1, 0)
            scaled[m] = np.nan_to_num((value.astype(float) - variable.centre) / variable.scale)
        slot[m] = np.where(code < 0, -1, span.start + code)
    return slot, scaled


def as_columns(variables: list[QueryVariable], slot: NDArray[np.int32], value: NDArray[np.float32]) -> list[Floats]:
    """What `encode` gave, as features for trees."""
    return [
        slot[m][:, None] == np.arange(span.start, span.stop) if variable.levels else np.where(slot[m] < 0, 0, value[m])
        for m, (variable, span) in enumerate(spans(variables))
    ]


def log_density(variables: list[QueryVariable], query: Query) -> Floats:
    """Coefficients of 1, q and q², of shape (contexts, 3, slots)."""
    table = np.zeros((len(query.location), 3, query.location.shape[1]))
    for (variable, span), sd in zip(spans(variables), query.sd, strict=True):
        omega = query.location[:, span]
        if variable.kind == "real":
            table[:, 0, span] = -0.5 * (omega / sd) ** 2 - np.log(sd)
            table[:, 1, span] = omega / sd**2
            table[:, 2, span] = -0.5 / sd**2
        else:
            table[:, 0, span] = np.log(omega)
            table[:, 1, span] = -omega if variable.kind == "positive" else 0
    return table


def divergences(variables: list[QueryVariable], query: Query) -> Floats:
    """Jeffreys' divergence between the queries of every two contexts. For normals it is the squared distance in sds."""
    total = np.zeros((len(query.location),) * 2)
    for (variable, span), sd in zip(spans(variables), query.sd, strict=True):
        omega = query.location[:, span]
        if variable.kind == "real":
            natural, mean = omega / sd**2, omega
        else:
            natural, mean = (-omega, 1 / omega) if variable.kind == "positive" else (np.log(omega), omega)
        total += ((natural[:, None] - natural) * (mean[:, None] - mean)).sum(axis=2)
    return total


def new_context_density(variables: list[QueryVariable], query: Query) -> Floats:
    """The same, of shape (1, 3, slots), with ω integrated over its prior. Positive values add `new_context_tail`."""
    table = np.zeros((1, 3, query.location.shape[1]))
    for (variable, span), sd in zip(spans(variables), query.sd, strict=True):
        if variable.kind == "real":
            variance = MEAN_PRIOR_VARIANCE + sd**2
            table[0, ::2, span.start] = -0.5 * np.log(variance), -0.5 / variance
        elif variable.levels:
            table[0, 0, span] = np.log(variable.shares)
    return table


def new_context_tail(q: float) -> float:
    """An exponential with a gamma rate is a Lomax, whose log density is no quadratic."""
    return float(-(RATE_PRIOR + 1) * np.log1p(max(q, 0) / RATE_PRIOR))


def draw_query(variables: list[QueryVariable], sums: Floats, present: Query, rng: Generator) -> Query:
    """Given the sums, of shape (contexts, slots, 3)."""
    location, sd, weight = np.empty(sums.shape[:2]), present.sd.copy(), present.weight.copy()
    for m, (variable, span) in enumerate(spans(variables)):
        count, total, squares = sums[:, span].transpose(2, 0, 1)
        if variable.kind == "positive":
            location[:, span] = rng.gamma(RATE_PRIOR + count, 1 / (RATE_PRIOR + total))
        elif variable.kind == "real":
            precision = 1 / MEAN_PRIOR_VARIANCE + count / sd[m] ** 2
            mean = location[:, span] = rng.normal(total / sd[m] ** 2 / precision, precision**-0.5)
            residual = (squares - 2 * mean * total + count * mean**2).sum()
            shape, rate = VARIANCE_PRIOR[0] + count.sum() / 2, VARIANCE_PRIOR[1] + residual / 2
            sd[m] = _draw_sd(shape, rate, variable.least_sd, rng)
        else:
            shares = np.array(variable.shares)
            weight[m] = _draw_weight(weight[m], count, shares, rng)
            gammas = np.maximum(rng.standard_gamma(count + weight[m] * shares), 1e-30)
            location[:, span] = gammas / gammas.sum(axis=1, keepdims=True)
    return Query(location, sd, weight)


def _draw_weight(weight: float, counts: Floats, shares: Floats, rng: Generator) -> float:
    """κ by Metropolis on its log, with ω integrated out."""
    both = weight * np.exp([0, rng.normal(0, 0.6)])
    prior = both[:, None, None] * shares
    log_density = (special.gammaln(prior + counts) - special.gammaln(prior)).sum(axis=(1, 2))
    log_density += (special.gammaln(both[:, None]) - special.gammaln(both[:, None] + counts.sum(axis=1))).sum(axis=1)
    log_density -= 0.5 * (np.log(both / len(shares)) / WEIGHT_PRIOR_SD) ** 2
    return float(both[int(rng.standard_exponential() > log_density[0] - log_density[1])])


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
    terms: list[str] = []
    values: list[Floats] = []
    for variable, span in spans(variables):
        omega = location[..., span]
        if variable.kind == "categorical":
            terms += [f"{variable.name}[{level}]" for level in variable.levels]
            values += list(np.moveaxis(omega, -1, 0))
        else:
            mean = 1 / omega[..., 0] if variable.kind == "positive" else omega[..., -1]
            terms.append(variable.name)
            values.append(variable.centre + variable.scale * mean)
    return dict(zip(set_apart(terms, ()), values, strict=True))
