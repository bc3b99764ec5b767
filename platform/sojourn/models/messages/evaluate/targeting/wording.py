"""The verdicts on the assignment, in words. Warnings, findings and the notes of answers share them."""

import numpy as np

from sojourn.models.messages.evaluate.targeting.traits import Key, Tally, is_text, known_values, quantiles
from sojourn.models.messages.fitted.assignment import Assignment, Verdict
from sojourn.schemas.errors import quoted

MIN_MEDIAN_GAP = 0.25  # of the quartiles' range; closer medians would not show the reader a difference
MIN_MISSING_GAP = 0.2  # between two shares of missing values, for that to be the difference to tell of
MAX_WARNINGS = 4  # of single components


def describe_difference(key: Key, tallies: tuple[Tally, Tally], sides: tuple[str, str]) -> str:
    """A clause that gives a trait's values on both sides of a treatment."""
    source, name = key
    subject = name if source == "past" else f'"{name}"'
    both = tallies[0] | tallies[1]

    def shares(value: float | str | None) -> list[float]:
        return [tally.get(value, 0) / max(sum(tally.values()), 1) for tally in tallies]

    def clause(verb: str, figures: list[str]) -> str:
        return f"{subject} {verb} {figures[0]} {sides[0]} and {figures[1]} {sides[1]}"

    is_missing = np.ptp(shares(None)) > MIN_MISSING_GAP or any(known_values(tally).empty for tally in tallies)
    if is_missing or is_text(both):
        value = None if is_missing else max(both, key=lambda value: np.ptp(shares(value)))
        state = "is missing" if value is None else f'is "{value}"'
        return clause(f"{state} in", [f"{share:.0%} of sends" for share in shares(value)])

    lower, median, upper = np.transpose([quantiles(tally, np.array([0.25, 0.5, 0.75])) for tally in tallies])
    is_flag = set(both) <= {0, 1, None}
    if not is_flag and np.ptp(median) > MIN_MEDIAN_GAP * (upper - lower).max():
        return clause("has median", [three_digits(value) for value in median])
    if not is_flag and (upper - lower).max() > 2 * (upper - lower).min():
        ranges = [f"{three_digits(low)} to {three_digits(high)}" for low, high in zip(lower, upper, strict=True)]
        return clause("has quartiles", ranges)
    means = [np.average(counts.index, weights=counts) for counts in map(known_values, tallies)]
    return clause("has mean", [three_digits(float(mean)) for mean in means])


def three_digits(value: float) -> str:
    """The value to three significant digits, without an exponent where it is merely large."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.12g}"


def reason(verdict: Verdict) -> str:
    """Why a comparison is not that of an experiment, as a clause."""
    if verdict.differences:
        return "; ".join(difference.description for difference in verdict.differences)
    if verdict.basis == "untimed":
        return "it seldom went out in the same period as an alternative"
    return "it went to other customers than the alternatives did, and in other periods"


def targeting_warnings(assignment: Assignment) -> list[str]:
    """A warning for each component whose recipients differ, and one for the messages if it would add something."""
    doubted = {term: verdict for term, verdict in assignment.components.items() if _is_doubted(verdict)}
    gravest_first = sorted(doubted, key=lambda term: not doubted[term].is_confounded)
    warnings = [_warning(f'"{term}"', doubted[term]) for term in gravest_first[:MAX_WARNINGS]]
    if others := gravest_first[MAX_WARNINGS:]:
        warnings.append(f"Nor do {quoted(others, 8)} look randomly assigned. The findings say what follows for each.")
    is_graver = assignment.messages.is_confounded and not assignment.confounded
    if _is_doubted(assignment.messages) and (is_graver or not doubted):
        warnings.append(_warning("the choice of message", assignment.messages))
    return warnings


def _is_doubted(verdict: Verdict) -> bool:
    return verdict.basis not in ("random", "untimed")


def _warning(subject: str, verdict: Verdict) -> str:
    if not verdict.differences:
        consequence = "withhold its effect" if verdict.is_confounded else "give it as an association"
        return (
            f"Nothing shows that {subject} was assigned at random: {reason(verdict)}. So the findings {consequence}. "
            "If its recipients were drawn at random, set spec.randomised = true."
        )
    opening = f"Messages do not look randomly assigned: there is targeting of {subject}, since {reason(verdict)}."
    if verdict.basis == "adjusted":
        return (
            f"{opening} The model's covariates allow for that, so the estimate is causal only if they have the right "
            "form and nothing else guided the targeting."
        )
    consequence = "Its estimate mixes its effect with that difference, so the findings withhold it."
    lacking = [one.trait for one in verdict.differences if one.is_column and not one.is_adjusted]
    if verdict.basis == "separated":
        remedy = "Too few like customers both got and missed it for a covariate to mend that: test it at random."
    elif lacking:
        remedy = f"If like customers both got and missed it, add {quoted(lacking)} to spec.covariates."
    else:
        remedy = "Add the columns that guided the targeting to spec.covariates, or test it at random."
    return f"{opening} {consequence} {remedy}"
