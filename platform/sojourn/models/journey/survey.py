"""Fix the encoding from the training journeys, in two passes over the shards: levels, then moments."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.kernels.journey.layout import SIDE
from sojourn.modelling.design import Design, Levels, count_levels, find_levels, require_moderate, sorted_levels
from sojourn.modelling.formulas import parse
from sojourn.modelling.shards import Shards
from sojourn.models.journey.browsing import Browsing
from sojourn.models.journey.encoding import UNTYPED, Encoding
from sojourn.models.journey.filters import CONTROLS, Level, filter_decisions, filtered_levels
from sojourn.models.journey.log import Log
from sojourn.models.journey.query import QueryVariable
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.journey import JourneySpec
from sojourn.statistics.moments import Moments, require_full_rank

ATTRIBUTES = "spec.attributes"
MAX_TERMS = 150  # a journey's X'X grows with the square of this
MAX_PAGE_TYPES = 12
MAX_FILTER_LEVELS = 200
NO_LISTED_CLICK = (
    "No click in the journeys to be fitted is on a product that its journey had shown. "
    "Check that clicks and impressions name products alike, and that holdout.fraction leaves enough."
)


class Seen(NamedTuple):
    """What occurs in the training journeys."""

    attribute_levels: Levels
    query_levels: dict[str, dict[str, int]]  # journeys with each level
    fractional: set[str]  # query columns with a value that is not a whole number
    page_types: dict[str, int]
    continued: set[str]
    top_ranks: set[float]  # the least and the greatest of each shard
    filter_levels: set[Level]
    clicks: int
    purchases: int
    other_purchases: int


class Spread(NamedTuple):
    shown: Moments  # page-type indicators, attributes, log rank
    visible: np.ndarray  # for each attribute, the impressions whose page shows it
    query: Moments
    journeys: int
    controls: Moments


def fix_encoding(logs: Shards[Log], spec: JourneySpec) -> tuple[Encoding, list[str]]:
    """The encoding, and what the user should know about it."""
    seen = logs.total(partial(_look, spec))
    if not seen.clicks:
        raise InputError(NO_LISTED_CLICK)
    draft = _draft(spec, seen)
    spread = logs.total(partial(_measure, draft))

    first = len(draft.page_types) - 1
    terms = [*(f"page type {name}" for name in draft.page_types[1:]), *draft.design.terms]
    ranked = draft.first_rank is not None
    estimated = spread.shown.only(np.array([True] * len(terms) + [ranked]))
    require_full_rank(estimated, terms + ["rank"] * ranked, ATTRIBUTES)
    # An indicator keeps its scale, so that a rare level gets the same prior as a common one.
    keeps_scale = np.append([draft.design.is_indicator(term) for term in draft.design.terms], not ranked)
    shape = (len(draft.filter_levels), len(CONTROLS))
    control_weight = 1 / np.where(spread.controls.sd > 1e-9, spread.controls.sd, np.inf).reshape(shape)
    control_weight[:, CONTROLS.index("top_five")] *= ranked  # with no ranks, a page has no top
    encoding = draft.model_copy(
        update={
            "centre": spread.shown.mean[first:].tolist(),
            "scale": np.where(keeps_scale, 1.0, spread.shown.sd[first:]).tolist(),
            "query": _query_variables(spec, seen, spread.query),
            "control_centre": spread.controls.mean.reshape(shape).tolist(),
            "control_weight": control_weight.tolist(),
        }
    )
    return encoding, _notes(encoding, seen, spread)


def attribute_design(spec: JourneySpec, levels: Levels) -> Design:
    formula = parse(spec.attributes, ATTRIBUTES)
    # Clicks and purchases have intercepts of their own, so the formula always acts as if it had one.
    design = Design.fix(spec.attributes + " + 1" * (() not in formula.terms), ATTRIBUTES, levels, intercept=False)
    if len(design.terms) > MAX_TERMS:
        raise InputError(
            f"{ATTRIBUTES} makes {len(design.terms)} columns, and the limit is {MAX_TERMS}. "
            "Leave out any identifier, and group rare levels."
        )
    return design


def _look(spec: JourneySpec, log: Log) -> Seen:
    browsing = Browsing.of(log, spec)
    formula = parse(spec.attributes, ATTRIBUTES)
    query = {name: log.first_values(name) for name in spec.query}
    page_types = (
        np.full(len(browsing.page_rows), None)
        if "page_type" not in log.columns
        else log.columns["page_type"][browsing.page_rows]
    )
    page_types = np.where(pd.isna(page_types), UNTYPED, page_types)
    ranks = log.columns["rank"][browsing.shown] if "rank" in log.columns else np.empty(0)
    ranks = ranks[~np.isnan(ranks)]
    return Seen(
        attribute_levels=find_levels(formula, log.data(browsing.shown, formula.columns())),
        query_levels={
            name: count_levels(query[name], f"spec.query.{name}")
            for name, kind in spec.query.items()
            if kind in ("binary", "categorical")
        },
        fractional={name for name, kind in spec.query.items() if kind == "real" and (query[name] % 1 > 0).any()},
        page_types=dict(Counter(page_types)),
        continued=set(page_types[~browsing.is_last_page]),
        top_ranks={ranks.min(), ranks.max()} if len(ranks) else set(),
        filter_levels=filtered_levels(log, browsing, spec),
        clicks=len(browsing.listed),
        purchases=int((browsing.bought >= 0).sum()),
        other_purchases=int((browsing.bought == SIDE).sum()),
    )


def check_page_types(spec: JourneySpec, page_types: list[str]) -> None:
    if len(page_types) > MAX_PAGE_TYPES:
        raise InputError(
            f'Column "page_type" has {len(page_types):,} values, and the limit is {MAX_PAGE_TYPES}. Group them.'
        )
    for key, named in (("hidden", spec.hidden), ("stages", spec.stages)):
        for name in named:
            if name not in page_types:
                raise InputError(f'spec.{key}: no page has the type "{name}". {suggest(name, page_types)}')


def _draft(spec: JourneySpec, seen: Seen) -> Encoding:
    page_types = sorted(seen.page_types, key=lambda name: (-seen.page_types[name], name))
    check_page_types(spec, page_types)
    for name, levels in seen.query_levels.items():
        if spec.query[name] == "binary" and (others := levels.keys() - {"0", "1"}):
            raise InputError(
                f'spec.query.{name} is "binary", but has the value "{min(others)}". Make it "categorical".'
            )
    if len(seen.filter_levels) > MAX_FILTER_LEVELS:
        raise InputError(
            f"spec.filters: {len(seen.filter_levels):,} levels are filtered on, and the limit is "
            f"{MAX_FILTER_LEVELS}. Group them."
        )
    draft = Encoding(
        spec=spec,
        design=attribute_design(spec, seen.attribute_levels),
        page_types=page_types,
        continues=[name in seen.continued for name in page_types],
        purchases=seen.purchases > 0,
        other_purchases=seen.other_purchases > 0,
        first_rank=min(1.0, *seen.top_ranks) if len(seen.top_ranks) > 1 else None,
        filter_levels=sorted(seen.filter_levels),
    )
    return draft.model_copy(update={"design": draft.design.apart_from(draft.intercepts)})


def _measure(draft: Encoding, log: Log) -> Spread:
    browsing = Browsing.of(log, draft.spec)
    page_type = draft.page_type_codes(log, browsing.page_rows)[browsing.shown_page]
    indicators = page_type[:, None] == np.arange(1, len(draft.page_types))
    query = np.zeros((log.journeys, len(draft.spec.query)))
    for m, (name, kind) in enumerate(draft.spec.query.items()):
        values = log.first_values(name)
        query[:, m] = np.where(pd.isna(values), np.nan, 0) if kind == "categorical" else values
        require_moderate(query[:, m], f'spec.query: "{name}"')
    controls = filter_decisions(log, browsing, draft.spec, draft.filter_levels)[1]
    return Spread(
        shown=Moments.of(np.hstack([indicators, draft.as_shown(log, browsing.shown, page_type)])),
        visible=np.bincount(page_type, minlength=len(draft.page_types)) @ ~draft.hidden,
        query=Moments.of(query),
        journeys=log.journeys,
        controls=Moments.of(controls.reshape(log.journeys, len(draft.filter_levels) * len(CONTROLS))),
    )


def _query_variables(spec: JourneySpec, seen: Seen, moments: Moments) -> list[QueryVariable]:
    variables = []
    for (name, kind), count, mean, sd in zip(spec.query.items(), moments.count, moments.mean, moments.sd, strict=True):
        if not count:
            raise InputError(f"spec.query.{name}: no journey has a value in this column. Remove it.")
        variable = QueryVariable(name=name, kind=kind)
        if kind in ("binary", "categorical"):
            counts = seen.query_levels[name]
            levels = ["0", "1"] if kind == "binary" else sorted_levels(counts, f"spec.query.{name}")
            shares = [(counts.get(level, 0) + 1) / (count + len(levels)) for level in levels]
            variable = variable.model_copy(update={"levels": levels, "shares": shares})
        elif kind == "positive":
            variable = variable.model_copy(update={"scale": float(mean) or 1.0})
        else:
            scale = float(sd) or 1.0
            # At 0.4, a normal density peaks at 1: a whole number is then no likelier than certain.
            least = 0.1 if name in seen.fractional else max(0.1, 0.4 / scale)
            variable = variable.model_copy(update={"centre": float(mean), "scale": scale, "least_sd": least})
        variables.append(variable)
    return variables


def _notes(encoding: Encoding, seen: Seen, spread: Spread) -> list[str]:
    notes = []
    gaps: dict[str, float] = {}
    known = spread.shown.count[len(encoding.page_types) - 1 :]
    for term, visible, count in zip(encoding.design.terms, spread.visible, known, strict=False):
        factors = ":".join(factor for factor, _ in encoding.design.columns[term])
        gaps[factors] = visible - count
    for factors, count in gaps.items():
        if count:
            notes.append(f"{factors} is missing for {count:,.0f} shown products, which take its mean.")
    for variable, count, sd in zip(encoding.query, spread.query.count, spread.query.sd, strict=True):
        if len(seen.query_levels[variable.name]) == 1 if variable.levels else sd == 0:
            notes.append(f"The query variable {variable.name} never varies, so it says nothing of the contexts.")
        if count < spread.journeys:
            notes.append(
                f"The query variable {variable.name} is missing in {spread.journeys - count:,.0f} journeys, "
                "whose contexts are inferred without it."
            )
    if encoding.first_rank is None:
        notes.append(
            "The log has no ranks that vary, so the model has no rank effect. Attributes of the products that are "
            "shown first then get the credit for their position. If the log has positions, name that column as "
            "input.events.columns.rank."
        )
    if not any(encoding.continues):
        notes.append("No journey goes on to a second page, so the model has no `continue` term.")
    if not encoding.purchases:
        notes.append("No journey buys a product that it clicked, so the model has no `purchase` term.")
    for column in encoding.spec.filters:
        if all(level[0] != column for level in encoding.filter_levels):
            remedy = "" if encoding.spec.infer_filters else " If the log has no filter events, set spec.infer_filters."
            notes.append(f"No journey filters on {column}, so it is left out.{remedy}")
    return notes
