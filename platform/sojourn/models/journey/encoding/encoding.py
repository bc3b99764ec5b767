"""How a log's columns become the model's numbers. This is fixed once for all shards, and stored with the run."""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BaseModel

from sojourn.modelling.design import Design, level_codes, require_moderate
from sojourn.modelling.encoding import standardise
from sojourn.modelling.formulas import parse
from sojourn.modelling.names import set_apart
from sojourn.modelling.shards import Shards
from sojourn.models.journey.data.browsing import Browsing
from sojourn.models.journey.data.filters import CONTROLS, FilterLevel, filter_decisions
from sojourn.models.journey.data.log import Log
from sojourn.models.journey.encoding.levels import (
    ATTRIBUTES,
    NO_LISTED_CLICK,
    UNTYPED,
    Observed,
    attribute_design,
    check_levels,
    check_page_types,
    observe,
    query_variables,
)
from sojourn.models.journey.encoding.query import QueryVariable
from sojourn.schemas.errors import InputError
from sojourn.schemas.journey import JourneySpec
from sojourn.statistics.arrays import Flags, Floats, Integers
from sojourn.statistics.moments import Moments, require_full_rank

DataSource = Literal["past", "query", "clicks", "filters"]


class Encoding(BaseModel, frozen=True):
    """The terms of the model and the scales of its columns. Its fields are stored in encoding.json.

    A preference vector β (equation 7) is the intercepts, then the attributes. The rank effect η follows it.
    """

    spec: JourneySpec
    design: Design
    page_types: list[str]  # the commonest first
    continues: list[bool]  # for each page type, whether anyone went on from one
    purchases: bool  # whether anyone bought a clicked product
    other_purchases: bool  # whether anyone bought an unclicked one
    first_rank: float | None  # the rank of the top of a page, 0 or 1; None with no rank effect
    filter_levels: list[FilterLevel]
    query: list[QueryVariable] = []
    centre: list[float] = []  # of each attribute, then of the log rank
    scale: list[float] = []
    control_centre: list[list[float]] = []  # (filter levels, 3)
    control_weight: list[list[float]] = []  # 1 / sd, or 0 for a control that never varies
    withheld: list[DataSource] = []  # what an ablation does without

    def without(self, withheld: list[DataSource]) -> "Encoding":
        """The encoding of an ablation. With no clicks, a purchase may be of any product shown or of another."""
        buying = {"purchases": True, "other_purchases": True} if "clicks" in withheld else {}
        return Encoding.model_validate(self.model_dump() | buying | {"withheld": withheld})

    def browse(self, log: Log) -> Browsing:
        """The browsing in a log, without its clicks if those are withheld."""
        browsing = Browsing.of(log, self.spec)
        return browsing.without_clicks(log) if "clicks" in self.withheld else browsing

    def _by_type(self, name: str, page_type: str) -> str:
        return name if len(self.page_types) == 1 else f"{name}[{page_type}]"

    @cached_property
    def intercepts(self) -> list[str]:
        """The names of the intercepts: of clicks and of going on, by page type, and of purchases."""
        names = [self._by_type("click", page_type) for page_type in self.page_types]
        for page_type, continues in zip(self.page_types, self.continues, strict=True):
            if continues:
                names.append(self._by_type("continue", page_type))
        if self.purchases:
            names.append("purchase")
        if self.other_purchases:
            names.append("purchase_other")
        return names

    @property
    def terms(self) -> list[str]:
        """The names of the entries of β."""
        return self.intercepts + self.design.terms

    def moment_columns(self, taken: Iterable[str]) -> list[str]:
        """Names for the mean of each term and then the sd of each, in a table that already has the columns `taken`."""
        deviations = [f"{term} sd" for term in self.terms]
        return set_apart(self.terms, [*taken, *deviations]) + deviations

    def position(self, intercept: str, page_type: str | None = None) -> int:
        """Where an intercept stands in β, or -1 if the model has none such."""
        name = intercept if page_type is None else self._by_type(intercept, page_type)
        return self.intercepts.index(name) if name in self.intercepts else -1

    @cached_property
    def hidden(self) -> Flags:
        """Whether each page type hides each attribute, of shape (page types, attributes)."""
        hides = [set(self.spec.hidden.get(page_type, [])) for page_type in self.page_types]
        return np.array([[bool(self.design.uses(term) & names) for term in self.design.terms] for names in hides], bool)

    def page_type_codes(self, log: Log, rows: Integers) -> Integers:
        """Each row's position in `page_types`. A type that the fit never saw counts as the commonest."""
        if len(self.page_types) == 1:
            return np.zeros(len(rows), np.int64)
        names = log.columns["page_type"][rows]
        return np.maximum(level_codes(np.where(pd.isna(names), UNTYPED, names), self.page_types), 0).astype(np.int64)

    def attributes(self, log: Log, rows: Integers) -> Floats:
        """The rows' attributes on the user's scale, of shape (rows, attributes + 1).

        A missing value is NaN, and so is the last column, which is for the log rank.
        """
        matrix = np.full((len(rows), len(self.design.terms) + 1), np.nan)
        names = parse(self.design.formula, self.design.key).columns()
        matrix[:, :-1] = self.design.matrix(log.data(rows, names), len(rows))
        return matrix

    def as_shown(self, log: Log, rows: Integers, page_type: Integers) -> Floats:
        """`attributes` for impressions: with the log rank, and with NaN for what their page hides."""
        matrix = self.attributes(log, rows)
        matrix[:, :-1][self.hidden[page_type]] = np.nan
        matrix[:, -1] = self.log_rank(log, rows)
        return matrix

    def log_rank(self, log: Log, rows: Integers) -> Floats:
        """The log of each row's rank, counted from 1; NaN if the model has no rank effect."""
        if self.first_rank is None:
            return np.full(len(rows), np.nan)
        log_rank: Floats = np.log(np.maximum(log.columns["rank"][rows] - self.first_rank, 0) + 1)
        return log_rank

    def standardise(self, matrix: Floats) -> Floats:
        """Centre and scale the result of `attributes` or `as_shown`, in place. NaN becomes 0, the column's mean."""
        return standardise(matrix, self.centre, self.scale)

    @cached_property
    def to_user_scale(self) -> Floats:
        """The matrix that takes (β, η) from standardised columns to the user's."""
        first = len(self.intercepts)
        matrix = np.diag(np.concatenate([np.ones(first), 1 / np.array(self.scale)]))
        offset = np.array(self.centre) / self.scale
        for number, hidden in enumerate(self.hidden):
            matrix[number, first:] = -offset * np.append(~hidden, True)
        if self.purchases:
            matrix[self.position("purchase"), first:-1] = -offset[:-1]
        return matrix


