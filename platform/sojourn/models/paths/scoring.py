"""Score the model and its rivals on some customers' visits, view by view."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sojourn.kernels.paths.layout import UNKNOWN
from sojourn.modelling.holdout import with_intervals
from sojourn.modelling.shards import Shards
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.forecasting import WHOLE_VISIT, Asked, forecasters
from sojourn.models.paths.outcomes import MAX_VIEWS, Outcomes, Said
from sojourn.models.paths.rivals import Trees, markov_chains, markov_says
from sojourn.models.paths.stored import Fitted
from sojourn.models.paths.visits import Visits
from sojourn.statistics.arrays import Floats
from sojourn.statistics.metrics import MIN_PROBABILITY, BinaryScores, Groups, Mean, Replicated, groups_of

COMMON_PATHS = 10


class Scores(NamedTuple):
    """Of one model. They add over shards."""

    means: dict[str, Mean]
    conversion: dict[int, BinaryScores]  # by the number of views so far
    among_buyers: dict[int, Mean]  # the chance of conversion given to visits that did convert
    paths: Floats  # (2, paths): how often each happened, and the sum of the chances that it was given then


def score(
    fit: Fitted, transitions: Floats, trees: Trees | None, visits: Shards[Visits]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The summary's `holdout`, and the detail that the report shows."""
    scores = visits.total(partial(_score_shard, fit, transitions, trees))
    metrics = {name: _metrics(own) for name, own in scores.items()}
    ours, theirs = metrics["model"], metrics["markov1"]
    ours["log_loss_below_markov1"] = 1 - ours["log_loss"] / theirs["log_loss"]
    summary = {name: with_intervals(own) for name, own in metrics.items()}
    detail = {
        "steps": scores["model"].means["log_loss"].count,
        "metrics": summary,
        "paths": _common_paths(fit.encoding, scores),
        "among_buyers": {name: _by_view(own.among_buyers) for name, own in scores.items()},
        "calibration": {
            name: _pooled(own).calibration().to_dict("list") for name, own in scores.items() if own.conversion
        },
    }
    return summary, detail


def _score_shard(fit: Fitted, transitions: Floats, trees: Trees | None, visits: Visits) -> dict[str, Scores]:
    if not len(visits):
        return {}
    encoding, outcomes = fit.encoding, Outcomes.of(fit.encoding, visits)
    out = Asked(encoding, visits, np.where(outcomes.undecided, WHOLE_VISIT, 2)).answer(forecasters(encoding, fit.draws))
    said = {"model": Said(out.next, out.paths, out.conversion)}
    said |= {
        name: markov_says(chain, encoding.target, outcomes.page) for name, chain in markov_chains(transitions).items()
    }
    said |= {"xgboost": trees.say(encoding, visits)} if trees else {}
    groups = groups_of(visits.ids)[visits.owner]
    return {name: compare(chances, outcomes, groups, bool(encoding.conversion)) for name, chances in said.items()}


def compare(said: Said, outcomes: Outcomes, groups: Groups, has_conversion: bool) -> Scores:
    known, whole = outcomes.choice != UNKNOWN, outcomes.path != UNKNOWN
    following, choice = said.next[known].astype(float), outcomes.choice[known]
    paths, path = np.hstack([said.paths.reshape(len(known), -1), said.next[:, -1:]])[whole], outcomes.path[whole]
    means = {
        "log_loss": Mean.of(-np.log(following[np.arange(len(choice)), choice].clip(MIN_PROBABILITY)), groups[known]),
        "hit_rate": Mean.of(following.argmax(axis=1) == choice, groups[known]),
        "two_step_hit_rate": Mean.of(paths.argmax(axis=1) == path, groups[whole]),
    }
    given = paths[np.arange(len(path)), path]
    by_path = np.array([np.bincount(path, weights, paths.shape[1]) for weights in (None, given)], float)
    scores, chance = Scores(means, {}, {}, by_path), said.conversion.astype(float)
    for views in range(1, MAX_VIEWS + 1) if has_conversion else ():
        rows = outcomes.undecided & (outcomes.depth == views)
        scores.conversion[views] = BinaryScores.of(chance[rows], outcomes.converts[rows], groups[rows])
        scores.among_buyers[views] = Mean.of(chance[rows & outcomes.converts], groups[rows & outcomes.converts])
    return scores


def _metrics(scores: Scores) -> dict[str, Replicated]:
    metrics = {name: mean.replicated() for name, mean in scores.means.items()}
    if scores.conversion:
        metrics["auc"] = _pooled(scores).replicated()["auc"]
    for views, chances in scores.conversion.items():
        metrics |= {f"conversion_{name}_{views}": values for name, values in chances.replicated().items()}
    return metrics


def _pooled(scores: Scores) -> BinaryScores:
    first, *rest = scores.conversion.values()
    return sum(rest, first)


def _by_view(means: dict[int, Mean]) -> dict[str, Any]:
    return with_intervals({f"chance_{views}": mean.replicated() for views, mean in means.items()})


def _common_paths(encoding: Encoding, scores: dict[str, Scores]) -> list[dict[str, Any]]:
    counts = scores["model"].paths[0, :-1]
    names = [f"{page} → {then}" for page in encoding.categories for then in encoding.choices]
    return [
        {"path": names[path], "times": counts[path]}
        | {name: own.paths[1, path] / counts[path] for name, own in scores.items()}
        for path in np.argsort(-counts, kind="stable")[:COMMON_PATHS]
        if counts[path]
    ]
