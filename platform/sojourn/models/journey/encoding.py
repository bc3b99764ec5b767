"""How a log's columns become the model's numbers. It is fixed once for all shards and saved with the run."""

from collections.abc import Iterable
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel

from sojourn.modelling.design import Design, level_codes
from sojourn.modelling.formulas import parse
from sojourn.modelling.names import set_apart
from sojourn.models.journey.browsing import Browsing
from sojourn.models.journey.filters import Level
from sojourn.models.journey.log import Index, Log, Mask
from sojourn.models.journey.query import QueryVariable
from sojourn.schemas.journey import JourneySpec
from sojourn.statistics.arrays import Floats

UNTYPED = "(none)"  # the page type of pages that have none
Source = Literal["past", "query", "clicks", "filters"]


class Encoding(BaseModel, frozen=True):
    """A preference vector β is the intercepts, then the attributes; the rank effect η follows it."""

    spec: JourneySpec
    design: Design
    page_types: list[str]  # the commonest first
    continues: list[bool]  # for each page type, whether anyone went on from one
    purchases: bool  # whether anyone bought a clicked product
    other_purchases: bool  # whether anyone bought an unclicked one
    first_rank: float | None  # the rank of the top of a page, 0 or 1; None with no rank effect
    filter_levels: list[Level]
    query: list[QueryVariable] = []
    centre: list[float] = []  # of each attribute, then of the log rank
    scale: list[float] = []
    control_centre: list[list[float]] = []  # (filter levels, 3)
    control_weight: list[list[float]] = []  # 1 / sd, or 0 for a control that never varies
    withheld: list[Source] = []  # what an ablation does without

    def without(self, withheld: list[Source]) -> "Encoding":
        """With no clicks, any purchase may be of a product shown or of another."""
        buying = {"purchases": True, "other_purchases": True} if "clicks" in withheld else {}
        return Encoding.model_validate(self.model_dump() | buying | {"withheld": withheld})

    def browse(self, log: Log) -> Browsing:
        browsing = Browsing.of(log, self.spec)
        return browsing.without_clicks(log) if "clicks" in self.withheld else browsing

    def _by_type(self, name: str, page_type: str) -> str:
        return name if len(self.page_types) == 1 else f"{name}[{page_type}]"

    @cached_property
    def intercepts(self) -> list[str]:
        names = [self._by_type("click", page_type) for page_type in self.page_types]
        names += [self._by_type("continue", t) for t, seen in zip(self.page_types, self.continues, strict=True) if seen]
        return names + ["purchase"] * self.purchases + ["purchase_other"] * self.other_purchases

    @property
    def terms(self) -> list[str]:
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
    def hidden(self) -> Mask:
        """Shape (page types, attributes)."""
        hides = [set(self.spec.hidden.get(page_type, [])) for page_type in self.page_types]
        return np.array([[bool(self.design.uses(term) & names) for term in self.design.terms] for names in hides], bool)

    def page_type_codes(self, log: Log, rows: Index) -> Index:
        """A page type that training lacked counts as the commonest."""
        if len(self.page_types) == 1:
            return np.zeros(len(rows), np.int64)
        names = log.columns["page_type"][rows]
        return np.maximum(level_codes(np.where(pd.isna(names), UNTYPED, names), self.page_types), 0).astype(np.int64)

    def attributes(self, log: Log, rows: Index) -> Floats:
        """Shape (rows, attributes + 1) on the user's scale, with NaN for gaps. The last column, the rank, is NaN."""
        matrix = np.full((len(rows), len(self.design.terms) + 1), np.nan)
        names = parse(self.design.formula, self.design.key).columns()
        matrix[:, :-1] = self.design.matrix(log.data(rows, names), len(rows))
        return matrix

    def as_shown(self, log: Log, rows: Index, page_type: Index) -> Floats:
        """The same for impressions: with the log rank, and with NaN for what their page hides."""
        matrix = self.attributes(log, rows)
        matrix[:, :-1][self.hidden[page_type]] = np.nan
        matrix[:, -1] = self.log_rank(log, rows)
        return matrix

    def log_rank(self, log: Log, rows: Index) -> Floats:
        if self.first_rank is None:
            return np.full(len(rows), np.nan)
        log_rank: Floats = np.log(np.maximum(log.columns["rank"][rows] - self.first_rank, 0) + 1)
        return log_rank

    def standardise(self, matrix: Floats) -> Floats:
        """A gap becomes 0, the column's mean."""
        return np.nan_to_num((matrix - self.centre) / self.scale, copy=False)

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
