"""Two passes over the fitted rows, for their levels and their moments, and the checks that these allow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sojourn.modelling.design import Design, Levels, as_array, find_levels
from sojourn.modelling.formulas import parse
from sojourn.models.messages.inputs.campaign import Campaign, locating_bad_values
from sojourn.models.messages.inputs.formulas import HISTORY_KEYS, RESPONSE_KEYS, formula, joint_formula
from sojourn.schemas.errors import InputError, quoted
from sojourn.schemas.messages import MessagesSpec
from sojourn.schemas.times import micros
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.moments import Moments


class CampaignLevels(NamedTuple):
    """The first pass: the levels of each design's factors, and the outcomes."""

    customers: int
    depth_counts: Integers  # the sends that passed 0, 1, ... stages
    components: Levels
    covariates: Levels
    history_covariates: Levels


@dataclass(frozen=True)
class Extremes:
    """The least and the greatest value of each column; NaN if it has none. Those of shards add up."""

    least: Floats
    greatest: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "Extremes":
        """From a matrix of shape (rows, columns)."""
        return cls(np.fmin.reduce(matrix, axis=0, initial=np.nan), np.fmax.reduce(matrix, axis=0, initial=np.nan))

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(np.fmin(self.least, other.least), np.fmax(self.greatest, other.greatest))


class CampaignMoments(NamedTuple):
    """The second pass: the moments and extremes of the unscaled designs."""

    components: Moments
    features: Moments  # the components, then the covariates
    covariates: Moments
    history: Moments  # of the log, for a lognormal column
    history_covariates: Moments
    history_extremes: Extremes
    times: Extremes
    by_depth: tuple[Extremes, ...]  # of the features, among the sends that passed 0, 1, ... stages
    messages: frozenset[tuple[str, tuple[float, ...]]]  # those that were sent, with their components


def campaign_levels(origins: dict[str, str], campaign: Campaign) -> CampaignLevels:
    """The first pass over one shard. `origins` names the table of each covariate's column."""
    spec = campaign.spec
    with locating_bad_values(campaign.sends):
        covariates = find_levels(parse(*joint_formula(spec, RESPONSE_KEYS)), campaign.columns(origins))
    sent_messages = campaign.messages.take(np.unique(campaign.message))
    return CampaignLevels(
        customers=len(campaign.customers),
        depth_counts=np.bincount(campaign.depth, minlength=len(spec.stages) + 1),
        components=find_levels(formula(spec, "components"), sent_messages),
        covariates=covariates,
        history_covariates=find_levels(parse(*joint_formula(spec, HISTORY_KEYS)), campaign.customers),
    )


def campaign_moments(
    origins: dict[str, str], components: Design, covariates: Design, history_covariates: Design, campaign: Campaign
) -> CampaignMoments:
    """The second pass over one shard."""
    spec = campaign.spec
    by_message = components.matrix(campaign.messages)
    component_matrix = by_message[campaign.message]
    covariate_matrix = covariates.matrix(campaign.columns(origins), len(campaign.sends))
    features = np.hstack([component_matrix, covariate_matrix])

    history = np.empty((len(campaign.customers), len(spec.history)))
    for number, (name, family) in enumerate(spec.history.items()):
        values = as_array(campaign.customers[name])
        history[:, number] = np.log(values) if family == "lognormal" else values

    names = campaign.messages["message"]
    return CampaignMoments(
        components=Moments.of(component_matrix),
        features=Moments.of(features),
        covariates=Moments.of(covariate_matrix),
        history=Moments.of(history),
        history_covariates=Moments.of(history_covariates.matrix(campaign.customers)),
        history_extremes=Extremes.of(history),
        times=Extremes.of(micros(campaign.sends["time"])[:, None].astype(float)),
        by_depth=tuple(Extremes.of(features[campaign.depth == depth]) for depth in range(len(spec.stages) + 1)),
        messages=frozenset((names.iloc[row], tuple(by_message[row])) for row in np.unique(campaign.message)),
    )


def require_both_outcomes(spec: MessagesSpec, depth_counts: Integers) -> None:
    """Refuse a stage that no send passes, or that all pass."""
    for number, stage in enumerate(spec.stages):
        failed = depth_counts[number]
        passed = depth_counts[number + 1 :].sum()
        if not (failed and passed):
            among = f' that passed "{spec.stages[number - 1]}"' if number else ""
            raise InputError(
                f'spec.stages: "{stage}" is true for {"none" if failed else "all"} of the '
                f"{failed + passed:,} fitted sends{among}, so there is nothing to explain. "
                "Check the column, or leave the stage out."
            )


def separation_warnings(spec: MessagesSpec, terms: list[str], by_depth: tuple[Extremes, ...]) -> list[str]:
    """A warning for each stage whose outcome a single term separates, completely or quasi-completely."""
    warnings = []
    for number, stage in enumerate(spec.stages):
        failed = by_depth[number]
        passed = sum(by_depth[number + 2 :], start=by_depth[number + 1])
        separates = (failed.greatest <= passed.least) | (passed.greatest <= failed.least)
        if separating := [terms[position] for position in np.flatnonzero(separates)]:
            warnings.append(
                f'At the stage "{stage}" there is perfect separation by {quoted(separating, 5)}: beyond '
                "some value all sends have the same outcome. Only the prior keeps such an effect finite, so read its "
                "sign and not its size. Remove the term if it is a consequence of the outcome."
            )
    return warnings
