"""The warnings about the data and about a finished fit."""

from collections.abc import Iterator, Mapping

import numpy as np

from sojourn.models.search.encoding.encoding import Encoding, Source
from sojourn.models.search.estimation.parameter_space import MAX_WEIGHT
from sojourn.models.search.estimation.profile import TESTED_WEIGHTS
from sojourn.models.search.estimation.solution import Solution
from sojourn.models.search.fitted import SearchSummary
from sojourn.schemas.errors import quoted
from sojourn.schemas.search import SearchJob, SearchSpec

WEAK_F = 10  # instruments whose first-stage F statistic is below this are weak
MANY_MISSING = 0.03  # a share of the searches
FEW_PANEL_DRAWS = 128


def about_missing_values(lacking: Mapping[str, int], incomplete: int, searches: int) -> list[str]:
    """A warning if many of the `searches` are `incomplete`. `lacking` counts them by the column that lacks a value."""
    if incomplete <= MANY_MISSING * searches:
        return []
    worst = sorted((name for name, count in lacking.items() if count), key=lambda name: -lacking[name])[:4]
    columns = ", ".join(f'"{name}" in {lacking[name] / searches:.0%}' for name in worst)
    return [
        f"{incomplete / searches:.0%} of the searches ({incomplete:,} of {searches:,}) are set aside, since an "
        f"option lacks a value: {columns}. Those that are left may not be typical, as they tend to have fewer "
        "options. Fill in the values, or leave the column out of the formulas."
    ]


def about_purchases(spec: SearchSpec, source: Source, all_buy: bool) -> list[str]:
    """A warning if every search ends in a purchase, unless the job says that it must."""
    if not all_buy or spec.outside_option is False:
        return []
    if source == "both":
        return [
            "Every search ends in a purchase, though the shares leave room for buying nothing. If the searches with no "
            "purchase were left out of the data, the estimates are biased: add them, or fit one of the tables alone."
        ]
    if spec.outside_option:
        return [
            "Every search ends in a purchase, so the data cannot show how good it is to buy nothing, and "
            "spec.outside_option is true. Do not rely on the level of utility or surplus, nor on markups."
        ]
    return [
        "Every search ends in a purchase, so the model is fitted with no outside option. It tells which option is "
        "chosen and not whether any is, so it gives no level of surplus and no monopoly's price. Set "
        "spec.outside_option to false to confirm this, or to true to override it."
    ]


def about_terms_left_out(encoding: Encoding) -> list[str]:
    """A warning of terms that a model with no outside option cannot use."""
    if not encoding.same_for_all_options:
        return []
    return [
        f"spec.utility: {quoted(encoding.same_for_all_options, 6)} never differs between the options of a search, so "
        "with no outside option it is left out. Multiply it by a term that does differ, as in income:price."
    ]


def fit_warnings(job: SearchJob, solution: Solution, summary: SearchSummary) -> list[str]:
    """All that a reader of the estimates must be warned of."""
    return [*_about_optimum(solution), *_about_work_left_out(job, summary), *_about_prices(solution.encoding, summary)]


def _about_optimum(solution: Solution) -> Iterator[str]:
    if solution.unidentified:
        yield (
            f"The data cannot pin down {quoted(solution.unidentified, most=6)}: the fit is as good at other values, so "
            "there is no standard error. Pool levels that are never searched or bought, remove a term, or add data."
        )
    elif not solution.converged:
        yield "The optimiser stopped short of a peak, so do not rely on the estimates. Raise fit.starts, or fit less."
    for number in np.flatnonzero(solution.space.at_bound(solution.point)):
        parameter, term = solution.encoding.labels[number]
        if parameter != "weight":
            yield f'{parameter} of "{term}" ran to its bound of 0 and has no standard error: customers seem alike.'
        elif solution.point[number]:
            yield (
                f"spec.weight ran to its upper bound of {MAX_WEIGHT} and has no standard error. Check that no "
                'column of spec.utility gives away the column "searched", or fix the weight.'
            )
        else:
            yield (
                'spec.weight ran to its lower bound of 0 and has no standard error: the column "searched" does not '
                "follow utility. Set spec.weight = 0 for the same fit."
            )


def _about_work_left_out(job: SearchJob, summary: SearchSummary) -> Iterator[str]:
    if summary.get("starts_agreeing") == 1:
        yield f"Only one of {job.fit.starts} starts reached the best peak, so there may be a better. Raise fit.starts."
    for name, weight in TESTED_WEIGHTS.items():
        if "weight_tests" in summary and name not in summary["weight_tests"]:
            yield f"No peak was found with the weight fixed at {weight:g}, so the estimate is not tested against that."
    if job.spec.random_by == "customer" and job.spec.draws < FEW_PANEL_DRAWS:
        yield (
            f'With spec.random_by = "customer", {job.spec.draws} draws seldom come near a customer\'s own '
            "coefficients, which biases their spread. Raise spec.draws to 256 or more, until the estimates settle."
        )
    if lost := job.bootstrap.replicates - summary.get("replicates", 0):
        yield f"{lost:,} of {job.bootstrap.replicates:,} bootstrap replicates gave no estimate and are left out."
    if unscored := summary.get("searches_held_out", 0) - summary.get("searches_scored", 0):
        yield f"{unscored:,} held-out searches are not scored, since they have a level that the fit has not seen."


def _about_prices(encoding: Encoding, summary: SearchSummary) -> Iterator[str]:
    for term, statistic in summary.get("first_stage_f", {}).items():
        if statistic < WEAK_F:
            yield f'The instruments for "{term}" are weak (F = {statistic:.1f}), which biases it. Find stronger ones.'
    if encoding.lognormal and encoding.instruments:
        yield (
            "With a lognormal price coefficient, the strength of the instruments is not tested. "
            "Fit once with a normal one to see their F statistic."
        )
    if encoding.source != "options" and encoding.has_price and not encoding.instruments:
        yield "Price has no instruments. If better products cost more, its effect is understated: add spec.instruments."
    economics = summary.get("economics", {})
    if (economics.get("elasticity") or 0) > 0:
        yield "Demand rises with price in this fit, so markups, surplus and costs in money mean nothing."
        return
    if share := economics.get("like_high_prices"):
        is_normal = encoding.random_price_positions and not encoding.lognormal and encoding.source != "both"
        remedy = 'Set spec.price_coefficient = "lognormal"' if is_normal else "Simplify the terms that use price"
        yield (
            f"{percentage(share)} of consumers have a price effect of 0 or more. Surplus in money divides by that "
            "effect, so its level is withheld, and only changes of prices are valued. Some markets may have no "
            f"equilibrium. {remedy}."
        )
    if negative := economics.get("negative_cost"):
        yield (
            f"{negative:.1%} of the implied marginal costs are negative: at those prices, demand is "
            "too inelastic for firms that maximise profit. Treat markups and equilibrium prices with care."
        )


def percentage(share: float) -> str:
    """A share as a percentage, with one significant digit if it is below 1%."""
    return f"{share:.1%}" if share >= 0.001 else f"{np.format_float_positional(100 * share, 1, fractional=False)}%"
