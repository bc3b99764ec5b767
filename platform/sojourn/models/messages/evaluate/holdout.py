"""The model's scores in sample, on held-out customers beside its baselines, and on new rows for the nightly gate."""

from functools import partial

import numpy as np
import pandas as pd

from sojourn.modelling.holdout import MODEL, Holdout, Metrics, summarise
from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition, Shards
from sojourn.models.messages.evaluate.baselines import train_trees, tree_probabilities
from sojourn.models.messages.evaluate.policy import evaluate_policy
from sojourn.models.messages.fitted.assignment import Assignment
from sojourn.models.messages.fitted.fitted import Curves, Fitted
from sojourn.models.messages.inputs.campaign import Campaign, fitted_campaign, held_out_campaign
from sojourn.schemas.messages import MessagesJob
from sojourn.schemas.tables import NEW
from sojourn.statistics.arrays import Floats
from sojourn.statistics.metrics import MIN_PROBABILITY, BinaryScores, Mean, groups_of

StageScores = tuple[BinaryScores, ...]  # for each stage, among the sends that faced it


def score_in_sample(fitted: Fitted, campaigns: Shards[Campaign]) -> tuple[float, dict[str, float]]:
    """Stage II's log likelihood at the posterior mean, and the AUC of each stage."""
    scores = campaigns.total(partial(_score_model, fitted))
    log_likelihood = -sum(float(of_stage.loss.sums[0].sum()) for of_stage in scores)
    aucs = [float(of_stage.replicated()["auc"][0]) for of_stage in scores]
    return log_likelihood, dict(zip(fitted.encoding.stages, aucs, strict=True))


def score_holdout(
    job: MessagesJob, fitted: Fitted, plain_logit: Fitted, assignment: Assignment, shards: Shards[Partition]
) -> tuple[Holdout, Curves, list[str]]:
    """The summary's `holdout`, the ROC and calibration curves, and warnings about the policy's value."""
    stages = fitted.encoding.stages
    held_out = shards.derive(partial(held_out_campaign, job))
    trees = train_trees(fitted, shards.derive(partial(fitted_campaign, job)), job.seed)
    scores = held_out.total(partial(_score_with_baselines, fitted, plain_logit, trees))
    curves = {
        stage: {name: _curves(by_stage[number]) for name, by_stage in scores.items()}
        for number, stage in enumerate(stages)
    }
    metrics = {name: _metrics(stages, by_stage) for name, by_stage in scores.items()}
    everyone = shards.derive(partial(Campaign.of, job.spec))
    policy_metrics, warnings = evaluate_policy(job, fitted, assignment, everyone, held_out)
    metrics[MODEL] |= policy_metrics
    sends = scores[MODEL][0].loss.count
    return summarise(metrics, sends), curves, warnings


def outcomes(job: MessagesJob) -> dict[str, list[str]]:
    """The outcome columns that the nightly gate watches, by table."""
    return {"sends": job.spec.stages}


def validation_losses(job: MessagesJob, run: Stored, rows: Partition) -> pd.DataFrame:
    """The log loss over all stages of each new send to a held-out customer, for the nightly gate."""
    campaign = held_out_campaign(job, rows)
    probabilities = Fitted.load(run.result.files).occasions(campaign).pass_probabilities(campaign.message)
    stage = np.arange(len(probabilities))[:, None]
    passed = campaign.depth > stage
    failed = campaign.depth == stage
    likelihood = np.select([passed, failed], [probabilities, 1 - probabilities], default=1)
    loss = -np.log(np.maximum(likelihood, MIN_PROBABILITY)).sum(axis=0)
    return pd.DataFrame({"unit": campaign.sends["customer"], "loss": loss})[campaign.sends[NEW]]


def _metrics(stages: list[str], scores: StageScores) -> Metrics:
    """`log_loss` is of a send's whole way down the funnel, and `auc` is that of the first stage."""
    by_stage = [of_stage.replicated() for of_stage in scores]
    total_loss = sum(of_stage.loss.sums[0] for of_stage in scores)
    sends = scores[0].loss.sums[1]
    metrics = {"log_loss": Mean(np.array([total_loss, sends])).replicated(), "auc": by_stage[0]["auc"]}
    for stage, own in zip(stages, by_stage, strict=True):
        metrics |= {f"{stage}_{name}": values for name, values in own.items()}
    return metrics


def _curves(scores: BinaryScores) -> dict[str, dict[str, list[float]]]:
    tables = {"roc": scores.roc(), "calibration": scores.calibration()}
    return {name: {str(column): table[column].tolist() for column in table} for name, table in tables.items()}


def _score_with_baselines(
    fitted: Fitted, plain_logit: Fitted, trees: list[bytes], campaign: Campaign
) -> dict[str, StageScores]:
    return {
        MODEL: _score_model(fitted, campaign),
        "logit": _score_model(plain_logit, campaign),
        "xgboost": _score(tree_probabilities(trees, fitted, campaign), campaign),
    }


def _score_model(fitted: Fitted, campaign: Campaign) -> StageScores:
    return _score(fitted.occasions(campaign).pass_probabilities(campaign.message), campaign)


def _score(probabilities: Floats, campaign: Campaign) -> StageScores:
    """The scores of probabilities with shape (stages, sends)."""
    groups = groups_of(campaign.customers["customer"])[campaign.customer]
    scores = []
    for stage, probability in enumerate(probabilities):
        faced = campaign.depth >= stage
        scores.append(BinaryScores.of(probability[faced], campaign.depth[faced] > stage, groups[faced]))
    return tuple(scores)
