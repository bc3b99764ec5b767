"""The baselines of the holdout: a plain logit, and XGBoost."""

from functools import partial

import numpy as np

from sojourn.modelling import boosting
from sojourn.modelling.shards import Shards
from sojourn.models.messages.data.shard import Shard
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.estimation.decay import fit_responses
from sojourn.models.messages.estimation.parameters import Effects, Segmentation
from sojourn.models.messages.fitted.fitted import Fitted
from sojourn.models.messages.inputs.campaign import Campaign
from sojourn.statistics.arrays import Floats
from sojourn.statistics.streams import hash_uniform


def fit_plain_logit(encoding: Encoding, shards: Shards[Shard], segmentation: Segmentation, seed: int) -> Fitted:
    """The mode of a model with the covariates and components alone: no segments, no residuals and no memory."""
    one_segment = segmentation._replace(own=segmentation.own[:, :1])
    structure = encoding.structure(segments=1, memory=(), residuals=False)
    response = fit_responses("logit", shards, structure, one_segment, candidates=[], seed=seed)
    return Fitted(encoding, one_segment, memory=(), effects=Effects.of(response.mode))


def train_trees(fitted: Fitted, campaigns: Shards[Campaign], seed: int) -> list[bytes]:
    """XGBoost's trees for each stage, trained on the sends that faced it."""
    by_stage = campaigns.total(partial(_examples, fitted, seed))
    return [boosting.train(campaigns, examples, seed) for examples in by_stage]


def tree_probabilities(trees: list[bytes], fitted: Fitted, campaign: Campaign) -> Floats:
    """XGBoost's probability of passing each stage, given the one before, with shape (stages, sends)."""
    features = _features(fitted, campaign)
    if not len(features):
        return np.empty((len(trees), 0))
    return np.array([boosting.predict(boosting.load(of_stage), features) for of_stage in trees])


def _features(fitted: Fitted, campaign: Campaign) -> Floats:
    """All that the model sees of a send, with the history itself in place of the segment: (sends, features)."""
    occasions = fitted.occasions(campaign)
    histories = fitted.encoding.histories(campaign.customers)
    number = fitted.encoding.message_numbers(campaign.messages)
    by_message = np.column_stack([occasions.components, np.where(number < 0, np.nan, number)])
    by_customer = np.hstack([histories.values.T, histories.design[histories.pattern, 1:]])
    covariates = occasions.covariates(campaign.message)
    return np.column_stack([covariates, occasions.offset, by_message[campaign.message], by_customer[campaign.customer]])


def _examples(fitted: Fitted, seed: int, campaign: Campaign) -> tuple[boosting.Examples, ...]:
    """One shard's training rows for each stage."""
    features = _features(fitted, campaign).astype(np.float32)
    hashes = hash_uniform(campaign.customers["customer"], seed, "boosting")[campaign.customer]
    by_stage = []
    for stage in range(len(fitted.encoding.stages)):
        faced = campaign.depth >= stage
        by_stage.append(boosting.Examples(features[faced], campaign.depth[faced] > stage, hashes[faced]).bounded())
    return tuple(by_stage)
