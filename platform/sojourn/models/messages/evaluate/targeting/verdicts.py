"""Judge, for each component and for the messages as wholes, what a comparison of their recipients rests on."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.modelling.shards import Shards
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.evaluate.policy import find_propensities
from sojourn.models.messages.evaluate.targeting.balance import (
    BinnedSends,
    single_period_differences,
)
from sojourn.models.messages.evaluate.targeting.evidence import Evidence, gather_evidence
from sojourn.models.messages.evaluate.targeting.traits import Key, Tally, Trait, adjusted_traits, tally_of, trait_values
from sojourn.models.messages.evaluate.targeting.wording import describe_difference
from sojourn.models.messages.fitted.assignment import Assignment, Basis, Difference, Verdict
from sojourn.models.messages.inputs.campaign import Campaign, period_numbers
from sojourn.schemas.messages import MessagesJob
from sojourn.statistics.arrays import Flags, Floats
from sojourn.statistics.metrics import groups_of

MAX_MESSAGES = 40  # the commonest so many are treatments; all are tested period by period
MAX_DESCRIBED = 4  # differences in one verdict


class Contrast(NamedTuple):
    """The two sides of a treatment, as a reader is told of them."""

    has_it: Flags  # for each message
    sides: tuple[str, str]


def judge_assignment(job: MessagesJob, encoding: Encoding, campaigns: Shards[Campaign]) -> Assignment:
    """The verdicts, from the sends of all customers, held out or not."""
    tallies, sends = campaigns.total(partial(_tallies, encoding))
    names, components = campaigns.map(partial(_messages, encoding))[0]
    adjusted = adjusted_traits(job.spec, encoding)
    traits = [Trait.fix(key, key in adjusted, tally) for key, tally in tallies.items()]
    columns = list(dict.fromkeys(name for source, name in tallies if source != "past"))

    choice_periods = list(find_propensities(job, campaigns))
    with campaigns.derive(partial(_binned, job, encoding, traits, choice_periods)).kept() as shards:
        in_one_period = single_period_differences(shards, traits, len(names))
        commonest = np.argsort(-sends, kind="stable")[: min(MAX_MESSAGES, np.count_nonzero(sends))]
        tested = np.union1d(commonest, np.flatnonzero(in_one_period.any(axis=1))[:MAX_MESSAGES])
        indicators = np.arange(len(names))[:, None] == tested
        treatments = np.hstack([_partialled(components, sends), indicators])
        of_components = np.zeros((components.shape[1], in_one_period.shape[1]), bool)
        evidence = gather_evidence(shards, traits, treatments, np.vstack([of_components, in_one_period[tested]]))

    terms = encoding.components.terms
    contrasts = [_component_contrast(values, sends) for values in components.T]
    contrasts += [Contrast(has_it, (f'for "{names[has_it.argmax()]}"', "for the others")) for has_it in indicators.T]
    bases = [evidence.basis(number, bool(job.spec.randomised)) for number in range(len(contrasts))]
    shown = [*range(len(terms)), _telling_message(evidence, bases, len(terms), sends[tested])]
    *verdicts, of_messages = _verdicts(encoding, campaigns, evidence, {n: (bases[n], contrasts[n]) for n in shown})
    if len(tested) == 1:
        of_messages = Verdict(basis="random")  # there is nothing to compare, and so nothing to doubt
    differs_within_periods = np.flatnonzero(evidence.within_periods.any(axis=0))
    return Assignment(
        components=dict(zip(terms, verdicts, strict=True)),
        messages=of_messages,
        columns=columns,
        within_periods=[traits[number].key[1] for number in differs_within_periods],
    )


def _partialled(components: Floats, sends: Floats) -> Floats:
    """Each component less its regression on the others, which is the variation that its coefficient rests on."""
    centred = components - np.average(components, 0, sends)
    precision = np.linalg.pinv((centred.T * sends) @ centred)
    partialled: Floats = centred @ precision / np.diag(precision)
    return partialled


def _component_contrast(values: Floats, sends: Floats) -> Contrast:
    is_flag = len(np.unique(values[sends > 0])) <= 2
    sides = ("with it", "without") if is_flag else ("with more of it", "with less")
    return Contrast(values > np.average(values, weights=sends), sides)


def _telling_message(evidence: Evidence, bases: list[Basis], first: int, sends: Floats) -> int:
    """The treatment that stands for the messages: the worst one whose recipients differ, or else the commonest."""
    size = evidence.size[first:].max(axis=1)
    if not size.any():
        return first + int(sends.argmax())
    is_confounded = [Verdict(basis=basis).is_confounded for basis in bases[first:]] & (size > 0)
    return first + int(np.lexsort([size, is_confounded])[-1])


def _verdicts(
    encoding: Encoding, campaigns: Shards[Campaign], evidence: Evidence, shown: dict[int, tuple[Basis, Contrast]]
) -> list[Verdict]:
    """The verdict on each treatment that is `shown`. Describing the differences takes one more pass."""
    ranked = {}
    for treatment in shown:
        order = np.lexsort([-evidence.size[treatment], evidence.is_adjusted[treatment]])
        ranked[treatment] = [int(trait) for trait in order if evidence.size[treatment, trait]][:MAX_DESCRIBED]
    wanted = {
        (treatment, number): (evidence.traits[number].key, shown[treatment][1].has_it)
        for treatment, numbers in ranked.items()
        for number in numbers
    }
    tallies = campaigns.total(partial(_side_tallies, encoding, wanted)) if wanted else {}

    def difference(treatment: int, number: int) -> Difference:
        source, name = key = evidence.traits[number].key
        return Difference(
            trait=name,
            is_column=source != "past",
            is_adjusted=bool(evidence.is_adjusted[treatment, number]),
            description=describe_difference(key, tallies[treatment, number], shown[treatment][1].sides),
        )

    return [
        Verdict(basis=basis, differences=[difference(treatment, number) for number in ranked[treatment]])
        for treatment, (basis, _) in shown.items()
    ]


def _tallies(encoding: Encoding, campaign: Campaign) -> tuple[dict[Key, Tally], Floats]:
    """The values of each trait, and the sends of each message."""
    tallies = {key: tally_of(values) for key, values in trait_values(encoding, campaign).items()}
    return tallies, np.bincount(campaign.message, minlength=len(campaign.messages)).astype(float)


def _side_tallies(
    encoding: Encoding, wanted: dict[tuple[int, int], tuple[Key, Flags]], campaign: Campaign
) -> dict[tuple[int, int], tuple[Tally, Tally]]:
    values = trait_values(encoding, campaign)
    tallies = {}
    for pair, (key, has_it) in wanted.items():
        is_treated = has_it[campaign.message]
        tallies[pair] = tally_of(values[key][is_treated]), tally_of(values[key][~is_treated])
    return tallies


def _messages(encoding: Encoding, campaign: Campaign) -> tuple[list[str], Floats]:
    """The names and scaled components of the messages, whose table every shard has whole."""
    return campaign.messages["message"].tolist(), encoding.components.matrix(campaign.messages)


def _binned(
    job: MessagesJob, encoding: Encoding, traits: list[Trait], choice_periods: list[int], campaign: Campaign
) -> BinnedSends:
    values = trait_values(encoding, campaign)
    period = period_numbers(job, campaign)
    chosen = pd.Series(campaign.message).where(np.isin(period, choice_periods))
    previous = chosen.groupby(campaign.customer).shift().groupby(campaign.customer).ffill()
    return BinnedSends(
        traits=traits,
        bins=np.array([trait.bins(values[trait.key]) for trait in traits], np.int8),
        customer=campaign.customer,
        group=groups_of(campaign.customers["customer"])[campaign.customer],
        period=period,
        message=campaign.message,
        previous=previous.fillna(-1).to_numpy(np.int64),
        messages=len(campaign.messages),
    )
