"""What sending each customer their best message would gain, estimated on the held-out sends of a randomised campaign.

The alternatives to a send are the messages that went out in the same period, and their shares there are the
propensities. The estimator is doubly robust: the model's forecast, corrected by the sends that happened to follow the
policy. It values one send at a time, given the history that the customer really had.
"""

from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.holdout import Metrics
from sojourn.modelling.shards import Shards
from sojourn.models.messages.fitted.assignment import Assignment
from sojourn.models.messages.fitted.fitted import Fitted
from sojourn.models.messages.fitted.occasions import Occasions
from sojourn.models.messages.inputs.campaign import Campaign, period_numbers
from sojourn.schemas.errors import quoted
from sojourn.schemas.messages import MessagesJob
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.metrics import Mean, groups_of

MIN_PROPENSITY = 0.01  # a rarer message is no alternative, which bounds every weight by 100

ByPeriod = dict[int, Floats]  # period -> a value for each message


def evaluate_policy(
    job: MessagesJob, fitted: Fitted, assignment: Assignment, everyone: Shards[Campaign], held_out: Shards[Campaign]
) -> tuple[Metrics, list[str]]:
    """Metrics for the holdout, or a warning that says why there are none."""
    if job.spec.randomised is False:
        return {}, []
    propensities = find_propensities(job, everyone)
    forecasts = held_out.total(partial(_total_forecasts, job, fitted, propensities))
    if not forecasts:
        return {}, [
            "The gain from choosing messages is not estimated, since no held-out send had an alternative that went out "
            "in the same period. Set spec.randomised = false if that is as expected."
        ]

    warnings = []
    if assignment.within_periods:
        traits = quoted(assignment.within_periods, 4)
        problem = f"Within periods, the recipients of different messages differ in {traits}."
        if not job.spec.randomised:
            return {}, [f"{problem} So the gain from choosing messages is not estimated on the holdout."]
        warnings.append(f"{problem} The holdout's gain from choosing messages rests on spec.randomised = true.")

    best_overall = {period: int(totals.argmax()) for period, totals in forecasts.items()}
    means = held_out.total(partial(_policy_values, job, fitted, propensities, best_overall))
    return {name: mean.replicated() for name, mean in means.items()}, warnings


def find_propensities(job: MessagesJob, campaigns: Shards[Campaign]) -> ByPeriod:
    """For each period that had a choice, the share of each message; 0 for one that is too rare."""
    propensities = {}
    for period, counts in campaigns.total(partial(_message_counts, job)).items():
        shares = counts / counts.sum()
        is_alternative = shares >= MIN_PROPENSITY
        if is_alternative.sum() > 1:
            propensities[period] = np.where(is_alternative, shares, 0)
    return propensities


def _sends_by_period(job: MessagesJob, campaign: Campaign) -> dict[int, Integers]:
    """The sends of each period."""
    number = period_numbers(job, campaign)
    groups = pd.Series(number).groupby(number).indices
    return {int(number[rows[0]]): np.asarray(rows) for rows in groups.values()}


def _message_counts(job: MessagesJob, campaign: Campaign) -> ByPeriod:
    return {
        period: np.bincount(campaign.message[rows], minlength=len(campaign.messages)).astype(float)
        for period, rows in _sends_by_period(job, campaign).items()
    }


def _forecasts(
    job: MessagesJob, propensities: ByPeriod, campaign: Campaign, occasions: Occasions
) -> dict[int, tuple[Integers, Floats]]:
    """For each period with a choice, its sends and their probability of reaching the last stage with each message.

    That has shape (sends, messages), and is -inf for a message that was no alternative.
    """
    forecasts = {}
    for period, rows in _sends_by_period(job, campaign).items():
        if period not in propensities:
            continue
        of_period = occasions.subset(rows)
        probabilities = np.full((len(rows), len(campaign.messages)), -np.inf)
        for message in np.flatnonzero(propensities[period]):
            probabilities[:, message] = of_period.pass_probabilities(int(message)).prod(axis=0)
        forecasts[period] = rows, probabilities
    return forecasts


def _total_forecasts(job: MessagesJob, fitted: Fitted, propensities: ByPeriod, campaign: Campaign) -> ByPeriod:
    forecasts = _forecasts(job, propensities, campaign, fitted.occasions(campaign))
    return {period: probabilities.sum(axis=0) for period, (_, probabilities) in forecasts.items()}


def _policy_values(
    job: MessagesJob, fitted: Fitted, propensities: ByPeriod, best_overall: dict[int, int], campaign: Campaign
) -> dict[str, Mean]:
    """The doubly robust means over one shard's sends that had a choice, and the share of sends that those are."""
    occasions = fitted.occasions(campaign)
    sent = campaign.message
    personal_choice = sent.copy()
    single_choice = sent.copy()
    propensity = np.ones(len(sent))
    had_choice = np.zeros(len(sent), bool)
    for period, (rows, probabilities) in _forecasts(job, propensities, campaign, occasions).items():
        personal_choice[rows] = probabilities.argmax(axis=1)
        single_choice[rows] = best_overall[period]
        propensity[rows] = np.maximum(propensities[period][sent[rows]], MIN_PROPENSITY)
        had_choice[rows] = True

    stages = fitted.encoding.stages
    reached = campaign.depth > np.arange(len(stages))[:, None]
    weighted_residual = (reached - occasions.reach_probabilities(sent)) / propensity

    def value_of(choice: Integers) -> Floats:
        value: Floats = occasions.reach_probabilities(choice) + (choice == sent) * weighted_residual
        return value

    personal = value_of(personal_choice)
    values = {
        "policy_rate": personal,
        "policy_gain": personal - reached,
        "policy_gain_over_single": personal - value_of(single_choice),
    }
    groups = groups_of(campaign.customers["customer"])[campaign.customer]
    means = {
        f"{stage}_{name}": Mean.of(value[number, had_choice], groups[had_choice])
        for number, stage in enumerate(stages)
        for name, value in values.items()
    }
    means |= {f"{stage}_reach_rate": Mean.of(reached[number], groups) for number, stage in enumerate(stages)}
    return means | {"policy_share": Mean.of(had_choice, groups)}
