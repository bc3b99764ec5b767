"""The messages model's findings, in plain sentences."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling.model import Result
from sojourn.models.messages.data.timeline import CARRY_OVER
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.fitted.fitted import MessagesSummary
from sojourn.schemas.messages import MessagesJob

MAX_NAMED = 4  # terms in one clause
GAP_QUANTILE = 0.005  # of a gap between segments, which must be above 0; strict, since the gap is the widest of many

MessagesResult = Result[MessagesSummary]


def findings(job: MessagesJob, result: MessagesResult, encoding: Encoding) -> list[str]:
    """The sentences at the top of the report."""
    return [
        *_components(result, encoding),
        *_segments(job, result),
        *_segment_differences(result, encoding),
        *_fatigue(job, result),
        *_policy(job, result),
        *_accuracy(result, encoding),
    ]


def rows_of(result: MessagesResult, parameter: str) -> pd.DataFrame:
    """The rows of estimates of one parameter."""
    return result.estimates[result.estimates["parameter"] == parameter]


def draws_of(result: MessagesResult, parameter: str) -> xr.DataArray:
    """The posterior draws of one parameter."""
    return result.posterior["posterior"].to_dataset()[parameter]


def decay_rate(result: MessagesResult, term: str) -> float:
    """The chosen decay rate of a memory term that the model has."""
    return float(rows_of(result, "decay").set_index("term")["estimate"][term])


def period_name(job: MessagesJob) -> str:
    """What a reader calls the job's unit of time."""
    names = {timedelta(hours=1): "hour", timedelta(days=1): "day", timedelta(weeks=1): "week"}
    return names.get(job.spec.decay.period, "period")


def _odds_change(effect: float) -> str:
    """A change in log odds as a percentage of the odds, or if it is large as a factor."""
    return f"{np.expm1(effect):+z.0%}" if effect < 2 else f"×{np.exp(min(effect, 50)):.3g}"


def _listed(items: list[str]) -> str:
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} and {items[-1]}"


def _with_odds_changes(rows: pd.DataFrame) -> str:
    named = rows.head(MAX_NAMED).to_dict("records")
    return _listed([f"{row['term']} ({_odds_change(row['estimate'])})" for row in named])


def _components(result: MessagesResult, encoding: Encoding) -> Iterator[str]:
    effects = rows_of(result, "effect")
    for stage, rows in effects[effects["term"].isin(encoding.components.terms)].groupby("group", sort=False):
        rows = rows.sort_values("estimate", key=abs, ascending=False)
        clear = {"rise": rows[rows["lower"] > 0], "fall": rows[rows["upper"] < 0]}
        clauses = [f"{verb} with {_with_odds_changes(own)}" for verb, own in clear.items() if len(own)]
        position = encoding.stages.index(str(stage))
        opening = f"Among sends that reach “{encoding.stages[position - 1]}”, the" if position else "The"
        verdict = ", and ".join(clauses) or "show no clear average effect of any component"
        yield f"{opening} odds of “{stage}” {verdict}."

    design = encoding.covariates.design
    of_messages = [
        term for term in design.terms if any(encoding.origins[name] == "messages" for name in design.uses(term))
    ]
    if of_messages:
        yield (
            f"Those figures are with {_listed(of_messages[:MAX_NAMED])} held at 0. A message also acts through such "
            "terms, which are listed with the covariates."
        )


def _segments(job: MessagesJob, result: MessagesResult) -> Iterator[str]:
    segments = result.fit["segments"]
    customers = result.fit["customers"]
    if segments > 1:
        history = _listed(list(job.spec.history))
        yield f"The {customers:,} fitted customers fall into {segments} segments by their {history}."
    elif len(job.spec.sizes) > 1:
        yield (
            f"Splitting the {customers:,} fitted customers by their history does not clearly improve predictions, "
            "so they form one segment."
        )


