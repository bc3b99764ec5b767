"""The job file of the demand model."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sojourn.schemas.job import Bootstrap, Job, Names, Section, later_key

MAX_SEGMENTS = 7

Segments = Annotated[
    list[Annotated[int, Field(ge=1, le=MAX_SEGMENTS)]],
    Field(min_length=1),
    BeforeValidator(
        lambda value: value if isinstance(value, list) else [value], json_schema_input_type=int | list[int]
    ),
    AfterValidator(lambda values: sorted(set(values))),
]
FamilyName = Literal["poisson", "negative_binomial"]
Absorb = Annotated[
    list[str | Annotated[list[str], Field(min_length=1)]],
    BeforeValidator(
        lambda value: [value] if isinstance(value, str) else value, json_schema_input_type=str | list[str | list[str]]
    ),
]


class DemandSpec(Section):
    """What explains bookings, apart from the price."""

    baseline: str = "1"
    """A formula for the log of the booking rate, such as `C(booking_day) + s(days_to_departure)`."""
    absorb: Absorb | None = later_key()
    """Columns whose fixed effects join the baseline without being reported. An inner list is an interaction."""
    family: FamilyName | None = later_key()
    """The distribution of the counts. Left out, it is Poisson; the negative binomial lets them vary more."""
    mix: str = "1"
    """A formula for the log odds of each segment."""
    segments: Segments = [1]
    """How many segments, from 1 to 7, or several numbers for BIC to choose from."""
    starts: int = Field(default=4, ge=1, le=100)
    """Starting points tried for each number of segments above 1."""
    instrument: str | None = None
    """A formula of what moves the price but not demand, such as `log(bid_price)`. Left out, price is exogenous."""
    exposure: str | None = None
    """The column with the length of each row's selling period, to which its bookings are proportional."""
    by: Names = []
    """Columns whose every combination gets a fit of its own."""
    cluster: str = "flight"
    """The column whose values are independent of each other; the bootstrap and the standard errors rest on it."""
    cost: Annotated[float, Field(ge=0)] | str = 0.0
    """The cost of one more booking, as a number or a column, for the best price. With 0, that maximises revenue."""


class Dependence(Section):
    """Correlation between bookings made on one day for flights that leave on one day."""

    departure: str
    """The column with the date of departure."""
    slot: str
    """The column with the hour of departure, or another grouping of a day's flights."""
    days: str = "days_to_departure"
    """The column with the days from booking to departure."""
    bands: Annotated[list[float], AfterValidator(lambda values: sorted(set(values)))] = []
    """Where to cut `days` into bands with correlations of their own. A band includes its upper end."""
    kind: str | None = None
    """The column with the kind of booking day, such as weekday or weekend; each has correlations of its own."""


class DemandJob(Job):
    """A job for the demand model."""

    spec: DemandSpec = DemandSpec()
    bootstrap: Bootstrap = Bootstrap()
    dependence: Dependence | None = None

    @model_validator(mode="after")
    def _clusters_fit_in_days(self) -> Self:
        if self.dependence and self.spec.cluster not in ("flight", self.dependence.departure):
            raise ValueError(f'with [dependence], spec.cluster must be "flight" or "{self.dependence.departure}"')
        return self
