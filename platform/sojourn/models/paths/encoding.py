"""What is fixed once for all shards and saved with the run: the categories, the design columns and their scales."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BaseModel

from sojourn.kernels.paths.layout import Index
from sojourn.modelling.design import Design, Levels, find_levels
from sojourn.modelling.formulas import parse
from sojourn.modelling.shards import Shards
from sojourn.models.paths.visits import COVARIATES, DEMOGRAPHICS, Visits, changes
from sojourn.schemas.errors import InputError, quoted
from sojourn.schemas.paths import EXIT, Pages, PathsJob, PathsSpec
from sojourn.statistics.arrays import Floats
from sojourn.statistics.moments import Moments, require_full_rank

MAX_CATEGORIES = 24
MAX_COLUMNS = 400  # of covariates times demographics
FEW_VIEWS = 30
LANDING = "landing"

Columns = dict[str, NDArray[Any]]


class Scaled(BaseModel, frozen=True):
    """A design whose columns are centred. One that is no flag is also scaled to vary as much as an even flag does."""

    design: Design
    mean: list[float]
    scale: list[float]

    @classmethod
    def fix(cls, design: Design, moments: Moments) -> Self:
        require_full_rank(moments, design.terms, design.key)
        is_flag = np.isclose(moments.sd**2, moments.mean * (1 - moments.mean))
        return cls(design=design, mean=moments.mean.tolist(), scale=np.where(is_flag, 1, 2 * moments.sd).tolist())

    def matrix(self, columns: Columns) -> Floats:
        """A missing value or an unseen level counts as the mean."""
        return np.nan_to_num((_raw(self.design, columns) - self.mean) / self.scale)


class Fleeting(BaseModel, frozen=True):
    """The covariates that change from view to view in a way that cannot be foreseen, and how they vary, once scaled."""

    positions: list[int]  # among the covariates, of which the intercept is 0
    mean: list[float]
    covariance: list[list[float]]

    @classmethod
    def fix(cls, scaled: Scaled, later: Moments, changed: dict[str, int]) -> Self:
        """`later` is of the views after a visit's first, and `changed` counts those on which each column changed."""
        design, views = scaled.design, later.count.max(initial=1)
        changing = {name for name, count in changed.items() if count > 0.01 * views} - {"depth"}
        kept = [number for number, term in enumerate(design.terms) if design.uses(term) & changing]
        mean = (later.mean - scaled.mean) / scaled.scale
        covariance = later.scatter / views / np.outer(scaled.scale, scaled.scale)
        return cls(
            positions=[1 + k for k in kept], mean=mean[kept].tolist(), covariance=covariance[kept][:, kept].tolist()
        )

    def spread(self, covariates: int) -> NDArray[np.float32]:
        size = len(self.positions)
        variances, axes = np.linalg.eigh(np.reshape(self.covariance, (size, size)))
        spread = np.zeros((covariates, size), np.float32)
        spread[self.positions] = axes * np.sqrt(variances.clip(0))
        return spread


class Encoding(BaseModel, frozen=True):
    spec: PathsSpec
    categories: list[str]  # the first has the error variance 1
    default: str  # stands in for a category that the fit never saw
    conversion: str | None  # None if nobody reached it
    covariates: Scaled
    demographics: Scaled
    fleeting: Fleeting

    @property
    def choices(self) -> list[str]:
        return [*self.categories, EXIT]

    @property
    def target(self) -> int:
        """The position of the conversion page, or -1."""
        return self.categories.index(self.conversion) if self.conversion else -1

    @property
    def terms(self) -> list[str]:
        return ["Intercept", *self.covariates.design.terms]

    @property
    def page_terms(self) -> list[str]:
        return _page_terms(self.spec, self.categories)

    @property
    def blocks(self) -> list[str]:
        """The groups of coefficients in which customers differ."""
        present = {"intercept": True, "covariates": len(self.terms) > 1, "lags": self.spec.lag}
        return [name for name in present if present[name] and self.spec.heterogeneity]

    def pages(self, visits: Visits) -> Index:
        position = {name: number for number, name in enumerate(self.categories)}
        return np.array([position.get(name, position.get(self.default, 0)) for name in visits.names])[visits.category]

    def x(self, columns: Columns) -> NDArray[np.float32]:
        return np.insert(self.covariates.matrix(columns).astype(np.float32, order="C"), 0, 1, axis=1)


