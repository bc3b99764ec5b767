"""The messages model's findings, in plain sentences."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling.holdout import Scores
from sojourn.modelling.model import Result
from sojourn.models.messages.data.timeline import CARRY_OVER
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.fitted.assignment import Assignment
from sojourn.models.messages.fitted.fitted import MessagesSummary
from sojourn.models.messages.report.causes import assignment_findings, assignment_of, is_causal
from sojourn.report.sections import listed
from sojourn.schemas.messages import MessagesJob

MAX_NAMED = 4  # terms in one clause
GAP_QUANTILE = 0.005  # of a gap between segments, which must be above 0; strict, since the gap is the widest of many

MessagesResult = Result[MessagesSummary]


def findings(job: MessagesJob, result: MessagesResult, encoding: Encoding) -> list[str]:
    """The sentences at the top of the report."""
    assignment = assignment_of(result.files)
    confounded = assignment.confounded if assignment else []
    terms = [term for term in encoding.components.terms if term not in confounded]
    return [
        *_components(job, result, encoding, assignment, terms),
        *assignment_findings(job, assignment, encoding.components.terms),
        *_segments(job, result),
        *_segment_differences(result, encoding, terms),
        *_fatigue(job, result),
        *_policy(job, result, assignment),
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


def _with_odds_changes(rows: pd.DataFrame) -> str:
    named = rows.head(MAX_NAMED).to_dict("records")
    return listed([f"{row['term']} ({_odds_change(row['estimate'])})" for row in named])


def _components(
    job: MessagesJob, result: MessagesResult, encoding: Encoding, assignment: Assignment | None, terms: list[str]
) -> Iterator[str]:
    """The effects of the `terms` that are not withheld. Odds "rise with" only what was assigned at random."""
    if not terms:
        return
    effects = rows_of(result, "effect")
    for stage, rows in effects[effects["term"].isin(terms)].groupby("group", sort=False):
        rows = rows.sort_values("estimate", key=abs, ascending=False)
        is_up = rows["lower"] > 0
        is_down = rows["upper"] < 0
        is_effect = rows["term"].map(lambda term: is_causal(job, assignment, term)).astype(bool)
        clear = {
            "rise": rows[is_up & is_effect],
            "fall": rows[is_down & is_effect],
            "are higher": rows[is_up & ~is_effect],
            "are lower": rows[is_down & ~is_effect],
        }
        clauses = [f"{verb} with {_with_odds_changes(own)}" for verb, own in clear.items() if len(own)]
        position = encoding.stages.index(str(stage))
        opening = f"Among sends that reach “{encoding.stages[position - 1]}”, the" if position else "The"
        subject = "any component" if terms == encoding.components.terms else listed(terms)
        verdict = ", and ".join(clauses) or f"show no clear average effect of {subject}"
        yield f"{opening} odds of “{stage}” {verdict}."

    design = encoding.covariates.design
    of_messages = [
        term for term in design.terms if any(encoding.origins[name] == "messages" for name in design.uses(term))
    ]
    if of_messages:
        yield (
            f"Those figures are with {listed(of_messages[:MAX_NAMED])} held at 0. A message also acts through such "
            "terms, which are listed with the covariates."
        )


def _segments(job: MessagesJob, result: MessagesResult) -> Iterator[str]:
    segments = result.fit["segments"]
    customers = result.fit["customers"]
    if segments > 1:
        history = listed(list(job.spec.history))
        yield f"The {customers:,} fitted customers fall into {segments} segments by their {history}."
    elif len(job.spec.sizes) > 1:
        yield (
            f"Splitting the {customers:,} fitted customers by their history does not clearly improve predictions, "
            "so they form one segment."
        )


def _segment_differences(result: MessagesResult, encoding: Encoding, terms: list[str]) -> Iterator[str]:
    """At each stage, the one of the `terms` whose best and worst segments differ most clearly."""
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
    changes = listed([f"“{row['group']}” by {_odds_change(row['estimate'])}" for row in clear])
    opening = "Customers seem to tire of messages: an" if all(row["estimate"] < 0 for row in clear) else "An"
    half_life = np.log(0.5) / np.log(decay_rate(result, CARRY_OVER))
    yield (
        f"{opening} unanswered one sent the {period_name(job)} before changes the odds of {changes}. "
        f"That effect halves every {half_life:.1f} {period_name(job)}s. It is an association: lasting "
        "differences between customers can mimic it or mask it."
    )


def _policy(job: MessagesJob, result: MessagesResult, assignment: Assignment | None) -> Iterator[str]:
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
        _policy_scope(job, scores, observed_rate),
        f"Sending each customer their best message would change that by {per_thousand(gain)}.",
    ]
    if any(scores["intervals"][gain_over_single]):
        sentences.append(
            f"Against sending everyone the one best message, the change is {per_thousand(gain_over_single)}."
        )
    else:
        sentences.append("The best message is the same for everyone.")
    period = period_name(job)
    if assignment and assignment.within_periods:
        sentences.append(f"This rests on spec.randomised = true, though the recipients within a {period} differ.")
    elif assignment and (assignment.confounded or assignment.messages.is_confounded):
        sentences.append(f"This compares only messages of one {period}, and says nothing of those that were targeted.")
    elif not job.spec.randomised:
        sentences.append(f"This assumes that each {period}'s messages were assigned at random among its recipients.")
    yield " ".join(sentences)


def _policy_scope(job: MessagesJob, scores: Scores, observed_rate: float) -> str:
    """The rate of the last stage, and the sends that it and the policy's gain cover."""
    stage = job.spec.stages[-1]
    share = scores.get("policy_share")  # a run of format 1 lacks it
    rate = f"{1000 * observed_rate:.1f}"
    had_choice = f"went out in a {period_name(job)} with a choice of messages"
    if share is None:
        return f"Of every 1,000 held-out sends that {had_choice}, {rate} reached “{stage}”."
    whole = f"Of every 1,000 held-out sends, {1000 * scores[f'{stage}_reach_rate']:.1f} reached “{stage}”."
    if share == 1:
        return whole
    return f"{whole} Among the {share:.1%} of them that {had_choice}, the rate is {rate}."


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
