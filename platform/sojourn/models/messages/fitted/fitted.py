"""What a run stores: its files, the `fit` of its summary, and the fitted model that is loaded from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, TypedDict

import pandas as pd

from sojourn.modelling.storage import ArrayFile, JsonFile, ModelFiles
from sojourn.modelling.summary import FitSummary
from sojourn.models.messages.data.timeline import Timeline
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.encoding.memory import Memory, memory_columns
from sojourn.models.messages.estimation.dispersion import FamilyComparison
from sojourn.models.messages.estimation.likelihood import assign_segments
from sojourn.models.messages.estimation.parameters import Effects, Segmentation
from sojourn.models.messages.estimation.path import MergePath
from sojourn.models.messages.fitted.assignment import Assignment
from sojourn.models.messages.fitted.occasions import Occasions
from sojourn.models.messages.inputs.campaign import Campaign, locating_bad_values
from sojourn.statistics.arrays import Integers

StageCurves = dict[str, dict[str, dict[str, list[float]]]]  # model or baseline -> "roc" or "calibration" -> columns
Curves = dict[str, StageCurves]  # by stage

ENCODING = JsonFile("encoding.json", Encoding)
MEMORY = JsonFile("memory.json", Memory)
PARAMETERS = ArrayFile("parameters.npz")  # the fields of `Segmentation` and of `Effects`
PATH = JsonFile("path.json", MergePath)  # only if the number of segments was chosen
CURVES = JsonFile("curves.json", Curves)  # only if a holdout was scored
# A run of format 1 has none of the next four.
ASSIGNMENT = JsonFile("assignment.json", Assignment)
CELL_DRAWS = ArrayFile("cell_draws.npz")  # what posterior.nc lacks of the effects; see `draws`
PATH_ENCODING = JsonFile("path_encoding.json", Encoding)  # that of the fit which made the path, which a refit keeps
PATH_PARAMETERS = ArrayFile("path_parameters.npz")  # the `Segmentation` at each size; see `members`
# A run also has the table customers.parquet, with each `customer`, their `segment` and whether they were `held_out`.
# With a path it has segmentations.parquet, with each customer's segment at each size.


class CountsSummary(TypedDict, total=False):
    """The part of the summary's `fit` that only a history with counts has."""

    count_families: FamilyComparison
    dispersion: dict[str, float]  # ν of each Conway-Maxwell-Poisson column


class MessagesSummary(FitSummary, CountsSummary):
    """The `fit` of summary.json. Its observations are sends."""

    segments: int  # those that have customers
    customers: int  # fitted
    sends: int  # fitted
    sends_held_out: int
    log_likelihood: float  # Stage II's, at the posterior mean
    auc: dict[str, float]  # in sample, by stage


@dataclass(frozen=True)
class Fitted:
    """A fitted model. It places customers in segments, and gives their probabilities of a response to any message."""

    encoding: Encoding
    segmentation: Segmentation  # the posterior mode
    memory: Memory
    effects: Effects  # the posterior mean

    @classmethod
    def load(cls, files: Mapping[str, bytes]) -> Self:
        """The model that `files` wrote."""
        arrays = PARAMETERS.read(files)
        return cls(ENCODING.read(files), Segmentation.of(arrays), MEMORY.read(files), Effects.of(arrays))

    def files(self) -> ModelFiles:
        """The files that hold this model."""
        arrays = self.segmentation._asdict() | self.effects._asdict()
        return ENCODING.write(self.encoding) | MEMORY.write(self.memory) | PARAMETERS.write(arrays)

    def segments(self, customers: pd.DataFrame) -> Integers:
        """Each customer's most likely segment, counted from 0."""
        with locating_bad_values(customers):
            return assign_segments(self.segmentation, self.encoding.histories(customers)).segment

    def occasions(self, campaign: Campaign) -> Occasions:
        """The sends of a campaign, as moments at which any of its messages could have gone out."""
        memory, offset = memory_columns(self.memory, Timeline.of_campaign(campaign))
        return Occasions(
            encoding=self.encoding,
            effects=self.effects,
            messages=campaign.messages,
            segment=self.segments(campaign.customers)[campaign.customer],
            columns=campaign.columns(self.encoding.origins),
            memory=memory,
            offset=offset,
        )
