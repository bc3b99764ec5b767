"""How well the model predicts, in sample and on held-out customers beside a plain logit and XGBoost."""

import json
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sojourn.modelling import boosting
from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition, Shards
from sojourn.models.messages.campaign import Campaign, part
from sojourn.models.messages.fitted import Fitted
from sojourn.schemas.messages import MessagesJob
from sojourn.schemas.tables import NEW
from sojourn.statistics.arrays import Floats
from sojourn.statistics.metrics import MIN_PROBABILITY, BinaryScores, Mean, Replicated, groups_of
from sojourn.statistics.streams import hash_uniform

Scored = tuple[BinaryScores, ...]  # for each stage, among the sends that faced it


def in_sample(fitted: Fitted, campaigns: Shards[Campaign]) -> dict[str, Any]:
    """Entries for the summary's `fit`, at the posterior mean."""
    scored = campaigns.total(partial(_score_models, {"model": fitted}, []))["model"]
    return {
        "log_likelihood": -sum(float(stage.loss.sums[0].sum()) for stage in scored),
        "auc": {
            name: float(stage.replicated()["auc"][0])
            for name, stage in zip(fitted.encoding.stages, scored, strict=True)
        },
    }


def out_of_sample(
    fitted: Fitted, plain: Fitted, campaigns: Shards[Campaign], held_out: Shards[Campaign], seed: int
) -> tuple[dict[str, dict[str, Replicated]], bytes]:
    """The metrics of each contender, and curves.json with their ROC and calibration at each stage."""
    stages = fitted.encoding.stages
    trees = [
        boosting.train(campaigns, examples, seed) for examples in campaigns.total(partial(_examples, fitted, seed))
    ]
    scored = held_out.total(partial(_score_models, {"model": fitted, "logit": plain}, trees))
    curves = {
        stage: {
            name: {"roc": own[number].roc().to_dict("list"), "calibration": own[number].calibration().to_dict("list")}
            for name, own in scored.items()
        }
        for number, stage in enumerate(stages)
    }
    return {name: _metrics(stages, own) for name, own in scored.items()}, json.dumps(curves).encode()


def new_losses(job: MessagesJob, run: Stored, rows: Partition) -> pd.DataFrame:
    """For the nightly gate, the log loss over all stages of each new send to a held-out customer."""
    campaign = part(job, True, rows)
    chances = Fitted.load(run.result.files).occasions(campaign).chances(campaign.message)
    stage = np.arange(len(chances))[:, None]
    likelihood = np.select([campaign.depth > stage, campaign.depth == stage], [chances, 1 - chances], 1)
    loss = -np.log(np.maximum(likelihood, MIN_PROBABILITY)).sum(axis=0)
    return pd.DataFrame({"unit": campaign.sends["customer"], "loss": loss})[campaign.sends[NEW]]


def _metrics(stages: list[str], scored: Scored) -> dict[str, Replicated]:
    """`log_loss` is of a send's whole way down the funnel, and `auc` is that of the first stage."""
    each = [stage.replicated() for stage in scored]
    funnel = Mean(np.array([sum(stage.loss.sums[0] for stage in scored), scored[0].loss.sums[1]]))
    by_stage = {
        f"{stage}_{name}": values for stage, own in zip(stages, each, strict=True) for name, values in own.items()
    }
    return {"log_loss": funnel.replicated(), "auc": each[0]["auc"]} | by_stage


def _features(fitted: Fitted, campaign: Campaign) -> Floats:
    """All that the model sees of a send, with the history itself in place of the segment."""
    occasions, history = fitted.occasions(campaign), fitted.encoding.histories(campaign.customers)
    names = campaign.messages["message"].map({name: number for number, name in enumerate(fitted.encoding.messages)})
    by_message = np.column_stack([occasions.components, names.to_numpy(float, na_value=np.nan)])
    by_customer = np.hstack([history.values.T, history.design[history.pattern, 1:]])
    parts = [
        occasions.covariates(campaign.message),
        occasions.offset,
        by_message[campaign.message],
        by_customer[campaign.who],
    ]
    return np.column_stack(parts)


def _examples(fitted: Fitted, seed: int, campaign: Campaign) -> tuple[boosting.Examples, ...]:
    features, depth = _features(fitted, campaign).astype(np.float32), campaign.depth
    tickets = hash_uniform(campaign.customers["customer"], seed, "boosting")[campaign.who]
    return tuple(
        boosting.Examples(features[depth >= stage], depth[depth >= stage] > stage, tickets[depth >= stage]).bounded()
        for stage in range(len(fitted.encoding.stages))
    )


def _score_models(models: dict[str, Fitted], trees: list[bytes], campaign: Campaign) -> dict[str, Scored]:
    chances = {name: fitted.occasions(campaign).chances(campaign.message) for name, fitted in models.items()}
    if trees:
        features = _features(models["model"], campaign)
        chances["xgboost"] = np.array(
            [boosting.predict(boosting.load(one), features) if len(features) else [] for one in trees]
        )
    groups, depth = groups_of(campaign.customers["customer"])[campaign.who], campaign.depth
    return {
        name: tuple(
            BinaryScores.of(p[depth >= s], depth[depth >= s] > s, groups[depth >= s]) for s, p in enumerate(own)
        )
        for name, own in chances.items()
    }
