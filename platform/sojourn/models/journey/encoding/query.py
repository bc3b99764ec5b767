"""The coding of the query variables. Each takes one *slot*, or one for each level if it is binary or categorical."""

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from sojourn.modelling.design import level_codes
from sojourn.schemas.journey import QueryKind
from sojourn.statistics.arrays import Array, Floats


class QueryVariable(BaseModel, frozen=True):
    """One query variable q_m, with its levels or its scaling. Its fields are stored in encoding.json."""

    name: str
    kind: QueryKind
    levels: list[str] = []
    shares: list[float] = []  # of each level among all journeys
    centre: float = 0.0
    scale: float = 1.0
    least_sd: float = 0.0  # of a real variable within a context; without it, contexts collapse onto repeated values

    @property
    def slots(self) -> int:
        """The number of slots that it takes."""
        return len(self.levels) or 1


def slot_ranges(variables: list[QueryVariable]) -> list[tuple[QueryVariable, slice]]:
    """Each variable with the range of its slots."""
    ends = np.cumsum([0, *(variable.slots for variable in variables)])
    return [(variable, slice(ends[m], ends[m + 1])) for m, variable in enumerate(variables)]


def encode_queries(
    variables: list[QueryVariable], values: list[Array], journeys: int
) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """Each journey's slot and scaled value, both of shape (variables, journeys). A missing or new level has slot -1."""
    slot = np.empty((len(variables), journeys), np.int32)
    scaled = np.zeros((len(variables), journeys), np.float32)
    for m, ((variable, span), value) in enumerate(zip(slot_ranges(variables), values, strict=True)):
        if variable.kind == "categorical":
            code = level_codes(value, variable.levels)
        elif variable.kind == "binary":
            code = np.nan_to_num(value.astype(float), nan=-1).astype(np.int32)
        else:
            code = np.where(np.isnan(value.astype(float)), -1, 0)
            scaled[m] = np.nan_to_num((value.astype(float) - variable.centre) / variable.scale)
        slot[m] = np.where(code < 0, -1, span.start + code)
    return slot, scaled


def query_features(variables: list[QueryVariable], slot: NDArray[np.int32], value: NDArray[np.float32]) -> list[Floats]:
    """The result of `encode_queries` as features for trees: indicators of the levels, or the scaled value."""
    features = []
    for m, (variable, span) in enumerate(slot_ranges(variables)):
        if variable.levels:
            features.append(slot[m][:, None] == np.arange(span.start, span.stop))
        else:
            features.append(np.where(slot[m] < 0, 0, value[m]))
    return features
