"""Two passes over the fitted customers that fix the encoding, and find what the data cannot tell."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sojourn.modelling.design import Design, Levels, as_array, find_levels
from sojourn.modelling.formulas import parse
from sojourn.modelling.shards import Shards
from sojourn.models.messages.campaign import Campaign, Integers, placed
from sojourn.models.messages.columns import Columns, component_design, joint_design, joint_formula
from sojourn.models.messages.encoding import Encoding
from sojourn.models.messages.families import COUNTS, HistoryColumn
from sojourn.models.messages.inputs import HISTORY_KEYS, RESPONSE_KEYS, TABLES, asked, formula
from sojourn.models.messages.memory import TRACES
from sojourn.schemas.errors import InputError, quoted
from sojourn.schemas.messages import MessagesSpec
from sojourn.schemas.tables import Kinds
from sojourn.schemas.times import micros
from sojourn.statistics.arrays import Floats
from sojourn.statistics.moments import Moments, require_full_rank

MAX_MESSAGES = 1000  # with residuals, since those join the dense corner of the linear system


@dataclass(frozen=True)
class Extremes:
    """The least and the greatest value of each column; NaN if it has none."""

    least: Floats
    greatest: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "Extremes":
        return cls(*(extreme.reduce(matrix, axis=0, initial=np.nan) for extreme in (np.fmin, np.fmax)))

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(np.fmin(self.least, other.least), np.fmax(self.greatest, other.greatest))


class Survey(NamedTuple):
    components: Moments
    features: Moments  # the components, then the covariates
    covariates: Moments
    history: Moments
    history_covariates: Moments
    history_extremes: Extremes
    times: Extremes
    by_depth: tuple[Extremes, ...]  # of the features, among the sends that passed 0, 1, ... stages
    messages: frozenset[tuple[str, tuple[float, ...]]]  # those that were sent, with their components


def fix_encoding(spec: MessagesSpec, kinds: Kinds, campaigns: Shards[Campaign]) -> tuple[Encoding, list[str]]:
    origins = {name: next(table for table in TABLES if name in kinds[table]) for name in asked(spec, *RESPONSE_KEYS)}
    depths, *levels = campaigns.total(partial(_levels, origins))
    _require_both_outcomes(spec, depths)
    components = component_design(spec, levels[0])
    covariates, varying = joint_design(spec, RESPONSE_KEYS, levels[1])
    regressors, history_varying = joint_design(spec, HISTORY_KEYS, levels[2])
    survey = campaigns.total(partial(_survey, origins, components, covariates, regressors))

    terms = components.terms + covariates.terms
    require_full_rank(survey.components, components.terms, "spec.components, among the messages that were sent")
    require_full_rank(survey.features, terms, covariates.key)
    require_full_rank(survey.history, list(spec.history), "spec.history")
    require_full_rank(survey.history_covariates, regressors.terms, regressors.key)
    if spec.message_residuals and len(survey.messages) > MAX_MESSAGES:
        raise InputError(
            f"{len(survey.messages):,} different messages were sent, and residuals can be fitted for "
            f"{MAX_MESSAGES:,}. "
            "Group them, or set spec.message_residuals = false."
        )
    components = components.apart_from(TRACES)
    covariates = covariates.apart_from([*TRACES, *components.terms])
    scaled = Columns.fix(components, len(components.terms), survey.components)
    encoding = Encoding(
        stages=spec.stages,
        components=scaled,
        covariates=Columns.fix(covariates, varying, survey.covariates),
        origins=origins,
        history=_history_columns(spec, survey),
        history_covariates=Columns.fix(regressors, history_varying, survey.history_covariates),
        messages={
            name: ((np.array(raw) - scaled.centre) / scaled.scale).tolist() for name, raw in sorted(survey.messages)
        },
        last_send=int(survey.times.greatest[0]),
    )
    gaps = _gaps(covariates.terms, survey.covariates, int(depths.sum()))
    return encoding, [*_separated(spec, terms, survey.by_depth), *gaps, *_confounded(spec, encoding)]


def _levels(origins: dict[str, str], campaign: Campaign) -> tuple[Integers, Levels, Levels, Levels]:
    spec = campaign.spec
    with placed(campaign.sends):
        covariates = find_levels(parse(*joint_formula(spec, RESPONSE_KEYS)), campaign.values(origins))
    return (
        np.bincount(campaign.depth, minlength=len(spec.stages) + 1),
        find_levels(formula(spec, "components"), campaign.messages.take(np.unique(campaign.message))),
        covariates,
        find_levels(parse(*joint_formula(spec, HISTORY_KEYS)), campaign.customers),
    )


def _survey(
    origins: dict[str, str], components: Design, covariates: Design, regressors: Design, campaign: Campaign
) -> Survey:
    spec, customers = campaign.spec, campaign.customers
    by_message = components.matrix(campaign.messages)
    parts = by_message[campaign.message], covariates.matrix(campaign.values(origins), len(campaign.who))
    features = np.hstack(parts)
    history = np.empty((len(customers), len(spec.history)))
    for column, (name, family) in zip(history.T, spec.history.items(), strict=True):
        column[:] = np.log(as_array(customers[name])) if family == "lognormal" else as_array(customers[name])
    return Survey(
        components=Moments.of(parts[0]),
        features=Moments.of(features),
        covariates=Moments.of(parts[1]),
        history=Moments.of(history),
        history_covariates=Moments.of(regressors.matrix(customers)),
        history_extremes=Extremes.of(history),
        times=Extremes.of(micros(campaign.sends["time"])[:, None].astype(float)),
        by_depth=tuple(Extremes.of(features[campaign.depth == depth]) for depth in range(len(spec.stages) + 1)),
        messages=frozenset(
            (campaign.messages["message"].iloc[k], tuple(by_message[k])) for k in np.unique(campaign.message)
        ),
    )


def _require_both_outcomes(spec: MessagesSpec, depths: Integers) -> None:
    for number, stage in enumerate(spec.stages):
        if not (depths[number] and depths[number + 1 :].any()):
            among = f' that passed "{spec.stages[number - 1]}"' if number else ""
            raise InputError(
                f'spec.stages: "{stage}" is true for {"none" if depths[number] else "all"} of the '
                f"{depths[number:].sum():,} fitted sends{among}, so there is nothing to explain. "
                "Check the column, or leave the stage out."
            )


def _history_columns(spec: MessagesSpec, survey: Survey) -> list[HistoryColumn]:
    described = zip(
        spec.history.items(), survey.history.mean, survey.history.sd, survey.history_extremes.greatest, strict=True
    )
    return [
        HistoryColumn(name=name, family=family, top=int(4 * greatest + 200))
        if family in COUNTS
        else HistoryColumn(name=name, family=family, centre=mean, scale=sd)
        for (name, family), mean, sd, greatest in described
    ]


def _separated(spec: MessagesSpec, terms: list[str], by_depth: tuple[Extremes, ...]) -> list[str]:
    warnings = []
    for number, stage in enumerate(spec.stages):
        no, yes = by_depth[number], sum(by_depth[number + 2 :], by_depth[number + 1])
        if (apart := np.flatnonzero((no.greatest <= yes.least) | (yes.greatest <= no.least))).size:
            warnings.append(
                f'At the stage "{stage}" there is perfect separation by {quoted((terms[i] for i in apart), 5)}: beyond '
                "some value all sends have the same outcome. Only the prior keeps such an effect finite, so read its "
                "sign and not its size. Remove the term if it is a consequence of the outcome."
            )
    return warnings


def _gaps(terms: list[str], moments: Moments, sends: int) -> list[str]:
    if not (lacking := np.flatnonzero(moments.count < sends)).size:
        return []
    most = sends - int(moments.count.min())
    return [f"Up to {most:,} sends have no value for {quoted((terms[i] for i in lacking), 5)}, and get the mean."]


def _confounded(spec: MessagesSpec, encoding: Encoding) -> list[str]:
    if not (spec.message_residuals and 1 < len(encoding.messages) == len(encoding.components.terms) + 1):
        return []
    return [
        f"{len(encoding.messages)} messages are too few to tell their residuals from their components, so the prior "
        "sets the width of the components' intervals. Set spec.message_residuals = false to compare the messages."
    ]
