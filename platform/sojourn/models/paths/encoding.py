"""What is fixed once for all shards and saved with the run: the categories, the design columns and their scales."""

from collections import Counter
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from pydantic import AliasChoices, BaseModel, Field

from sojourn.kernels.paths.layout import UNKNOWN, Singles
from sojourn.modelling.design import Design, Levels, find_levels
from sojourn.modelling.encoding import ScaledDesign, missing_value_warnings
from sojourn.modelling.formulas import parse
from sojourn.modelling.shards import Shards
from sojourn.models.paths.data.visits import COVARIATES, DEMOGRAPHICS, Visits, running_total
from sojourn.schemas.errors import InputError
from sojourn.schemas.paths import EXIT, Pages, PathsJob, PathsSpec
from sojourn.statistics.arrays import Arrays, Flags, Floats, Integers
from sojourn.statistics.grouping import run_starts
from sojourn.statistics.moments import Moments, require_full_rank

MAX_CATEGORIES = 24
MAX_COLUMNS = 400  # of covariates times demographics
MIN_CHANGING_SHARE = 0.01  # of the later views; a column that changes on more of them varies within visits
LANDING = "landing"
_UNITS = {COVARIATES: "views", DEMOGRAPHICS: "customers"}  # what each formula has a row for


class TimeVarying(BaseModel, frozen=True):
    """The normal distribution of the scaled covariates that change unforeseeably from view to view."""

    positions: list[int]  # among the covariates, of which the intercept is 0
    mean: list[float]
    covariance: list[list[float]]

    @classmethod
    def fix(cls, scaled: ScaledDesign, later: Moments, changes: dict[str, int]) -> Self:
        """From the moments of the views after a visit's first, and the number on which each column changed."""
        views = later.count.max(initial=1)
        changing = {name for name, count in changes.items() if count > MIN_CHANGING_SHARE * views} - {"depth"}
        kept = [number for number, term in enumerate(scaled.terms) if scaled.design.uses(term) & changing]
        mean = (later.mean - scaled.centre) / scaled.scale
        covariance = later.scatter / views / np.outer(scaled.scale, scaled.scale)
        positions = [1 + number for number in kept]
        return cls(positions=positions, mean=mean[kept].tolist(), covariance=covariance[kept][:, kept].tolist())

    def root(self, covariates: int) -> Singles:
        """A square root of the covariance, of shape (covariates, time-varying ones). The others' rows are 0."""
        size = len(self.positions)
        variances, axes = np.linalg.eigh(np.reshape(self.covariance, (size, size)))
        root = np.zeros((covariates, size), np.float32)
        root[self.positions] = axes * np.sqrt(variances.clip(0))
        return root


class Encoding(BaseModel, frozen=True):
    """How views become numbers: the categories, and the designs of both formulas."""

    spec: PathsSpec
    categories: list[str]  # the first is the reference
    default: str  # stands in for a category that the fit never saw
    conversion: str | None  # None if nobody reached it
    covariates: ScaledDesign
    demographics: ScaledDesign
    time_varying: TimeVarying = Field(
        validation_alias=AliasChoices("fleeting", "time_varying"), serialization_alias="fleeting"
    )

    @property
    def choices(self) -> list[str]:
        """The alternatives at each view: the categories, and last exit."""
        return [*self.categories, EXIT]

    @property
    def conversion_page(self) -> int:
        """The position of the conversion page among the categories, or -1."""
        return self.categories.index(self.conversion) if self.conversion else -1

    @property
    def terms(self) -> list[str]:
        """The names of the columns of `covariate_matrix`."""
        return ["Intercept", *self.covariates.terms]

    @property
    def page_terms(self) -> list[str]:
        """The names of the effects of the page in view, of a visit's first view, and of their products."""
        return _page_terms(self.spec, self.categories)

    def pages(self, visits: Visits) -> Integers:
        """Each view's position in `categories`. One that the fit never saw is the default, or else the first."""
        position = {name: number for number, name in enumerate(self.categories)}
        fallback = position.get(self.default, 0)
        return np.array([position.get(name, fallback) for name in visits.names])[visits.category]

    def next_choices(self, visits: Visits) -> Integers:
        """The position in `choices` of what followed each view, or UNKNOWN where the visit may yet go on."""
        next_page = np.roll(self.pages(visits), -1)
        return np.select([visits.is_open, visits.is_last], [UNKNOWN, len(self.categories)], next_page)

    def has_converted(self, visits: Visits) -> Flags:
        """Whether each view's visit has reached the conversion page by then."""
        return running_total(self.pages(visits) == self.conversion_page, visits.is_landing) > 0

    def covariate_matrix(self, columns: Arrays) -> Singles:
        """x_t, of shape (views, terms): 1, and the scaled covariates."""
        scaled = self.covariates.matrix(columns, _rows(columns)).astype(np.float32, order="C")
        return np.ascontiguousarray(np.insert(scaled, 0, 1, axis=1))

    def demographic_matrix(self, first_views: Arrays) -> Floats:
        """r_i, of shape (customers, demographics), from the columns at each customer's first view."""
        return self.demographics.matrix(first_views, _rows(first_views))

    def covariates_ahead(self, columns: Arrays, steps: Integers) -> Singles:
        """The expected x so many `steps` after each view, of shape (views, steps, terms).

        Depth grows, time-varying covariates take their mean, and all else stays as it is.
        """
        design = self.covariates.design
        views = _rows(columns)
        used = {"depth", *parse(design.formula, design.key).columns()}
        ahead = {name: np.repeat(columns[name], len(steps)) for name in used}
        ahead["depth"] = ahead["depth"] + np.tile(steps, views)
        x = self.covariate_matrix(ahead)
        x[:, self.time_varying.positions] = self.time_varying.mean
        return x.reshape(views, len(steps), len(self.terms))


