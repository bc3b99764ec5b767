"""The scores of held-out searches, and the validation losses for the nightly gate."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sojourn.modelling.holdout import MODEL, Holdout, Metrics, no_losses, summarise
from sojourn.modelling.model import Stored
from sojourn.modelling.shards import Partition, Shards
from sojourn.models.search.data.searches import Searches
from sojourn.models.search.encoding.designs import design_columns
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.encoding.fixing import source_of
from sojourn.models.search.estimation.likelihood import search_scores
from sojourn.models.search.fitted import FittedModel
from sojourn.models.search.inputs.rows import SEARCH_NUMBER, Rows, customers, search_keys
from sojourn.models.search.predict.probabilities import mean_utilities, option_probabilities
from sojourn.models.search.predict.questions import predictor
from sojourn.schemas.search import SearchJob
from sojourn.schemas.tables import NEW
from sojourn.statistics.metrics import MIN_PROBABILITY, BinaryScores, Mean, groups_of

OUTCOMES = ["searched", "bought"]


class _ScoreSums(NamedTuple):
    bought: BinaryScores  # of each option
    searched: BinaryScores | None  # of each firm; None for a model with no search, as is the next
    joint_loss: Mean | None  # of each search


def score_holdout(
    model: FittedModel, baselines: Mapping[str, FittedModel], rows: Shards[Rows], searches: int
) -> Holdout:
    """The summary's `holdout`, for the model and its baselines on rows that hold so many `searches`.

    `log_loss` and `auc` are of whether each option is bought, and `search_log_loss` and `search_auc` of whether each
    firm is searched. `joint_log_loss` is minus the log likelihood of a whole search.
    """
    metrics = {name: _metrics(scored, rows) for name, scored in {MODEL: model, **baselines}.items()}
    return summarise(metrics, searches)


def with_known_levels(encoding: Encoding, rows: Rows) -> Rows:
    """The rows without the searches that have a level which the fit has not seen. Those are not scored."""
    options = rows.tables["options"]
    matrices = [design_columns(design, design.terms, options, len(options)) for design in encoding.designs]
    has_new_level = np.isnan(np.hstack(matrices)).any(axis=1)
    searches = options[SEARCH_NUMBER]
    return rows.with_options(options[~searches.isin(searches[has_new_level])])


def outcomes(job: SearchJob) -> dict[str, list[str]]:
    """The outcome columns of each table, for the nightly gate."""
    return {"options": list(OUTCOMES)}


def validation_losses(job: SearchJob, stored: Stored, given: Partition) -> pd.DataFrame:
    """For each new option of a held-out customer, the log loss of its being searched plus that of its being bought."""
    held_out = Rows.of(job.spec, given).split(True, job.holdout.fraction, job.seed).tables.get("options")
    if held_out is None or not held_out[NEW].any():
        return no_losses()
    as_given = given["options"].merge(held_out[search_keys(source_of(job))].drop_duplicates())
    predict = predictor(job, stored).question("predict")
    predicted = predict.for_shard(given | {"options": as_given}, predict.validate({})).set_axis(held_out.index)
    loss = pd.Series(0.0, held_out.index)
    for name in OUTCOMES:
        if name in held_out:
            outcome = held_out[name].astype(float)
            probability = predicted[name].clip(MIN_PROBABILITY, 1 - MIN_PROBABILITY)
            loss -= special.xlogy(outcome, probability) + special.xlog1py(1 - outcome, -probability)
    return pd.DataFrame({"unit": customers(held_out), "loss": loss})[held_out[NEW]]


def _metrics(model: FittedModel, rows: Shards[Rows]) -> Metrics:
    sums = rows.total(partial(_score_sums, model))
    bought = sums.bought.replicated()
    metrics = {"log_loss": bought["log_loss"], "auc": bought["auc"]}
    if sums.searched and sums.joint_loss:
        searched = sums.searched.replicated()
        metrics["search_log_loss"] = searched["log_loss"]
        metrics["search_auc"] = searched["auc"]
        metrics["joint_log_loss"] = sums.joint_loss.replicated()
    return metrics


def _score_sums(model: FittedModel, rows: Rows) -> _ScoreSums:
    encoding = model.encoding.with_exact_sums()
    mean_utility = mean_utilities(model, rows)
    searches = Searches.of(encoding, rows.tables["options"])
    probabilities = option_probabilities(model, searches, mean_utility)
    groups = groups_of(customers(rows.tables["options"]))
    bought = BinaryScores.of(probabilities.bought, searches.bought, groups)
    if not encoding.cost:
        return _ScoreSums(bought, None, None)

    firm_rows = searches.option_offsets[:-1]
    searched = BinaryScores.of(probabilities.searched[firm_rows], searches.searched, groups[firm_rows])
    one_by_one = replace(searches, panel=None, clusters=np.zeros(len(searches), np.uint64))
    log_likelihoods, _ = search_scores(encoding, one_by_one, model.coefficients, mean_utility)
    return _ScoreSums(bought, searched, Mean.of(-log_likelihoods, groups[searches.row_offsets[:-1]]))
