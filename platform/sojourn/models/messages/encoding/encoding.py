"""The levels and scales of the model's columns, fixed from the fitted customers."""

from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from pydantic import BaseModel

from sojourn.modelling.design import Design, as_array
from sojourn.modelling.encoding import ScaledDesign, missing_value_warnings
from sojourn.modelling.shards import Shards
from sojourn.models.messages.data.histories import Histories
from sojourn.models.messages.encoding.memory import MEMORY_NAMES, Memory, with_coefficients
from sojourn.models.messages.encoding.moments import (
    CampaignMoments,
    campaign_levels,
    campaign_moments,
    require_both_outcomes,
    separation_warnings,
)
from sojourn.models.messages.estimation.families import COUNT_FAMILIES, HistoryColumn
from sojourn.models.messages.estimation.structure import Structure
from sojourn.models.messages.inputs.campaign import Campaign
from sojourn.models.messages.inputs.formulas import (
    HISTORY_KEYS,
    RESPONSE_KEYS,
    component_design,
    formula_columns,
    joint_design,
)
from sojourn.models.messages.inputs.tables import TABLES
from sojourn.schemas.errors import InputError
from sojourn.schemas.messages import MessagesSpec
from sojourn.schemas.tables import Kinds
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.moments import Moments, require_full_rank

MAX_MESSAGES = 1000  # with residuals, since those join the dense corner of the linear system


class SegmentedDesign(ScaledDesign, frozen=True):
    """A scaled design whose first `varying` columns have effects that differ between segments."""

    varying: int = 0

    @classmethod
    def of(cls, design: Design, varying: int, moments: Moments) -> Self:
        """The scaling for columns with these moments in the fitted rows."""
        return cls.fix(design, moments).model_copy(update={"varying": varying})


class Encoding(BaseModel, frozen=True):
    """All that turns rows into the model's numbers. Its field names are those of encoding.json."""

    stages: list[str]
    components: SegmentedDesign  # u in equation (3)
    covariates: SegmentedDesign  # x̃, then x
    origins: dict[str, str]  # each column that the covariates use -> its table
    history: list[HistoryColumn]  # Z in equations (1) and (2)
    history_covariates: SegmentedDesign  # w̃ without its intercept, then w
    messages: dict[str, list[float]]  # each message that was sent -> its components, as `components` scales them
    last_send: int  # in microseconds

    @property
    def message_features(self) -> Floats:
        """The intercept and components of each message that was sent, with shape (messages, 1 + components)."""
        return np.array([[1.0, *components] for components in self.messages.values()])

    @property
    def history_shape(self) -> tuple[int, int]:
        """How many of Stage I's covariates are segment-specific, and how many global."""
        design = self.history_covariates
        return design.varying, len(design.terms) - design.varying

    @property
    def designs(self) -> list[Design]:
        """The designs of the components, the covariates and the history's covariates."""
        return [self.components.design, self.covariates.design, self.history_covariates.design]

    def terms(self, memory: Memory) -> list[str]:
        """The names of Stage II's features."""
        memory_names = [term.name for term in with_coefficients(memory)]
        return ["Intercept", *self.components.terms, *self.covariates.terms, *memory_names]

    def structure(self, segments: int, memory: Memory, residuals: bool) -> Structure:
        """The sizes of the Stage II model with so many segments."""
        return Structure(
            stages=len(self.stages),
            segments=segments,
            message_features=self.message_features,
            covariates=len(self.covariates.terms) + len(with_coefficients(memory)),
            varying=self.covariates.varying,
            residuals=residuals,
        )

    def histories(self, customers: pd.DataFrame) -> Histories:
        """Stage I's data for these customers."""
        values = np.empty((len(self.history), len(customers)))
        for number, column in enumerate(self.history):
            values[number] = column.encode(as_array(customers[column.name]))
        return Histories.of(self.history, values, self.history_covariates.matrix(customers))

    def message_numbers(self, messages: pd.DataFrame) -> Integers:
        """The position of each of these messages among those that were sent in the fit, or -1."""
        return pd.Index(list(self.messages)).get_indexer(pd.Index(messages["message"]))