def fix_encoding(
    job: PathsJob, everyone: Shards[Visits], fitted: Shards[Visits], earlier: list[str]
) -> tuple[Encoding, list[str]]:
    """The encoding, and warnings of missing values.

    The categories are those of `everyone`, commonest first, but those that an `earlier` fit had keep their order.
    Levels and scales come from the `fitted` customers alone.
    """
    views = everyone.total(_count_views)
    check_categories(job.pages, views)
    commonest_first = sorted(views, key=lambda name: (-views[name], name))
    inherited = [name for name in earlier if name in views]
    categories = list(dict.fromkeys(inherited + commonest_first))

    designs = _fix_designs(job.spec, categories, fitted)
    moments = fitted.total(partial(_moments, designs))
    scaled = {}
    warnings = []
    for key, design in designs.items():
        found, rows = moments[key]
        require_full_rank(found, design.terms, key)
        scaled[key] = ScaledDesign.fix(design, found)
        warnings += missing_value_warnings(design, found, rows, _UNITS[key])

    later, changes = fitted.total(partial(_later_views, designs[COVARIATES]))
    encoding = Encoding(
        spec=job.spec,
        categories=categories,
        default=job.pages.default,
        conversion=job.pages.conversion if job.pages.conversion in views else None,
        covariates=scaled[COVARIATES],
        demographics=scaled[DEMOGRAPHICS],
        time_varying=TimeVarying.fix(scaled[COVARIATES], later, changes),
    )
    return encoding, warnings


def check_categories(pages: Pages, views: dict[str, int]) -> None:
    """Refuse a log whose `views` by category are none, or are in too many categories, or in one named like exit."""
    if not views:
        raise InputError(
            "The log has no page view of the site. Check pages.site; and if the site has another name for a view, "
            "give it as input.events.events.view."
        )
    source = f'pages.column "{pages.column}"' if pages.column else "pages.rules"
    if len(views) > MAX_CATEGORIES:
        raise InputError(f"{source} gives {len(views):,} categories, and the limit is {MAX_CATEGORIES}. Merge some.")
    if EXIT in views:
        raise InputError(f'{source} has the value "{EXIT}", which stands for the end of a visit. Rename or drop it.')


def common_positions(names: list[str], others: list[str]) -> tuple[list[int], list[int]]:
    """The positions in each list of the names that both have, which match one fit's labels to another's."""
    both = [name for name in names if name in others]
    return [names.index(name) for name in both], [others.index(name) for name in both]


def _fix_designs(spec: PathsSpec, categories: list[str], fitted: Shards[Visits]) -> dict[str, Design]:
    """The design of each formula, by its key in the job."""
    formulas = {COVARIATES: spec.covariates, DEMOGRAPHICS: spec.demographics}
    levels = fitted.total(partial(_levels, formulas))
    designs = {}
    for key, text in formulas.items():
        # The model always has an intercept, which decides the levels that each term drops.
        designs[key] = Design.fix(f"{text.strip() or 1} + 1", key, levels[key], intercept=False)
    designs[COVARIATES] = designs[COVARIATES].apart_from(_page_terms(spec, categories))

    covariates = len(designs[COVARIATES].terms)
    demographics = len(designs[DEMOGRAPHICS].terms)
    if (1 + covariates) * (1 + demographics) > MAX_COLUMNS:
        raise InputError(
            f"{COVARIATES} has {covariates} columns and {DEMOGRAPHICS} {demographics}. Each pair "
            f"has an effect, and there can be at most {MAX_COLUMNS}. Drop some, or group their rare levels."
        )
    return designs


def _page_terms(spec: PathsSpec, categories: list[str]) -> list[str]:
    if not spec.current_page:
        return []
    current = [f"current[T.{name}]" for name in categories[1:]]
    return [LANDING, *current, *(f"{LANDING}:{term}" for term in current)]


def _rows(columns: Arrays) -> int:
    return len(columns["depth"])


def _columns_for(key: str, visits: Visits) -> Arrays:
    """The rows that a formula is read at."""
    return visits.columns if key == COVARIATES else visits.columns_at(visits.is_first)


def _count_views(visits: Visits) -> dict[str, int]:
    views: Counter[str] = Counter()
    for code, count in zip(*np.unique(visits.category, return_counts=True), strict=True):
        views[visits.names[code]] += int(count)
    return dict(views)


def _levels(formulas: dict[str, str], visits: Visits) -> dict[str, Levels]:
    return {key: find_levels(parse(text, key), _columns_for(key, visits)) for key, text in formulas.items()}


def _moments(designs: dict[str, Design], visits: Visits) -> dict[str, tuple[Moments, int]]:
    """The moments of each design's columns, and its number of rows."""
    moments = {}
    for key, design in designs.items():
        columns = _columns_for(key, visits)
        moments[key] = Moments.of(design.matrix(columns, _rows(columns))), _rows(columns)
    return moments


def _later_views(design: Design, visits: Visits) -> tuple[Moments, dict[str, int]]:
    """Over the views after a visit's first: the design's moments, and how often each input column changed."""
    is_later = ~visits.is_landing
    changes = {}
    for name in parse(design.formula, design.key).columns():
        codes = pd.factorize(visits.columns[name])[0]
        changes[name] = int(run_starts(codes)[is_later].sum())
    return Moments.of(design.matrix(visits.columns, len(visits))[is_later]), changes
