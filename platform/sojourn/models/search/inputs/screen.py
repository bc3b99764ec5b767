"""The faults that show in one batch of rows, before any long work."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.modelling.design import BadValueError, require_moderate
from sojourn.modelling.model import BY_A_SAMPLE, Files
from sojourn.models.search.data.regression import instrument_matrix
from sojourn.models.search.encoding.absorption import absorbable
from sojourn.models.search.encoding.designs import COST, INSTRUMENTS, UTILITY, design_columns
from sojourn.models.search.encoding.encoding import Encoding, Source
from sojourn.models.search.encoding.fixing import fix_encoding, source_of
from sojourn.models.search.estimation.identification import require_independent
from sojourn.models.search.inputs import rows
from sojourn.models.search.inputs.outcomes import check_purchases, check_shares, flags_as_floats
from sojourn.models.search.warnings import about_missing_values, about_purchases
from sojourn.schemas.errors import InputError
from sojourn.schemas.search import SearchJob, SearchSpec
from sojourn.statistics.arrays import Floats, Integers
from sojourn.statistics.moments import Moments

FAR_OUT = 1e5  # times the range of the middle 98% of a term's values; one such value hides the effect of all others
MIN_ROWS = 20  # to tell that range


def screen(job: SearchJob, files: Files, whole: bool) -> list[str]:
    """Refuse bad shares, purchases and collinear terms before any long work, and return warnings.

    A fault that more rows could mend is refused only if `files` are the `whole` input.
    """
    source = source_of(job)
    if source != "options":
        files.total("markets", check_shares)
    if source == "options":
        files.total("options", partial(_check_options, job.spec))
    if "consumers" in job.input:
        files.total("consumers", partial(_check_consumers, job.spec))
    try:
        encoding = fix_encoding(job, files.total, job.spec.outside_option is not False)
        encoding = replace(encoding, absorbed=absorbable(encoding))  # only all the rows together can tell
        table = "options" if source == "options" else "markets"
        for key, moments in files.total(table, partial(_moments, encoding)).items():
            require_independent(encoding, key, _terms_of_one_table(encoding)[key], moments)
    except InputError as error:
        if whole:
            raise
        return [f"{BY_A_SAMPLE} {error}"]

    return [] if source == "markets" else _about_searches(job.spec, source, files, whole)


class _SearchCounts(NamedTuple):
    searching: Integers  # the searches that visit no firm, and those that visit some
    buying: Integers  # the same for a purchase
    lacking: dict[str, int]  # by column, the searches with a missing value
    incomplete: int
    searches: int


def _about_searches(spec: SearchSpec, source: Source, files: Files, whole: bool) -> list[str]:
    """Warnings of who seems to be missing from the data. With the `whole` input, the fit gives most of them exactly."""
    counts = files.total("options", partial(_count_searches, spec, source))
    all_buy = rows.lacks_empty_sets(counts.buying)
    warnings = []
    if not whole:
        found = about_missing_values(counts.lacking, counts.incomplete, counts.searches)
        found += about_purchases(spec, source, all_buy)
        warnings = [f"{BY_A_SAMPLE} {warning}" for warning in found]

    is_forced = spec.outside_option is False or (all_buy and source == "options" and spec.outside_option is None)
    allows_empty_sets = spec.cost and not spec.at_least_one_search and not is_forced
    if allows_empty_sets and rows.lacks_empty_sets(counts.searching):
        warnings.append(
            'Every search has a firm that is "searched". If those with none were left out of the data, the estimates '
            "are biased: set spec.at_least_one_search = true."
        )
    return warnings


def _count_searches(spec: SearchSpec, source: Source, frame: pd.DataFrame) -> _SearchCounts:
    keys = [frame[key] for key in rows.search_keys(source)]
    gaps = rows.missing_by_search(spec, frame, keys)
    return _SearchCounts(
        searching=rows.count_empty_sets(keys, frame["searched" if spec.cost else "bought"].eq(True)),
        buying=rows.count_empty_sets(keys, frame["bought"].eq(True)),
        lacking={str(name): int(count) for name, count in gaps.sum().items()},
        incomplete=int(gaps.any(axis=1).sum()),
        searches=len(gaps),
    )


def _check_options(spec: SearchSpec, frame: pd.DataFrame) -> int:
    if "firm" not in frame and "searched" in frame:  # else a firm's other rows may be in another batch
        check_purchases(frame, flags_as_floats(frame["searched"]) != 0)
    if spec.cluster:
        _require_one_value(
            frame, spec.cluster, "spec.cluster must be the same in all rows of a search, as a customer is."
        )
    if spec.random_by == "customer":
        _require_one_value(frame, "customer", "Give each customer's searches identifiers of their own.")
    return len(frame)


def _require_one_value(frame: pd.DataFrame, column: str, remedy: str) -> None:
    differs = frame[column].ne(frame.groupby("search")[column].transform("first")) & frame[column].notna()
    if differs.any():
        row = int(differs.to_numpy().argmax())
        raise BadValueError(f'search "{frame["search"].iloc[row]}" has a second value of "{column}". {remedy}', row)


def _check_consumers(spec: SearchSpec, frame: pd.DataFrame) -> int:
    names = rows.node_columns(spec) + ["weight"] * rows.has_consumer_weights(spec)
    for name in frame.columns.intersection(names):
        require_moderate(frame[name].to_numpy(float), f'"{name}"')
    return len(frame)


def _terms_of_one_table(encoding: Encoding) -> dict[str, list[str]]:
    """The terms of each formula that need no join to the consumers, by the formula's key."""
    demographics = set(encoding.spec.demographics)
    terms = {UTILITY: encoding.nonlinear_utility if encoding.source == "options" else encoding.linear}
    if encoding.cost:
        terms[COST] = [term for term in encoding.cost.terms if not encoding.cost.uses(term) & demographics]
    if encoding.instruments:
        terms[INSTRUMENTS] = encoding.exogenous + encoding.excluded
    return terms


def _moments(encoding: Encoding, frame: pd.DataFrame) -> dict[str, Moments]:
    terms = _terms_of_one_table(encoding)
    moments = {}
    for design in encoding.designs:
        columns = design_columns(design, terms[design.key], frame, len(frame))
        for term, values in zip(terms[design.key], columns.T, strict=True):
            _require_no_placeholder(values, f'{design.key}: "{term}"')
        moments[design.key] = Moments.of(columns)
    if encoding.instruments:
        moments[INSTRUMENTS] = Moments.of(instrument_matrix(encoding, frame))
    return moments


def _require_no_placeholder(values: Floats, subject: str) -> None:
    """Refuse a number such as 999999999, which some exports write where they have no value."""
    known = values[~np.isnan(values)]
    if len(known) < MIN_ROWS:
        return
    low = np.quantile(known, 0.01, method="higher")
    high = np.quantile(known, 0.99, method="lower")
    is_far = np.abs(values - low) > FAR_OUT * max(high - low, 1.0)
    if high > low and is_far.any():
        row = int(is_far.argmax())
        raise BadValueError(
            f"{subject} is {values[row]:.10g}, and nearly all its values are from {low:.4g} to {high:.4g}. If that "
            "stands for a missing value, leave the cell empty; otherwise take the column's log.",
            row,
        )