def fix_encoding(spec: MessagesSpec, kinds: Kinds, campaigns: Shards[Campaign]) -> tuple[Encoding, list[str]]:
    """The encoding of the fitted rows, and warnings. A design that cannot be estimated is an error."""
    origins = {name: _origin(name, kinds) for name in formula_columns(spec, *RESPONSE_KEYS)}
    levels = campaigns.total(partial(campaign_levels, origins))
    require_both_outcomes(spec, levels.depth_counts)
    components = component_design(spec, levels.components)
    covariates, varying = joint_design(spec, RESPONSE_KEYS, levels.covariates)
    history_covariates, history_varying = joint_design(spec, HISTORY_KEYS, levels.history_covariates)
    moments = campaigns.total(partial(campaign_moments, origins, components, covariates, history_covariates))

    terms = components.terms + covariates.terms
    require_full_rank(moments.components, components.terms, "spec.components, among the messages that were sent")
    require_full_rank(moments.features, terms, covariates.key)
    require_full_rank(moments.history, list(spec.history), "spec.history")
    require_full_rank(moments.history_covariates, history_covariates.terms, history_covariates.key)
    if spec.message_residuals and len(moments.messages) > MAX_MESSAGES:
        raise InputError(
            f"{len(moments.messages):,} different messages were sent, and residuals can be fitted for "
            f"{MAX_MESSAGES:,}. Group them, or set spec.message_residuals = false."
        )

    components = components.apart_from(MEMORY_NAMES)
    covariates = covariates.apart_from([*MEMORY_NAMES, *components.terms])
    scaled = SegmentedDesign.of(components, len(components.terms), moments.components)
    messages = {
        name: ((np.array(raw) - scaled.centre) / scaled.scale).tolist() for name, raw in sorted(moments.messages)
    }
    encoding = Encoding(
        stages=spec.stages,
        components=scaled,
        covariates=SegmentedDesign.of(covariates, varying, moments.covariates),
        origins=origins,
        history=_history_columns(spec, moments),
        history_covariates=SegmentedDesign.of(history_covariates, history_varying, moments.history_covariates),
        messages=messages,
        last_send=int(moments.times.greatest[0]),
    )
    warnings = separation_warnings(spec, terms, moments.by_depth)
    warnings += missing_value_warnings(covariates, moments.covariates, int(levels.depth_counts.sum()), "sends")
    warnings += missing_value_warnings(history_covariates, moments.history_covariates, levels.customers, "customers")
    warnings += _confounding_warnings(spec, encoding)
    return encoding, warnings


def _origin(column: str, kinds: Kinds) -> str:
    return next(table for table in TABLES if column in kinds[table])


def _history_columns(spec: MessagesSpec, moments: CampaignMoments) -> list[HistoryColumn]:
    columns = []
    for number, (name, family) in enumerate(spec.history.items()):
        if family in COUNT_FAMILIES:
            top = int(4 * moments.history_extremes.greatest[number] + 200)
            columns.append(HistoryColumn(name=name, family=family, top=top))
        else:
            centre = moments.history.mean[number]
            columns.append(HistoryColumn(name=name, family=family, centre=centre, scale=moments.history.sd[number]))
    return columns


def _confounding_warnings(spec: MessagesSpec, encoding: Encoding) -> list[str]:
    messages = len(encoding.messages)
    is_saturated = messages > 1 and messages == len(encoding.components.terms) + 1
    if not (spec.message_residuals and is_saturated):
        return []
    return [
        f"{messages} messages are too few to tell their residuals from their components, so the prior "
        "sets the width of the components' intervals. Set spec.message_residuals = false to compare the messages."
    ]
