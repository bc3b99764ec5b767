"""A fitted model: it places customers in segments, and gives their chances for any message."""

import io
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import TypeAdapter
from scipy.special import expit

from sojourn.modelling.design import as_array
from sojourn.models.messages.campaign import Campaign, Integers, placed
from sojourn.models.messages.effects import Effects
from sojourn.models.messages.encoding import Encoding
from sojourn.models.messages.memory import Memory, recall
from sojourn.models.messages.segments import Segmentation
from sojourn.statistics.arrays import Floats

_MEMORY = TypeAdapter(Memory)


@dataclass(frozen=True)
class Fitted:
    encoding: Encoding
    segmentation: Segmentation
    memory: Memory
    effects: Effects  # the posterior mean

    @classmethod
    def load(cls, files: Mapping[str, bytes]) -> Self:
        with np.load(io.BytesIO(files["parameters.npz"])) as stored:
            arrays = dict(stored)
        encoding, memory = (
            Encoding.model_validate_json(files["encoding.json"]),
            _MEMORY.validate_json(files["memory.json"]),
        )
        return cls(encoding, Segmentation.of(arrays), memory, Effects.of(arrays))

    def files(self) -> dict[str, bytes]:
        arrays = io.BytesIO()
        np.savez(arrays, **self.segmentation._asdict(), **self.effects._asdict())
        return {
            "encoding.json": self.encoding.model_dump_json(indent=2).encode(),
            "memory.json": _MEMORY.dump_json(self.memory, indent=2),
            "parameters.npz": arrays.getvalue(),
        }

    def segments(self, customers: pd.DataFrame) -> Integers:
        """Counted from 0."""
        with placed(customers):
            return self.encoding.histories(customers).assign(self.segmentation)[0]

    def occasions(self, campaign: Campaign) -> "Occasions":
        """The sends of a campaign, as moments at which any of its messages could have gone out."""
        segment = self.segments(campaign.customers)[campaign.who]
        values = campaign.values(self.encoding.origins)
        return Occasions(self, campaign.messages, segment, values, *recall(self.memory, campaign.timeline()))


@dataclass(frozen=True)
class Occasions:
    """Moments at which a customer is sent one of `messages`."""

    fitted: Fitted
    messages: pd.DataFrame
    segment: Integers
    values: dict[str, NDArray[Any]]  # of the covariates' columns; those of a message are replaced
    remembered: Floats  # (columns, occasions)
    offset: Floats
    originals: pd.DataFrame | None = None  # the messages before a what-if changed them; their residuals stay

    def only(self, rows: Integers) -> "Occasions":
        values = {name: column[rows] for name, column in self.values.items()}
        remembered, offset = self.remembered[:, rows], self.offset[rows]
        return replace(self, segment=self.segment[rows], values=values, remembered=remembered, offset=offset)

    def chances(self, message: Integers | int) -> Floats:
        """Of passing each stage having passed the one before, with shape (stages, occasions)."""
        message = np.broadcast_to(message, self.segment.shape)
        rest = self._rest(self.covariates(message)) if self._message_columns else self._rest_for_all
        chances: Floats = expit(self._by_message[:, self.segment, message] + rest)
        return chances

    def covariates(self, message: Integers) -> Floats:
        """Shape (occasions, covariates)."""
        values = self.values | {name: as_array(self.messages[name])[message] for name in self._message_columns}
        return np.hstack([self.fitted.encoding.covariates.matrix(values, len(self.segment)), self.remembered.T])

    @cached_property
    def components(self) -> Floats:
        return self.fitted.encoding.components.matrix(self.messages, len(self.messages))

    @cached_property
    def _message_columns(self) -> list[str]:
        return [name for name, table in self.fitted.encoding.origins.items() if table == "messages"]

    @cached_property
    def _by_message(self) -> Floats:
        """Shape (stages, segments, messages). A residual goes only with the components it was fitted with."""
        encoding, effects = self.fitted.encoding, self.fitted.effects
        constants = np.column_stack([np.ones(len(self.messages)), self.components])
        known = pd.Index(list(encoding.messages)).get_indexer(pd.Index(self.messages["message"]))
        original = encoding.components.matrix(self.messages if self.originals is None else self.originals, len(known))
        same = (known >= 0) & np.isclose(encoding.constants[known, 1:], original).all(axis=1)
        log_odds: Floats = effects.coefficients()[..., : constants.shape[1]] @ constants.T
        log_odds += effects.residuals(len(encoding.messages))[..., known] * same
        return log_odds

    @cached_property
    def _rest_for_all(self) -> Floats:
        return self._rest(self.covariates(np.zeros_like(self.segment)))

    def _rest(self, covariates: Floats) -> Floats:
        slopes = self.fitted.effects.coefficients()[..., 1 + self.components.shape[1] :]
        return np.array([self.offset + np.vecdot(stage[self.segment], covariates) for stage in slopes])
