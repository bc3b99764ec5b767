"""What sending each customer their best message would gain, estimated on the held-out sends of a randomised campaign.

The alternatives to a send are the messages that went out in the same period, and their shares there are the
propensities. The estimator is doubly robust: the model's forecast, corrected by the sends that happened to follow the
policy. It values one send at a time, given the history that the customer really had.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from sojourn.modelling.holdout import Metrics
from sojourn.modelling.shards import Shards
from sojourn.models.messages.fitted.fitted import Fitted
from sojourn.models.messages.fitted.occasions import Occasions
from sojourn.models.messages.inputs.campaign import Campaign
from sojourn.schemas.messages import MessagesJob
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.metrics import Mean, groups_of

MIN_PROPENSITY = 0.01  # a rarer message is no alternative, which bounds every weight by 100
MIN_BALANCE_P_VALUE = 0.001  # below this, assignment does not pass for random

ByPeriod = dict[int, Floats]  # period -> a value for each message


class BalanceSums(NamedTuple):
    """Sums over the sends of one period, of the covariates c that were known of the customer beforehand."""

    by_message: Floats  # Σ (1, c): (messages, 1 + covariates)
    products: Floats  # Σ cc'


def evaluate_policy(
    job: MessagesJob, fitted: Fitted, everyone: Shards[Campaign], held_out: Shards[Campaign]
) -> tuple[Metrics, list[str]]:
    """Metrics for the holdout, or a warning that says why there are none."""
    if job.spec.randomised is False:
        return {}, []
    sums = everyone.total(partial(_balance_sums, job, fitted))
    propensities = _propensities(sums)
    forecasts = held_out.total(partial(_total_forecasts, job, fitted, propensities))
    if not forecasts:
        return {}, [
            "The gain from choosing messages is not estimated, since no held-out send had an alternative that went out "
            "in the same period. Set spec.randomised = false if that is as expected."
        ]

    warnings = []
    p_value = balance_p_value(sums)
    if p_value < MIN_BALANCE_P_VALUE:
        problem = (
            f"Messages do not look randomly assigned: customers who got different ones differ (p = {p_value:.1g})."
        )
        if not job.spec.randomised:
            consequence = "Effects may reflect that targeting, and the gain from choosing messages is not estimated."
            return {}, [f"{problem} {consequence}"]
        warnings.append(f"{problem} The gain from choosing messages rests on spec.randomised = true.")

    best_overall = {period: int(totals.argmax()) for period, totals in forecasts.items()}
    means = held_out.total(partial(_policy_values, job, fitted, propensities, best_overall))
    return {name: mean.replicated() for name, mean in means.items()}, warnings


def balance_p_value(sums: dict[int, BalanceSums]) -> float:
    """A chi-squared test that within each period, the customers who got each message have the same mean covariates."""
    statistic = 0.0
    degrees_of_freedom = 0
    for by_message, products in sums.values():
        by_message = by_message[by_message[:, 0] > 0]
        counts = by_message[:, :1]
        totals = by_message[:, 1:]
        sends = by_message[:, 0].sum()
        mean = totals.sum(axis=0) / sends

        # Principal axes of the covariates' scatter, without those along which they do not vary.
        scale = np.sqrt(np.diag(products)) + 1e-6
        variances, axes = np.linalg.eigh((products - sends * np.outer(mean, mean)) / np.outer(scale, scale))
        varies = variances > 1e-9
        deviations = ((totals - counts * mean) / scale) @ axes[:, varies]
        statistic += (sends - 1) * (deviations**2 / variances[varies] / counts).sum()
        degrees_of_freedom += (len(by_message) - 1) * int(varies.sum())
    return float(chi2.sf(statistic, degrees_of_freedom)) if degrees_of_freedom else 1.0


def _propensities(sums: dict[int, BalanceSums]) -> ByPeriod:
    """For each period that had a choice, the share of each message; 0 for one that is too rare."""
    propensities = {}
    for period, of_period in sums.items():
        counts = of_period.by_message[:, 0]
        shares = counts / counts.sum()
        is_alternative = shares >= MIN_PROPENSITY
        if is_alternative.sum() > 1:
            propensities[period] = np.where(is_alternative, shares, 0)
    return propensities


def _sends_by_period(job: MessagesJob, campaign: Campaign) -> dict[int, Integers]:
    """The sends of each period, by the clock of the job's time zone."""
    local = campaign.sends["time"].dt.tz_convert(job.timezone).dt.tz_localize(None)
    number = (local - pd.Timestamp(0)).to_numpy() // np.timedelta64(job.spec.decay.period)
    groups = pd.Series(number).groupby(number).indices
    return {int(number[rows[0]]): np.asarray(rows) for rows in groups.values()}


def _balance_sums(job: MessagesJob, fitted: Fitted, campaign: Campaign) -> dict[int, BalanceSums]:
    """By period, the sums of the customer's own covariates, memory terms and history."""
    encoding = fitted.encoding
    occasions = fitted.occasions(campaign)
    design = encoding.covariates.design
    is_personal = [all(encoding.origins[name] == "customers" for name in design.uses(term)) for term in design.terms]
    is_personal += [True for _ in occasions.memory]
    covariates = occasions.covariates(campaign.message)[:, is_personal]
    history = np.nan_to_num(encoding.histories(campaign.customers).values.T)[campaign.customer]
    known = np.column_stack([np.ones(len(history)), covariates, history, occasions.offset])

    sums = {}
    for period, rows in _sends_by_period(job, campaign).items():
        own = known[rows]
        by_column = [np.bincount(campaign.message[rows], column, len(campaign.messages)) for column in own.T]
        sums[period] = BalanceSums(np.array(by_column).T, own[:, 1:].T @ own[:, 1:])
    return sums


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
    """The doubly robust means over one shard's sends that had a choice."""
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
    groups = groups_of(campaign.customers["customer"])[campaign.customer][had_choice]
    return {
        f"{stage}_{name}": Mean.of(value[number, had_choice], groups)
        for number, stage in enumerate(stages)
        for name, value in values.items()
    }
