"""The fit of the search model from end to end, after section 3.2 of the paper."""

import math
from dataclasses import replace
from functools import partial

from scipy import stats

from sojourn.modelling.cost import Cost, between
from sojourn.modelling.cost import Rows as RowCounts
from sojourn.modelling.holdout import Holdout
from sojourn.modelling.model import Data, Result
from sojourn.modelling.shards import Shards
from sojourn.modelling.summary import Estimator, of_optimum
from sojourn.models.search.data.shard import DataStatistics, Shard, kept_shards
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.encoding.means import column_means
from sojourn.models.search.estimates import estimates_table, posterior, start_values
from sojourn.models.search.estimation.covariance import with_covariance
from sojourn.models.search.estimation.profile import Profile, profile_weight, weight_tests
from sojourn.models.search.estimation.solution import SAME_OPTIMUM, Solution, bootstrap, solve
from sojourn.models.search.evaluate.baselines import compare, fit_baselines, scored_baselines
from sojourn.models.search.evaluate.holdout import score_holdout, with_known_levels
from sojourn.models.search.fitted import PRODUCTS_TABLE, Fitted, FittedModel, SearchSummary
from sojourn.models.search.inputs.rows import Rows
from sojourn.models.search.inputs.split import Split, split_and_encoded
from sojourn.models.search.predict.averages import average_economics
from sojourn.models.search.predict.linearisation import Linearisation
from sojourn.models.search.warnings import fit_warnings
from sojourn.schemas.search import SearchJob
from sojourn.statistics.arrays import Floats


def fit(job: SearchJob, data: Data) -> Result[SearchSummary]:
    """Estimate the model, compare it with simpler ones, work out what it implies, and score the holdout."""
    with split_and_encoded(job, data) as (split, encoding):
        rows = split.fitted
        searches = split.counts.get("searches", 0)
        with kept_shards(encoding, rows) as (shards, statistics):
            solution, profile = _solve_and_profile(job, data, encoding, shards, statistics)
            replicates = _bootstrap_replicates(job, solution, shards)
            means = column_means(encoding, rows, shards)
        baselines = fit_baselines(encoding, rows) if job.fit.compare and encoding.cost else {}
        summary = _summary(job, split, solution, profile, statistics, replicates)
        draws = posterior(solution, replicates)

        with data.progress.task("Working out what the fit implies"):
            model = replace(FittedModel.of(solution), encoding=replace(encoding, means=means))
            plane = Linearisation.of(model, draws, solution.converged)
            if economics := average_economics(model, rows, searches, PRODUCTS_TABLE, plane):
                summary["economics"] = economics
                model = replace(model, unobserved=economics.get("unobserved") or 0.0)
            comparisons = compare(model, profile, baselines, rows, searches)

            holdout: Holdout = {}
            if searches and job.holdout.fraction:
                with split.held_out.derive(partial(with_known_levels, encoding)).kept() as scorable:
                    summary["searches_held_out"] = split.sizes.held_out
                    summary["searches_scored"] = scorable.total(Rows.counts)["searches"]
                    if scored := summary["searches_scored"]:
                        holdout = score_holdout(model, scored_baselines(profile, baselines), scorable, scored)

    return Result(
        estimates=estimates_table(solution, replicates),
        posterior=draws,
        fit=summary,
        holdout=holdout,
        warnings=split.warnings + fit_warnings(job, solution, summary),
        files=Fitted(model, comparisons).files(),
    )


def dry_run(job: SearchJob, data: Data) -> list[str]:
    """Raise and warn as `fit` would before it optimises."""
    with split_and_encoded(job, data) as (split, encoding), kept_shards(encoding, split.fitted):
        return split.warnings


def cost(job: SearchJob, rows: RowCounts) -> Cost:
    """The expected time and memory of a fit, given the number of rows in each table."""
    spec = job.spec
    has_random_coefficients = bool(spec.random_utility or spec.random_cost)
    draws = spec.draws if has_random_coefficients else 1
    market_draws = spec.market_draws if has_random_coefficients else 1
    in_markets = rows["consumers"] * 20 if "consumers" in rows else rows.get("markets", 0) * market_draws
    choices = rows.get("options", 0) * draws + in_markets

    comparisons = 7 if job.fit.compare and spec.cost is not None else 0
    fits = 2 + job.fit.starts + comparisons + job.bootstrap.replicates / 2
    seconds_each = between(20e-6, 100e-6) if spec.cost else between(1e-6, 10e-6)  # more at a high weight
    return Cost(choices * fits * seconds_each, 450 * sum(rows.values()))


def _solve_and_profile(
    job: SearchJob, data: Data, encoding: Encoding, shards: Shards[Shard], statistics: DataStatistics
) -> tuple[Solution, Profile]:
    """The solution, and those at fixed weights. If one of these is better, the first was only a local optimum."""
    known = start_values(data.previous.estimates) if data.previous else {}
    solution = with_covariance(solve("the model", encoding, shards, statistics, known, job.fit.starts), shards)
    if not (job.fit.compare and encoding.cost and encoding.source != "markets"):
        return solution, {}

    profile = profile_weight(solution, shards, statistics)
    if encoding.weight is None and profile:
        weight = max(profile, key=lambda weight: profile[weight].value)
        if profile[weight].value > solution.value + SAME_OPTIMUM:
            known = {**profile[weight].start_values, ("weight", "weight"): -math.log1p(-weight)}
            solution = with_covariance(solve("the model again", encoding, shards, statistics, known), shards)
    return solution, profile


def _bootstrap_replicates(job: SearchJob, solution: Solution, shards: Shards[Shard]) -> Floats | None:
    """The replicates, or None if none were asked for or too few converged to give an error."""
    if not (job.bootstrap.replicates and solution.converged):
        return None
    replicates = bootstrap(solution, shards, job.bootstrap.replicates)
    return replicates if len(replicates) > 1 else None


def _summary(
    job: SearchJob,
    split: Split,
    solution: Solution,
    profile: Profile,
    statistics: DataStatistics,
    replicates: Floats | None,
) -> SearchSummary:
    encoding = solution.encoding
    estimator: Estimator = "gmm" if encoding.source == "markets" else "maximum_likelihood"
    errors = "clustered" if job.spec.cluster else job.spec.errors
    summary = SearchSummary(
        **of_optimum(estimator, solution.converged, split.sizes),  # type: ignore[typeddict-item]  # no optional keys
        evaluations=solution.evaluations,
        errors=errors if replicates is None else "bootstrap",
    )
    if encoding.source == "markets":
        summary["gmm_objective"] = -2 * solution.value
    else:
        summary["log_likelihood"] = solution.value
    restrictions = len(encoding.exogenous + encoding.excluded) - len(encoding.all_labels)
    if solution.weighting is not None and restrictions:
        statistic = -2 * solution.value
        summary["overidentification"] = {"statistic": statistic, "p_value": stats.chi2.sf(statistic, restrictions)}
    if job.fit.starts > 1 and encoding.labels:
        summary["starts_agreeing"] = solution.starts_agreeing
    if job.bootstrap.replicates:
        summary["replicates"] = 0 if replicates is None else len(replicates)
    if encoding.weight is None and job.fit.compare:
        summary["weight_tests"] = weight_tests(solution, profile)
    if statistics.first_stage_f:
        summary["first_stage_f"] = statistics.first_stage_f
    if not encoding.outside_option:
        summary["outside_option"] = False
    for name in ("markets", "products_in_markets", "searches", "purchases"):
        if name in split.counts:
            summary[name] = split.counts[name]
    return summary
