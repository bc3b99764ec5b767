"""Fit the search model: pack, optimise, compare with simpler models, and summarise."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from scipy import stats

from sojourn.modelling.model import Counts, Data, Result
from sojourn.modelling.shards import Shards
from sojourn.models.search import outcomes
from sojourn.models.search.cautions import cautions
from sojourn.models.search.covariance import with_covariance
from sojourn.models.search.estimates import to_estimates, to_posterior, values_of
from sojourn.models.search.fitting import SAME_PEAK, Fitted, bootstrap, fit
from sojourn.models.search.pack import Pack, Survey, packed
from sojourn.models.search.profile import TESTED, profile, weight_tests
from sojourn.models.search.questions import ESTIMATED, MODEL_FILE, Estimated
from sojourn.models.search.rows import Rows
from sojourn.models.search.terms import Terms
from sojourn.schemas.errors import InputError
from sojourn.schemas.search import SearchJob
from sojourn.statistics.arrays import Floats

DETAIL_FILE = "detail.json"


def count(job: SearchJob, data: Data) -> Counts:
    return Counts(*data.shards.derive(partial(Rows.of, job.spec)).total(_counts))


def dry_run(job: SearchJob, data: Data) -> list[str]:
    rows, _, _, terms = _begun(job, data)
    with packed(terms, rows):
        return []


def _begun(job: SearchJob, data: Data) -> tuple[Shards[Rows], Shards[Rows], dict[str, int], Terms]:
    """The rows to fit, those held out, the counts of the first, and their terms."""
    everything = data.shards.derive(partial(Rows.of, job.spec))
    rows, held_out = (
        everything.derive(partial(Rows.part, held_out=held, fraction=job.holdout.fraction, seed=job.seed))
        for held in (False, True)
    )
    sizes = rows.total(Rows.counts)
    if sizes.get("searches") == 0:
        if held := held_out.total(Rows.counts)["searches"]:
            raise InputError(
                f"The holdout takes whole customers, and here that is all {held:,} searches. "
                'Lower holdout.fraction, or leave out the column "customer" if it does not tell people apart.'
            )
        raise InputError("No search is left to fit. See what `sojourn etl` sets aside.")
    return rows, held_out, sizes, Terms.fix(job, partial(_over_table, rows))


def estimate(job: SearchJob, data: Data) -> Result:
    rows, held_out, sizes, terms = _begun(job, data)
    with packed(terms, rows) as (packs, survey):
        fitted, fixed = _main_fit(job, data, terms, packs, survey)
        replicates = _replicates(job, fitted, packs)
    rivals = dict(_rivals(fitted, rows)) if job.fit.compare and terms.cost else {}

    with data.progress.task("Working out what the fit implies"):
        model, searches = _estimated(fitted), sizes.get("searches", 0)
        economics = outcomes.economics(model, rows, searches, "products")
        model = replace(model, unobserved=economics.get("unobserved") or 0.0)
        detail: dict[str, Any] = {
            "profile": [[weight, one.value] for weight, one in fixed.items()],
            "sizes": outcomes.search_counts(model, rows) if terms.cost and searches else None,
            "rivals": {name: _described(one, rows, searches) for name, one in rivals.items()},
        }
        holdout = {}
        if searches and job.holdout.fraction:
            sizes["searches_held_out"] = held_out.total(Rows.counts)["searches"]
            held_out = held_out.derive(partial(outcomes.with_known_levels, terms))
            sizes["searches_scored"] = held_out.total(Rows.counts)["searches"]
        if sizes.get("searches_scored"):
            scored = {"model": fitted} | {name: fixed[weight] for name, weight in TESTED.items() if weight in fixed}
            scored |= {name: one for name, one in rivals.items() if not one.terms.observed_sets}
            holdout = {name: outcomes.holdout_scores(_estimated(one), held_out) for name, one in scored.items()}

    summary = _summary(job, fitted, fixed, survey, replicates) | sizes | ({"economics": economics} if economics else {})
    files = {MODEL_FILE: ESTIMATED.dump_json(model, indent=2), DETAIL_FILE: json.dumps(detail).encode()}
    warnings = cautions(job, fitted, summary)
    return Result(to_estimates(fitted, replicates), to_posterior(fitted, replicates), summary, holdout, warnings, files)


def _counts(rows: Rows) -> tuple[dict[str, int], dict[str, int]]:
    return rows.counts(), rows.set_aside


def _over_table(rows: Shards[Rows], table: str, function: Callable[[pd.DataFrame], Any]) -> Any:
    return rows.total(partial(_on_table, table, function))


def _on_table(table: str, function: Callable[[pd.DataFrame], Any], rows: Rows) -> Any:
    return function(rows.tables[table])


def _main_fit(
    job: SearchJob, data: Data, terms: Terms, packs: Shards[Pack], survey: Survey
) -> tuple[Fitted, dict[float, Fitted]]:
    """The fit, and those at fixed weights. If one of these is better, the first had found only a local peak."""
    known = values_of(data.previous.estimates) if data.previous else {}
    fitted = with_covariance(fit("the model", terms, packs, survey, known, job.fit.starts), packs)
    if not (job.fit.compare and terms.cost and terms.source != "markets"):
        return fitted, {}
    fixed = profile(fitted, packs, survey)
    weight = max(fixed, key=lambda weight: fixed[weight].value, default=None)
    if terms.weight is None and weight is not None and fixed[weight].value > fitted.value + SAME_PEAK:
        known = {**fixed[weight].values, ("weight", "weight"): -math.log1p(-weight)}
        fitted = with_covariance(fit("the model again", terms, packs, survey, known), packs)
    return fitted, fixed


def _replicates(job: SearchJob, fitted: Fitted, packs: Shards[Pack]) -> Floats | None:
    if not (job.bootstrap.replicates and fitted.converged):
        return None
    replicates = bootstrap(fitted, packs, job.bootstrap.replicates)
    return replicates if len(replicates) > 1 else None


def _rivals(fitted: Fitted, rows: Shards[Rows]) -> Iterator[tuple[str, Fitted]]:
    """The simpler models that these data identify."""
    models = {"full_information": fitted.terms.full_information()}
    if fitted.terms.source != "markets":
        models["conditional_logit"] = fitted.terms.given_the_sets()
    for name, terms in models.items():
        with packed(terms, rows) as (packs, survey):
            rival = with_covariance(fit(name.replace("_", " "), terms, packs, survey, {}), packs)
        if rival.converged:
            yield name, rival


def _estimated(fitted: Fitted) -> Estimated:
    return Estimated(fitted.terms, fitted.point.tolist(), fitted.linear.tolist())


def _described(rival: Fitted, rows: Shards[Rows], searches: int) -> dict[str, Any]:
    estimates = to_estimates(rival, None)[["parameter", "term", "estimate", "se"]]
    return {"estimates": estimates.to_dict("list"), "economics": outcomes.economics(_estimated(rival), rows, searches)}


def _summary(
    job: SearchJob, fitted: Fitted, fixed: dict[float, Fitted], survey: Survey, replicates: Floats | None
) -> dict[str, Any]:
    terms = fitted.terms
    errors = "bootstrap" if replicates is not None else "clustered" if terms.spec.cluster else terms.spec.errors
    summary: dict[str, Any] = {"converged": fitted.converged, "evaluations": fitted.evaluations, "errors": errors}
    summary |= {"gmm_objective": -2 * fitted.value} if terms.source == "markets" else {"log_likelihood": fitted.value}
    spare = len(terms.exogenous + terms.excluded) - len(terms.all_labels)
    if fitted.weighting is not None and spare:
        summary["overidentification"] = {
            "statistic": -2 * fitted.value,
            "p_value": stats.chi2.sf(-2 * fitted.value, spare),
        }
    if job.fit.starts > 1 and terms.labels:
        summary["starts_agreeing"] = fitted.starts_agreeing
    if job.bootstrap.replicates:
        summary["replicates"] = 0 if replicates is None else len(replicates)
    if terms.weight is None and job.fit.compare:
        summary["weight_tests"] = weight_tests(fitted, fixed)
    return summary | ({"first_stage_f": survey.first_stage} if survey.first_stage else {})