def _segment_differences(result: MessagesResult, encoding: Encoding) -> Iterator[str]:
    """At each stage, the component whose best and worst segments differ most clearly."""
    terms = encoding.components.terms
    if result.fit["segments"] == 1 or not terms:
        return
    effects = draws_of(result, "segment_effect").sel(segment_term=terms)
    labels = effects["segment"].values
    draws = effects.values.reshape(-1, *effects.shape[2:])  # (draw, stage, segment, component)
    mean = draws.mean(axis=0)
    best = mean.argmax(axis=1)  # (stage, component)
    worst = mean.argmin(axis=1)
    gaps = np.take_along_axis(draws, best[None, :, None], 2) - np.take_along_axis(draws, worst[None, :, None], 2)
    lower_bounds = np.quantile(gaps[:, :, 0], GAP_QUANTILE, axis=0)
    if lower_bounds.max() <= 0:
        yield "No component works clearly better in one segment than in another."
    for stage, term in enumerate(lower_bounds.argmax(axis=1)):
        if lower_bounds[stage, term] > 0:
            high, low = (
                f"{_odds_change(mean[stage, segment, term])} in segment {labels[segment]}"
                for segment in (best[stage, term], worst[stage, term])
            )
            name = encoding.stages[stage]
            yield f"At “{name}”, segments differ most clearly on {terms[term]}: {high}, against {low}."


def _fatigue(job: MessagesJob, result: MessagesResult) -> Iterator[str]:
    effects = rows_of(result, "effect")
    rows = effects[effects["term"] == CARRY_OVER]
    if rows.empty:
        return
    clear = rows[(rows["lower"] > 0) | (rows["upper"] < 0)].to_dict("records")
    if not clear:
        yield "Earlier messages have no clear effect on the response to the next."
        return
    changes = _listed([f"“{row['group']}” by {_odds_change(row['estimate'])}" for row in clear])
    opening = "Customers tire of messages: an" if all(row["estimate"] < 0 for row in clear) else "An"
    half_life = np.log(0.5) / np.log(decay_rate(result, CARRY_OVER))
    yield (
        f"{opening} unanswered one sent the {period_name(job)} before changes the odds of {changes}. "
        f"That effect halves every {half_life:.1f} {period_name(job)}s."
    )


def _policy(job: MessagesJob, result: MessagesResult) -> Iterator[str]:
    stage = job.spec.stages[-1]
    scores = result.holdout.get("model", {})
    gain = f"{stage}_policy_gain"
    gain_over_single = f"{stage}_policy_gain_over_single"
    if gain not in scores:
        return

    def per_thousand(metric: str) -> str:
        lower, upper = scores["intervals"][metric]
        return f"{1000 * scores[metric]:+.1f} (95% interval {1000 * lower:+.1f} to {1000 * upper:+.1f})"

    observed_rate = scores[f"{stage}_policy_rate"] - scores[gain]
    sentences = [
        f"Of every 1,000 held-out sends, {1000 * observed_rate:.1f} reached “{stage}”.",
        f"Sending each customer their best message would change that by {per_thousand(gain)}.",
    ]
    if any(scores["intervals"][gain_over_single]):
        sentences.append(
            f"Against sending everyone the one best message, the change is {per_thousand(gain_over_single)}."
        )
    else:
        sentences.append("The best message is the same for everyone.")
    if not job.spec.randomised:
        sentences.append("This assumes that messages were assigned at random; the data do not contradict it.")
    yield " ".join(sentences)


def _accuracy(result: MessagesResult, encoding: Encoding) -> Iterator[str]:
    if not result.holdout:
        return
    for stage in encoding.stages:
        auc = {name: scores[f"{stage}_auc"] for name, scores in result.holdout.items()}
        if auc["model"] is not None:
            yield (
                f"On held-out customers the AUC for “{stage}” is {auc['model']:.3f}, against {auc['logit']:.3f} for a "
                f"plain logit and {auc['xgboost']:.3f} for XGBoost."
            )
