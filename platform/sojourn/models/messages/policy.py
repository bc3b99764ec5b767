"""What sending each customer their best message would gain, judged on the held-out sends of a randomised campaign.

The alternatives to a send are the messages that went out in the same period, and their shares there are the
propensities. The estimator is doubly robust: the model's forecast, corrected by the sends that happened to follow the
policy. It values one send at a time, given the history that the customer really had.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from sojourn.modelling.shards import Shards
from sojourn.models.messages.campaign import Campaign, Integers
from sojourn.models.messages.fitted import Fitted, Occasions
from sojourn.schemas.messages import MessagesJob
from sojourn.statistics.arrays import Floats
from sojourn.statistics.metrics import Mean, Replicated, groups_of

MIN_PROPENSITY = 0.01  # a rarer message is no alternative, which bounds every weight by 100
IMBALANCE = 0.001  # the p-value below which assignment does not pass for random

ByPeriod = dict[int, Floats]
Allocation = dict[int, tuple[Floats, Floats]]  # period -> Σ (1, traits) for each message, and Σ traits·traits'


def judge_policy(
    job: MessagesJob, fitted: Fitted, whole: Shards[Campaign], held_out: Shards[Campaign]
) -> tuple[dict[str, Replicated], list[str]]:
    """Metrics for the holdout, or a warning that says why there are none."""
    if job.spec.randomised is False:
        return {}, []
    allocation = whole.total(partial(_allocation, job, fitted))
    propensities = {}
    for period, (sums, _) in allocation.items():
        shares = sums[:, 0] / sums[:, 0].sum()
        if (shares >= MIN_PROPENSITY).sum() > 1:
            propensities[period] = np.where(shares >= MIN_PROPENSITY, shares, 0)
    forecasts = held_out.total(partial(_forecasts, job, fitted, propensities))
    if not forecasts:
        return {}, [
            "The gain from choosing messages is not estimated, since no held-out send had an alternative that went out "
            "in the same period. Set spec.randomised = false if that is as expected."
        ]
    warnings = []
    if (p_value := balance(allocation)) < IMBALANCE:
        problem = (
            f"Messages do not look randomly assigned: customers who got different ones differ (p = {p_value:.1g})."
        )
        if not job.spec.randomised:
            return {}, [
                f"{problem} Effects may reflect that targeting, and the gain from choosing messages is not estimated."
            ]
        warnings.append(f"{problem} The gain from choosing messages rests on spec.randomised = true.")
    favourites = {period: int(totals.argmax()) for period, totals in forecasts.items()}
    means = held_out.total(partial(_values, job, fitted, propensities, favourites))
    return {name: mean.replicated() for name, mean in means.items()}, warnings


def balance(allocation: Allocation) -> float:
    """The p-value of a test that within each period, the customers who got each message have the same mean traits."""
    statistic, freedom = 0.0, 0
    for sums, products in allocation.values():
        sums = sums[sums[:, 0] > 0]
        count, mean = sums[:, 0].sum(), sums[:, 1:].sum(axis=0) / sums[:, 0].sum()
        size = np.sqrt(np.diag(products)) + 1e-6
        variances, axes = np.linalg.eigh((products - count * np.outer(mean, mean)) / np.outer(size, size))
        real = variances > 1e-9
        gaps = ((sums[:, 1:] - sums[:, :1] * mean) / size) @ axes[:, real]
        statistic += (count - 1) * (gaps**2 / variances[real] / sums[:, :1]).sum()
        freedom += (len(sums) - 1) * int(real.sum())
    return float(chi2.sf(statistic, freedom)) if freedom else 1.0


def _periods(job: MessagesJob, campaign: Campaign) -> dict[int, Any]:
    """The sends of each period, by the clock of the job's time zone."""
    local = campaign.sends["time"].dt.tz_convert(job.timezone).dt.tz_localize(None)
    number = (local - pd.Timestamp(0)).to_numpy() // np.timedelta64(job.spec.decay.period)
    return {int(period): rows for period, rows in pd.Series(number).groupby(number).indices.items()}  # type: ignore[call-overload]


def _allocation(job: MessagesJob, fitted: Fitted, campaign: Campaign) -> Allocation:
    """The traits are all that is known of the customer before the send."""
    occasions, encoding = fitted.occasions(campaign), fitted.encoding
    design = encoding.covariates.design
    personal = [all(encoding.origins[name] == "customers" for name in design.uses(term)) for term in design.terms]
    covariates = occasions.covariates(campaign.message)[:, personal + [True] * len(occasions.remembered)]
    history = np.nan_to_num(encoding.histories(campaign.customers).values.T)[campaign.who]
    traits = np.column_stack([np.ones(len(history)), covariates, history, occasions.offset])
    allocation = {}
    for period, rows in _periods(job, campaign).items():
        own = traits[rows]
        sums = np.array([np.bincount(campaign.message[rows], trait, len(campaign.messages)) for trait in own.T]).T
        allocation[period] = sums, own[:, 1:].T @ own[:, 1:]
    return allocation


def _prospects(
    job: MessagesJob, propensities: ByPeriod, campaign: Campaign, occasions: Occasions
) -> dict[int, tuple[Integers, Floats]]:
    """For each period with a choice, its sends and their chance of the last stage by message; -inf if not on offer."""
    periods = {period: rows for period, rows in _periods(job, campaign).items() if period in propensities}
    found = {}
    for period, rows in periods.items():
        some, chances = occasions.only(rows), np.full((len(rows), len(campaign.messages)), -np.inf)
        for message in np.flatnonzero(propensities[period]):
            chances[:, message] = some.chances(int(message)).prod(axis=0)
        found[period] = rows, chances
    return found


def _forecasts(job: MessagesJob, fitted: Fitted, propensities: ByPeriod, campaign: Campaign) -> ByPeriod:
    prospects = _prospects(job, propensities, campaign, fitted.occasions(campaign))
    return {period: chances.sum(axis=0) for period, (_, chances) in prospects.items()}


def _values(
    job: MessagesJob, fitted: Fitted, propensities: ByPeriod, favourites: dict[int, int], campaign: Campaign
) -> dict[str, Mean]:
    occasions, sent, stages = fitted.occasions(campaign), campaign.message, fitted.encoding.stages
    best, favourite, propensity = sent.copy(), sent.copy(), np.ones(len(sent))
    chosen = np.zeros(len(sent), bool)
    for period, (rows, chances) in _prospects(job, propensities, campaign, occasions).items():
        best[rows], favourite[rows], chosen[rows] = chances.argmax(axis=1), favourites[period], True
        propensity[rows] = np.maximum(propensities[period][sent[rows]], MIN_PROPENSITY)
    reached = campaign.depth > np.arange(len(stages))[:, None]
    surprise = (reached - occasions.chances(sent).cumprod(axis=0)) / propensity
    personal, single = (occasions.chances(one).cumprod(axis=0) + (one == sent) * surprise for one in (best, favourite))
    groups = groups_of(campaign.customers["customer"])[campaign.who][chosen]
    values = {"policy_rate": personal, "policy_gain": personal - reached, "policy_gain_over_single": personal - single}
    return {
        f"{stage}_{name}": Mean.of(value[number, chosen], groups)
        for number, stage in enumerate(stages)
        for name, value in values.items()
    }
