"""The first pass over the fitted journeys: the levels, page types and kinds of purchase that occur."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.kernels.journey.layout import SIDE
from sojourn.modelling.design import Design, Levels, count_levels, find_levels, sorted_levels
from sojourn.modelling.formulas import parse
from sojourn.models.journey.data.browsing import Browsing
from sojourn.models.journey.data.filters import FilterLevel, filtered_levels
from sojourn.models.journey.data.log import Log
from sojourn.models.journey.encoding.query import QueryVariable
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.journey import JourneySpec
from sojourn.statistics.moments import Moments

ATTRIBUTES = "spec.attributes"
UNTYPED = "(none)"  # the page type of pages that have none
MAX_TERMS = 150  # a journey's X'X grows with the square of this
MAX_PAGE_TYPES = 12
MAX_FILTER_LEVELS = 200
NO_LISTED_CLICK = (
    "No click in the journeys to be fitted is on a product that its journey had shown. "
    "Check that clicks and impressions name products alike, and that holdout.fraction leaves enough."
)


class Observed(NamedTuple):
    """What occurs in the fitted journeys. It adds up over shards."""

    attribute_levels: Levels
    query_levels: dict[str, dict[str, int]]  # journeys with each level
    fractional: set[str]  # query columns with a value that is not a whole number
    page_types: dict[str, int]  # pages of each
    continued: set[str]  # page types from which someone went on
    extreme_ranks: set[float]  # the least and the greatest of each shard
    filter_levels: set[FilterLevel]
    clicks: int
    purchases: int
    other_purchases: int


def attribute_design(spec: JourneySpec, levels: Levels) -> Design:
    """The design of `spec.attributes` for these levels, with no intercept column."""
    formula = parse(spec.attributes, ATTRIBUTES)
    # Clicks and purchases have intercepts of their own, so the formula always acts as if it had one.
    text = spec.attributes if () in formula.terms else f"{spec.attributes} + 1"
    design = Design.fix(text, ATTRIBUTES, levels, intercept=False)
    if len(design.terms) > MAX_TERMS:
        raise InputError(
            f"{ATTRIBUTES} makes {len(design.terms)} columns, and the limit is {MAX_TERMS}. "
            "Leave out any identifier, and group rare levels."
        )
    return design


def observe(spec: JourneySpec, log: Log) -> Observed:
    """What occurs in one shard's journeys."""
    browsing = Browsing.of(log, spec)
    formula = parse(spec.attributes, ATTRIBUTES)
    query = {name: log.first_values(name) for name in spec.query}
    if "page_type" in log.columns:
        page_types = log.columns["page_type"][browsing.page_rows]
    else:
        page_types = np.full(len(browsing.page_rows), None)
    page_types = np.where(pd.isna(page_types), UNTYPED, page_types)
    ranks = log.columns["rank"][browsing.shown] if "rank" in log.columns else np.empty(0)
    ranks = ranks[~np.isnan(ranks)]
    return Observed(
        attribute_levels=find_levels(formula, log.data(browsing.shown, formula.columns())),
        query_levels={
            name: count_levels(query[name], f"spec.query.{name}")
            for name, kind in spec.query.items()
            if kind in ("binary", "categorical")
        },
        fractional={name for name, kind in spec.query.items() if kind == "real" and (query[name] % 1 > 0).any()},
        page_types=dict(Counter(page_types)),
        continued=set(page_types[~browsing.is_last_page]),
        extreme_ranks={ranks.min(), ranks.max()} if len(ranks) else set(),
        filter_levels=filtered_levels(log, browsing, spec),
        clicks=len(browsing.listed),
        purchases=int((browsing.bought >= 0).sum()),
        other_purchases=int((browsing.bought == SIDE).sum()),
    )


def check_page_types(spec: JourneySpec, page_types: list[str]) -> None:
    """Refuse too many page types, and a type that the job names and no page has."""
    if len(page_types) > MAX_PAGE_TYPES:
        raise InputError(
            f'Column "page_type" has {len(page_types):,} values, and the limit is {MAX_PAGE_TYPES}. Group them.'
        )
    for key, named in (("hidden", spec.hidden), ("stages", spec.stages)):
        for name in named:
            if name not in page_types:
                raise InputError(f'spec.{key}: no page has the type "{name}". {suggest(name, page_types)}')


def check_levels(spec: JourneySpec, observed: Observed) -> None:
    """Refuse a binary query variable with other values than 0 and 1, and too many filter levels."""
    for name, levels in observed.query_levels.items():
        if spec.query[name] == "binary" and (others := levels.keys() - {"0", "1"}):
            raise InputError(
                f'spec.query.{name} is "binary", but has the value "{min(others)}". Make it "categorical".'
            )
    if len(observed.filter_levels) > MAX_FILTER_LEVELS:
        raise InputError(
            f"spec.filters: {len(observed.filter_levels):,} levels are filtered on, and the limit is "
            f"{MAX_FILTER_LEVELS}. Group them."
        )


def query_variables(spec: JourneySpec, observed: Observed, moments: Moments) -> list[QueryVariable]:
    """The query variables with their levels and scales, given the moments of their values over journeys."""
    variables = []
    for (name, kind), count, mean, sd in zip(spec.query.items(), moments.count, moments.mean, moments.sd, strict=True):
        if not count:
            raise InputError(f"spec.query.{name}: no journey has a value in this column. Remove it.")
        variable = QueryVariable(name=name, kind=kind)
        if kind in ("binary", "categorical"):
            counts = observed.query_levels[name]
            levels = ["0", "1"] if kind == "binary" else sorted_levels(counts, f"spec.query.{name}")
            shares = [(counts.get(level, 0) + 1) / (count + len(levels)) for level in levels]
            variable = variable.model_copy(update={"levels": levels, "shares": shares})
        elif kind == "positive":
            variable = variable.model_copy(update={"scale": float(mean) or 1.0})
        else:
            scale = float(sd) or 1.0
            # At 0.4, a normal density peaks at 1: a whole number is then no likelier than certain.
            least = 0.1 if name in observed.fractional else max(0.1, 0.4 / scale)
            variable = variable.model_copy(update={"centre": float(mean), "scale": scale, "least_sd": least})
        variables.append(variable)
    return variables
