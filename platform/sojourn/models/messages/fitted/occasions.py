"""Equation (3) at the fitted effects, for any message at any moment. Questions and scores both use it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit

from sojourn.modelling.design import as_array
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.estimation.parameters import Effects
from sojourn.statistics.arrays import Arrays, Flags, Floats, Integers

ROWS_AT_ONCE = 500  # occasions whose log odds are held at all the draws


class EffectDraws(NamedTuple):
    """Stage II's effects at the posterior mean, and then at each of some draws."""

    coefficients: Floats  # (1 + draws, stages, segments, features)
    residuals: Floats  # γ: (1 + draws, stages, segments, messages that were sent)


@dataclass(frozen=True)
class Occasions:
    """Moments at which a customer is sent one of `messages`. A `message` argument is a row of that table."""

    encoding: Encoding
    effects: Effects
    messages: pd.DataFrame
    segment: Integers  # (occasions,)
    columns: Arrays  # those that the covariates use; a message's are replaced by those of the message in question
    memory: Floats  # the memory terms that have coefficients: (terms, occasions)
    offset: Floats  # (occasions,)
    originals: pd.DataFrame | None = None  # the messages before a what-if changed them; their residuals stay

    def subset(self, rows: Integers) -> Self:
        """Some of the occasions."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(
            self, segment=self.segment[rows], columns=columns, memory=self.memory[:, rows], offset=self.offset[rows]
        )

    def pass_probabilities(self, message: Integers | int) -> Floats:
        """The probability of passing each stage, given the one before, with shape (stages, occasions)."""
        message = np.broadcast_to(message, self.segment.shape)
        if self._message_columns:
            by_covariates = self._covariate_log_odds(message)
        else:
            by_covariates = self._constant_covariate_log_odds
        probabilities: Floats = expit(self._message_log_odds[:, self.segment, message] + by_covariates)
        return probabilities

    def reach_probabilities(self, message: Integers | int) -> Floats:
        """The probability of passing each stage and all before it, with shape (stages, occasions)."""
        return self.pass_probabilities(message).cumprod(axis=0)

    def expected_reach(self, draws: EffectDraws, message: int) -> Floats:
        """How many of the occasions would reach each stage with this message, with shape (1 + draws, stages)."""
        covariates = self.covariates(np.full(len(self.segment), message))
        features = np.append(1, self.components[message])
        constants = draws.coefficients[..., : len(features)] @ features
        if self.has_residual[message]:
            constants += draws.residuals[..., self._numbers[message]]
        total = np.zeros(constants.shape[:2])
        for segment in np.unique(self.segment):
            slopes = draws.coefficients[:, :, segment, len(features) :]
            members = np.flatnonzero(self.segment == segment)
            for rows in np.split(members, range(ROWS_AT_ONCE, len(members), ROWS_AT_ONCE)):
                reached = np.ones((len(total), len(rows)))
                for stage in range(total.shape[1]):
                    by_covariates = slopes[:, stage] @ covariates[rows].T + self.offset[rows]
                    reached *= expit(constants[:, stage, segment, None] + by_covariates)
                    total[:, stage] += reached.sum(axis=1)
        return total

    def covariates(self, message: Integers) -> Floats:
        """The scaled covariates and then the memory terms, with shape (occasions, covariates)."""
        of_message = {name: as_array(self.messages[name])[message] for name in self._message_columns}
        matrix = self.encoding.covariates.matrix(self.columns | of_message, len(self.segment))
        return np.hstack([matrix, self.memory.T])

    @cached_property
    def components(self) -> Floats:
        """The scaled components, with shape (messages, components)."""
        return self.encoding.components.matrix(self.messages)

    @cached_property
    def has_residual(self) -> Flags:
        """For each message, whether it was fitted. A residual goes only with the components that it was fitted with."""
        original = self.encoding.components.matrix(self.messages if self.originals is None else self.originals)
        is_alike = np.isclose(self.encoding.message_features[self._numbers, 1:], original).all(axis=1)
        return np.asarray((self._numbers >= 0) & is_alike)

    @cached_property
    def _numbers(self) -> Integers:
        return self.encoding.message_numbers(self.messages)

    @cached_property
    def _message_columns(self) -> list[str]:
        return [name for name, table in self.encoding.origins.items() if table == "messages"]

    @cached_property
    def _message_log_odds(self) -> Floats:
        """a + u'ν + γ, with shape (stages, segments, messages)."""
        features = np.column_stack([np.ones(len(self.messages)), self.components])
        log_odds: Floats = self.effects.coefficients()[..., : features.shape[1]] @ features.T
        log_odds += self.effects.residuals(len(self.encoding.messages))[..., self._numbers] * self.has_residual
        return log_odds

    @cached_property
    def _constant_covariate_log_odds(self) -> Floats:
        """`_covariate_log_odds` where no covariate depends on the message."""
        return self._covariate_log_odds(np.zeros_like(self.segment))

    def _covariate_log_odds(self, message: Integers) -> Floats:
        """The rest of the log odds, with shape (stages, occasions)."""
        covariates = self.covariates(message)
        slopes = self.effects.coefficients()[..., 1 + self.components.shape[1] :]
        return np.array([self.offset + np.vecdot(of_stage[self.segment], covariates) for of_stage in slopes])