def fix_encoding(
    job: PathsJob, everyone: Shards[Visits], fitted: Shards[Visits], earlier: list[str]
) -> tuple[Encoding, list[str]]:
    """The encoding and warnings. Categories go by their views, but those that were there `earlier` keep their order."""
    spec, views = job.spec, everyone.total(_views)
    check_categories(job.pages, views)
    by_views = sorted(views, key=lambda name: (-views[name], name))
    categories = list(dict.fromkeys([*(name for name in earlier if name in views), *by_views]))

    formulas = {COVARIATES: spec.covariates, DEMOGRAPHICS: spec.demographics}
    levels = fitted.total(partial(_levels, formulas))
    # The model always has an intercept, which decides the levels that each term drops.
    designs = [
        Design.fix(f"{text.strip() or 1} + 1", key, levels[key], intercept=False) for key, text in formulas.items()
    ]
    designs[0] = designs[0].apart_from(_page_terms(spec, categories))
    if (1 + len(designs[0].terms)) * (1 + len(designs[1].terms)) > MAX_COLUMNS:
        raise InputError(
            f"{COVARIATES} has {len(designs[0].terms)} columns and {DEMOGRAPHICS} {len(designs[1].terms)}. Each pair "
            f"has an effect, and there can be at most {MAX_COLUMNS}. Drop some, or group their rare levels."
        )
    moments = fitted.total(partial(_moments, designs))
    covariates = Scaled.fix(designs[0], moments[0][0])
    encoding = Encoding(
        spec=spec,
        categories=categories,
        default=job.pages.default,
        conversion=job.pages.conversion if job.pages.conversion in views else None,
        covariates=covariates,
        demographics=Scaled.fix(designs[1], moments[1][0]),
        fleeting=Fleeting.fix(covariates, *fitted.total(partial(_later_views, designs[0]))),
    )
    warnings = []
    for design, (found, rows), unit in zip(designs, moments, ("views", "customers"), strict=True):
        if lacking := [term for term, count in zip(design.terms, found.count, strict=True) if count < rows]:
            most = rows - int(found.count.min())
            warnings.append(f"{design.key}: up to {most:,} {unit} lack {quoted(lacking, 4)}, and count as average.")
    return encoding, warnings


def check_categories(pages: Pages, views: dict[str, int]) -> None:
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


def category_warnings(pages: Pages, views: dict[str, int]) -> list[str]:
    warnings = []
    if absent := [name for name in pages.declared if name not in views and name != pages.conversion]:
        warnings.append(f"No view is in the category {quoted(absent)}, so it is left out. Check pages.rules.")
    if pages.conversion and pages.conversion not in views:
        warnings.append(
            f'Nobody reached the conversion page "{pages.conversion}", so no chance of conversion is given. '
            "`sojourn check` shows what each category caught."
        )
    if rare := [name for name, count in views.items() if count < FEW_VIEWS]:
        warnings.append(f"Fewer than {FEW_VIEWS} views are in {quoted(sorted(rare))}, so its estimates are rough.")
    return warnings


def first_views(visits: Visits) -> Columns:
    return {name: values[visits.is_first] for name, values in visits.columns.items()}


def _page_terms(spec: PathsSpec, categories: list[str]) -> list[str]:
    current = [f"current[T.{name}]" for name in categories[1:]]
    return [LANDING, *current, *(f"{LANDING}:{term}" for term in current)] if spec.current_page else []


def _raw(design: Design, columns: Columns) -> Floats:
    return design.matrix(columns, len(columns["depth"]))


def _views(visits: Visits) -> dict[str, int]:
    views: dict[str, int] = {}
    for code, count in zip(*np.unique(visits.category, return_counts=True), strict=True):
        views[visits.names[code]] = views.get(visits.names[code], 0) + int(count)
    return views


def _levels(formulas: dict[str, str], visits: Visits) -> dict[str, Levels]:
    rows = {COVARIATES: visits.columns, DEMOGRAPHICS: first_views(visits)}
    return {key: find_levels(parse(text, key), rows[key]) for key, text in formulas.items()}


def _moments(designs: list[Design], visits: Visits) -> tuple[tuple[Moments, int], ...]:
    matrices = [_raw(designs[0], visits.columns), _raw(designs[1], first_views(visits))]
    return tuple((Moments.of(matrix), len(matrix)) for matrix in matrices)


def _later_views(design: Design, visits: Visits) -> tuple[Moments, dict[str, int]]:
    later, used = ~visits.is_landing, parse(design.formula, design.key).columns()
    changed = {name: int(changes(pd.factorize(visits.columns[name])[0])[later].sum()) for name in used}
    return Moments.of(_raw(design, visits.columns)[later]), changed
