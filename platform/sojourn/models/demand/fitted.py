"""What a demand run stores: the files of its `model` folder, and the `fit` of its summary.

The names of all fields and keys here are the stored format.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NotRequired, Self, cast

import numpy as np
import pandas as pd
from pydantic import BaseModel
from typing_extensions import TypedDict

from sojourn.modelling.storage import ArrayFile, JsonFile, ModelFiles
from sojourn.modelling.summary import FitSummary
from sojourn.models.demand.data.cells import Cells
from sojourn.models.demand.data.shard import Block
from sojourn.models.demand.encoding.encoding import Encoding
from sojourn.models.demand.encoding.ranges import PriceRanges
from sojourn.models.demand.estimates.variation import Variation
from sojourn.models.demand.estimation.family import Family
from sojourn.models.demand.estimation.parameters import Parameters
from sojourn.schemas.demand import DemandJob
from sojourn.statistics.arrays import Arrays, Floats

FITTED_TABLE = "fitted"  # saved beside the `model` folder, with a row for each fitted row; see `estimates.residuals`


class Candidate(BaseModel, frozen=True):
    """The fit of one number of segments."""

    point: list[float]  # see `Parameters.point`
    smoothing: list[float]  # the log, to base 10, of the weight of each spline's penalty


class GroupFit(BaseModel, frozen=True):
    """One group's fit, to predict with and to start a later fit from."""

    encoding: Encoding
    segments: int  # the number that was chosen
    candidates: dict[int, Candidate]  # by number of segments
    first: list[float]  # the first stage; see `estimation.first_stage`
    shock: list[float]  # for each segment, the log of the mean of exp(γ·ξ) over the fitted rows
    absorbed: list[float] = []  # the fixed effects of `spec.absorb`, in the chosen fit
    overdispersion: float = 0.0  # κ, likewise
    price_ranges: PriceRanges | None = None  # which a run of format 1 lacks
    lacks_zeros: bool = False  # see `data.zeros`

    @property
    def family(self) -> Family:
        """The distribution of the counts."""
        return Family(self.overdispersion)

    def parameters(self, segments: int | None = None) -> Parameters:
        """The parameters of one candidate; by default, of the chosen one."""
        segments = segments or self.segments
        point = np.array(self.candidates[segments].point)
        return Parameters.of(self.encoding, segments, point, np.array(self.first), np.array(self.absorbed), self.family)

    def expected_bookings(self, job: DemandJob, cells: Cells) -> Floats:
        """λ of observed rows, at the prices charged and with their own residuals ξ, in the order of `cells.rows`."""
        return cells.in_row_order(self.parameters().expected(Block.of(job, self.encoding, cells)))


class CurvePoint(TypedDict):
    """One point of a curve of the report, with its 95% interval. See `estimates.curves`."""

    curve: str  # "observed", "bookings", "elasticity", "share", "baseline", "mix" or "first_stage"
    along: str  # the argument of a smooth term
    segment: int  # 0 for a curve of all segments together
    x: float | None
    estimate: float | None
    lower: float | None
    upper: float | None
    group: str


class ResidualBin(TypedDict):
    """Means over the rows with about the same expected bookings. See `estimates.residuals`."""

    rows: float
    expected: float | None
    observed: float | None
    squares: float | None  # of the Pearson residuals


FITS = JsonFile("fits.json", dict[str, GroupFit])  # by group
CURVES = JsonFile("curves.json", list[CurvePoint])
RESIDUALS = JsonFile("residuals.json", list[ResidualBin])
VARIATION = ArrayFile("variation.npz")  # each group's `Variation`, after its position in `FITS` and a dot