class ColumnMoments(NamedTuple):
    """The moments of the fitted journeys' columns. They add up over shards."""

    shown: Moments  # over impressions: page-type indicators, attributes, log rank
    impressions: int
    visible: Integers  # for each attribute, the impressions whose page shows it
    query: Moments  # over journeys; a categorical variable is 0 where it has a value
    journeys: int
    controls: Moments  # over journeys: the filter controls, level by level


def fix_encoding(logs: Shards[Log], spec: JourneySpec) -> tuple[Encoding, Observed, ColumnMoments]:
    """The encoding of the fitted journeys, with the results of its two passes over them: levels, then moments."""
    observed = logs.total(partial(observe, spec))
    if not observed.clicks:
        raise InputError(NO_LISTED_CLICK)
    unscaled = _unscaled_encoding(spec, observed)
    moments = logs.total(partial(_column_moments, unscaled))

    design = unscaled.design
    has_rank = unscaled.first_rank is not None
    indicators = [f"page type {name}" for name in unscaled.page_types[1:]]
    terms = [*indicators, *design.terms]
    if has_rank:
        terms.append("rank")
    is_estimated = np.arange(len(moments.shown.count)) < len(terms)
    require_full_rank(moments.shown.only(is_estimated), terms, ATTRIBUTES)

    # An indicator keeps its scale, so that a rare level gets the same prior as a common one.
    keeps_scale = np.append([design.is_indicator(term) for term in design.terms], not has_rank)
    shape = (len(unscaled.filter_levels), len(CONTROLS))
    control_weight = 1 / np.where(moments.controls.sd > 1e-9, moments.controls.sd, np.inf).reshape(shape)
    if not has_rank:  # a page then has no top
        control_weight[:, CONTROLS.index("top_five")] = 0
    scales = {
        "centre": moments.shown.mean[len(indicators) :].tolist(),
        "scale": np.where(keeps_scale, 1.0, moments.shown.sd[len(indicators) :]).tolist(),
        "query": query_variables(spec, observed, moments.query),
        "control_centre": moments.controls.mean.reshape(shape).tolist(),
        "control_weight": control_weight.tolist(),
    }
    return unscaled.model_copy(update=scales), observed, moments


def _unscaled_encoding(spec: JourneySpec, observed: Observed) -> Encoding:
    """The encoding with its terms, before the scales are known."""
    page_types = sorted(observed.page_types, key=lambda name: (-observed.page_types[name], name))
    check_page_types(spec, page_types)
    check_levels(spec, observed)
    unscaled = Encoding(
        spec=spec,
        design=attribute_design(spec, observed.attribute_levels),
        page_types=page_types,
        continues=[name in observed.continued for name in page_types],
        purchases=observed.purchases > 0,
        other_purchases=observed.other_purchases > 0,
        first_rank=min(1.0, *observed.extreme_ranks) if len(observed.extreme_ranks) > 1 else None,
        filter_levels=sorted(observed.filter_levels),
    )
    return unscaled.model_copy(update={"design": unscaled.design.apart_from(unscaled.intercepts)})


def _column_moments(unscaled: Encoding, log: Log) -> ColumnMoments:
    browsing = Browsing.of(log, unscaled.spec)
    page_type = unscaled.page_type_codes(log, browsing.page_rows)[browsing.shown_page]
    indicators = page_type[:, None] == np.arange(1, len(unscaled.page_types))
    query = np.zeros((log.journeys, len(unscaled.spec.query)))
    for m, (name, kind) in enumerate(unscaled.spec.query.items()):
        values = log.first_values(name)
        query[:, m] = np.where(pd.isna(values), np.nan, 0) if kind == "categorical" else values
        require_moderate(query[:, m], f'spec.query: "{name}"')
    controls = filter_decisions(log, browsing, unscaled.spec, unscaled.filter_levels)[1]
    return ColumnMoments(
        shown=Moments.of(np.hstack([indicators, unscaled.as_shown(log, browsing.shown, page_type)])),
        impressions=len(browsing.shown),
        visible=np.bincount(page_type, minlength=len(unscaled.page_types)) @ ~unscaled.hidden,
        query=Moments.of(query),
        journeys=log.journeys,
        controls=Moments.of(controls.reshape(log.journeys, len(unscaled.filter_levels) * len(CONTROLS))),
    )
