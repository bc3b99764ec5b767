"""The messages model's findings, in plain sentences."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sojourn.modelling.model import Result
from sojourn.models.messages.encoding import Encoding
from sojourn.models.messages.memory import CARRY_OVER
from sojourn.schemas.messages import MessagesJob

MAX_NAMED = 4


def findings(job: MessagesJob, result: Result, encoding: Encoding) -> list[str]:
    return [
        *_components(result, encoding),
        *_segments(job, result, encoding),
        *_fatigue(job, result),
        *_policy(job, result),
        *_accuracy(result, encoding),
    ]


def rows_of(result: Result, parameter: str) -> pd.DataFrame:
    return result.estimates[result.estimates["parameter"] == parameter]


def draws_of(result: Result, parameter: str) -> xr.DataArray:
    return result.posterior["posterior"].to_dataset()[parameter]


def period_name(job: MessagesJob) -> str:
    names = {timedelta(hours=1): "hour", timedelta(days=1): "day", timedelta(weeks=1): "week"}
    return names.get(job.spec.decay.period, "period")


def _odds(effect: float) -> str:
    return f"{np.expm1(effect):+z.0%}" if effect < 2 else f"×{np.exp(min(effect, 50)):.3g}"


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _components(result: Result, encoding: Encoding) -> Iterator[str]:
    effects = rows_of(result, "effect")
    for stage, rows in effects[effects["term"].isin(encoding.components.terms)].groupby("group", sort=False):
        rows, clauses = rows.sort_values("estimate", key=abs, ascending=False), []
        for clear, verb in ((rows[rows["lower"] > 0], "rise"), (rows[rows["upper"] < 0], "fall")):
            if named := [
                f"{row['term']} ({_odds(row['estimate'])})" for row in clear.head(MAX_NAMED).to_dict("records")
            ]:
                clauses.append(f"{verb} with {_listed(named)}")
        position = encoding.stages.index(str(stage))
        among = f"Among sends that reach “{encoding.stages[position - 1]}”, the" if position else "The"
        verdict = ", and ".join(clauses) or "show no clear average effect of any component"
        yield f"{among} odds of “{stage}” {verdict}."
    design = encoding.covariates.design
    if crossed := [
        term for term in design.terms if any(encoding.origins[name] == "messages" for name in design.uses(term))
    ]:
        yield (
            f"Those figures are with {_listed(crossed[:MAX_NAMED])} held at 0. A message also acts through such "
            "terms, which are listed with the covariates."
        )


def _segments(job: MessagesJob, result: Result, encoding: Encoding) -> Iterator[str]:
    count, customers = result.fit["segments"], result.fit["customers"]
    if count == 1:
        if len(job.spec.sizes) > 1:
            yield (
                f"Splitting the {customers:,} fitted customers by their history does not clearly improve predictions, "
                "so they form one segment."
            )
        return
    yield f"The {customers:,} fitted customers fall into {count} segments by their {_listed(list(job.spec.history))}."
    if not encoding.components.terms:
        return
    effects = draws_of(result, "segment_effect").sel(segment_term=encoding.components.terms)
    draws = effects.values.reshape(-1, *effects.shape[2:])  # (draw, stage, segment, component)
    labels, mean = effects["segment"].values, draws.mean(axis=0)
    high, low = mean.argmax(axis=1), mean.argmin(axis=1)
    gaps = np.take_along_axis(draws, high[None, :, None], 2) - np.take_along_axis(draws, low[None, :, None], 2)
    surely = np.quantile(gaps[:, :, 0], 0.005, axis=0)  # strict, since these are the extremes of many
    if surely.max() <= 0:
        yield "No component works clearly better in one segment than in another."
    for stage, term in enumerate(surely.argmax(axis=1)):
        if surely[stage, term] > 0:
            ends = [
                f"{_odds(mean[stage, one, term])} in segment {labels[one]}"
                for one in (high[stage, term], low[stage, term])
            ]
            yield (
                f"At “{encoding.stages[stage]}”, segments differ most clearly on {encoding.components.terms[term]}: "
                f"{ends[0]}, against {ends[1]}."
            )


def _fatigue(job: MessagesJob, result: Result) -> Iterator[str]:
    effects, decay = rows_of(result, "effect"), rows_of(result, "decay").set_index("term")["estimate"]
    rows = effects[effects["term"] == CARRY_OVER]
    if rows.empty:
        return
    clear = rows[(rows["lower"] > 0) | (rows["upper"] < 0)].to_dict("records")
    if not clear:
        yield "Earlier messages have no clear effect on the response to the next."
        return
    changes = _listed([f"“{row['group']}” by {_odds(row['estimate'])}" for row in clear])
    lead = "Customers tire of messages: an" if all(row["estimate"] < 0 for row in clear) else "An"
    yield (
        f"{lead} unanswered one sent the {period_name(job)} before changes the odds of {changes}. "
        f"That effect halves every {np.log(0.5) / np.log(decay[CARRY_OVER]):.1f} {period_name(job)}s."
    )


def _policy(job: MessagesJob, result: Result) -> Iterator[str]:
    stage, metrics = job.spec.stages[-1], result.holdout.get("model", {})
    if f"{stage}_policy_gain" not in metrics:
        return

    def per_thousand(name: str) -> str:
        low, high = (1000 * end for end in metrics["intervals"][name])
        return f"{1000 * metrics[name]:+.1f} (95% interval {low:+.1f} to {high:+.1f})"

    assumed = (
        ""
        if job.spec.randomised
        else " This assumes that messages were assigned at random; the data do not contradict it."
    )
    before, margin = (
        metrics[f"{stage}_policy_rate"] - metrics[f"{stage}_policy_gain"],
        f"{stage}_policy_gain_over_single",
    )
    personal = f"Against sending everyone the one best message, the change is {per_thousand(margin)}."
    if not any(metrics["intervals"][margin]):
        personal = "The best message is the same for everyone."
    yield (
        f"Of every 1,000 held-out sends, {1000 * before:.1f} reached “{stage}”. Sending each customer their best "
        f"message would change that by {per_thousand(f'{stage}_policy_gain')}. {personal}{assumed}"
    )


def _accuracy(result: Result, encoding: Encoding) -> Iterator[str]:
    holdout: dict[str, Any] = result.holdout
    for stage in encoding.stages if holdout else []:
        model, logit, trees = (holdout[name][f"{stage}_auc"] for name in ("model", "logit", "xgboost"))
        if model is not None:
            yield (
                f"On held-out customers the AUC for “{stage}” is {model:.3f}, against {logit:.3f} for a plain logit "
                f"and {trees:.3f} for XGBoost."
            )