@dataclass(frozen=True)
class Fitted:
    """A fitted demand model. The report's tables and the variation can be large, so they are read when asked for."""

    groups: Mapping[str, GroupFit]
    large_files: ModelFiles

    @classmethod
    def of(
        cls,
        groups: Mapping[str, GroupFit],
        variations: Mapping[str, Variation],
        curves: pd.DataFrame,
        residual_bins: pd.DataFrame,
    ) -> Self:
        """The model of a new fit. pandas' JSON rounds the tables to ten decimals, and writes null for NaN."""
        files = CURVES.write(json.loads(curves.to_json(orient="records")))
        files |= RESIDUALS.write(json.loads(residual_bins.to_json(orient="records")))
        arrays: Arrays = {}
        for position, group in enumerate(groups):
            arrays |= variations[group].to_arrays(f"{position}.")
        return cls(groups, files | VARIATION.write(arrays))

    @classmethod
    def load(cls, files: ModelFiles) -> Self:
        """The model of a stored run."""
        large_files = {file.name: files[file.name] for file in (CURVES, RESIDUALS, VARIATION) if file.is_in(files)}
        return cls(FITS.read(files), large_files)

    def files(self) -> ModelFiles:
        """The content of the run's `model` folder."""
        return FITS.write(dict(self.groups)) | self.large_files

    def variations(self) -> dict[str, Variation]:
        """Each group's sampling variation. A run of format 1 has none."""
        if not VARIATION.is_in(self.large_files):
            return {}
        arrays = VARIATION.read(self.large_files)
        return {group: Variation.from_arrays(arrays, f"{position}.") for position, group in enumerate(self.groups)}

    def curves(self) -> pd.DataFrame:
        """A row for each `CurvePoint`. There is none if the formulas have no smooth term."""
        return pd.DataFrame(CURVES.read(self.large_files))

    def residual_bins(self) -> pd.DataFrame:
        """A row for each `ResidualBin`."""
        return pd.DataFrame(RESIDUALS.read(self.large_files))


IntervalMethod = Literal["bootstrap", "clustered"]


class CandidateSummary(TypedDict):
    """A row of the table from which BIC chooses."""

    converged: bool
    segments: int
    log_likelihood: float
    degrees_of_freedom: float  # effective
    bic: float


class InflationSummary(TypedDict):
    """What the choice of segments allowed for. See `estimation.choice`."""

    dispersion: float
    design_effect: float


class SplineSummary(TypedDict):
    """The smoothing of one spline."""

    part: str  # "baseline" or "mix"
    term: str
    k: int  # basis functions
    degrees_of_freedom: float  # effective; in the mix, those of one segment
    penalty: float  # the weight ρ


class FirstStageSummary(TypedDict):
    """The strength of the instrument."""

    f: float  # clustered
    partial_r_squared: float


class GroupSummary(CandidateSummary):
    """The summary of one group's chosen fit."""

    dispersion: float  # Pearson's
    rows: int
    clusters: int
    intervals: IntervalMethod
    replicates: int
    failed_replicates: int
    splines: list[SplineSummary]
    candidates: list[CandidateSummary]
    first_stage: NotRequired[FirstStageSummary]  # with an instrument, as is the next
    uncorrected: NotRequired[CandidateSummary]
    pricing: NotRequired[dict[str, float]]  # see `fit.best_prices`
    overdispersion: NotRequired[float]  # κ, with the negative binomial family
    absorbed: NotRequired[dict[str, int]]  # the number of levels of each term of `spec.absorb`
    inflation: NotRequired[InflationSummary]  # where it is above 1
    lacks_zeros: NotRequired[bool]  # present only if true


class DependenceSummary(TypedDict, total=False):
    """The chains of the copula. It is empty if no two flights share a day, and otherwise has every key."""

    converged: bool
    max_r_hat: float | None
    min_ess: float | None
    chains: int
    sweeps: int
    slots: list[str]
    strata: list[str]  # of one group


class DemandSummary(FitSummary):
    """The summary's `fit`. With `spec.by` it has totals and `groups`; without, all keys of its one `GroupSummary`."""

    segments: int  # the most of any group
    log_likelihood: float
    degrees_of_freedom: float
    bic: float
    dispersion: float
    rows: int
    replicates: int
    failed_replicates: int
    groups: NotRequired[dict[str, GroupSummary]]
    dependence: NotRequired[DependenceSummary]

    clusters: NotRequired[int]
    intervals: NotRequired[IntervalMethod]
    splines: NotRequired[list[SplineSummary]]
    candidates: NotRequired[list[CandidateSummary]]
    first_stage: NotRequired[FirstStageSummary]
    uncorrected: NotRequired[CandidateSummary]
    pricing: NotRequired[dict[str, float]]
    overdispersion: NotRequired[float]
    absorbed: NotRequired[dict[str, int]]
    inflation: NotRequired[InflationSummary]
    lacks_zeros: NotRequired[bool]


def group_summaries(summary: DemandSummary) -> dict[str, GroupSummary]:
    """The summary of each group, with or without `spec.by`."""
    if "groups" in summary:
        return summary["groups"]
    return {"": cast(GroupSummary, summary)}
