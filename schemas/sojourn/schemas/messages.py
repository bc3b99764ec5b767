"""The job file of the messages model."""

from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sojourn.schemas.job import Duration, Job, Section

Family = Literal["normal", "lognormal", "poisson", "com_poisson"]

MAX_SEGMENTS = 500
DEFAULT_PATH = [1, 2, 3, 4, 5, 6, 8, 10]
DEFAULT_RATES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
RESERVED = ("customer", "message", "time")


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Sizes = Annotated[
    list[Annotated[int, Field(ge=1, le=MAX_SEGMENTS)]],
    Field(min_length=1),
    BeforeValidator(_listed, json_schema_input_type=int | list[int]),
    AfterValidator(lambda sizes: sorted(set(sizes))),
]
Rates = Annotated[
    list[Annotated[float, Field(ge=0.01, lt=1)]],
    Field(min_length=1, max_length=50),
    BeforeValidator(_listed, json_schema_input_type=float | list[float]),
    AfterValidator(lambda rates: sorted(set(rates))),
]


class Decay(Section):
    """How fast customers forget: the share of an effect that is left after each `period`."""

    period: Annotated[Duration, Field(gt=timedelta(0))] = timedelta(days=1)
    """The unit of time. It is also the span within which randomised messages count as alternatives."""
    carry_over: Rates = DEFAULT_RATES
    """The rate for earlier sends, or the rates to choose from."""
    engagement: Rates = DEFAULT_RATES
    """The rate for earlier responses at the first stage, or the rates to choose from."""


class MessagesSpec(Section):
    """What the messages model explains, and with what."""

    stages: list[str] = Field(min_length=1, max_length=8)
    """One to eight flag columns of `sends`, in the order of the funnel. Each is possible only after the one before."""
    components: str = "1"
    """A formula of columns of `messages`. Each term has its own effect in each segment."""
    covariates: str = "1"
    """A formula of columns of any of the three tables, with the same effects in all segments."""
    segment_covariates: str = "1"
    """The same, with effects that differ between segments."""
    message_residuals: bool = True
    """Whether each message has an effect beyond that of its components."""
    carry_over: bool = True
    """Whether earlier sends affect the response."""
    engagement: Literal["offset", "fitted", False] = "offset"
    """How earlier responses at the first stage enter: with coefficient 1, with a fitted one, or (`false`) not."""
    earlier_purchase: bool = True
    """Whether having reached the last stage before affects the response."""
    decay: Decay = Decay()
    history: dict[str, Family] = {}
    """Columns of `customers` to segment on: `normal`, `lognormal`, `poisson` or `com_poisson`."""
    history_covariates: str = "1"
    """A formula of columns of `customers`, whose effects on the history are the same in all segments."""
    history_segment_covariates: str = "1"
    """The same, with effects that differ between segments."""
    segments: Sizes | None = None
    """A number, or the sizes to visit on the merge path. Left out, 1 to 6, 8 and 10, or 1 if there is no `history`."""
    starts: int = Field(default=5, ge=1, le=100)
    """How many seedings the largest segmentation is started from."""
    randomised: bool | None = None
    """Whether messages were assigned at random. Left out, tests of balance decide; `false` calls no effect causal."""

    @property
    def sizes(self) -> list[int]:
        """The numbers of segments to try, in increasing order."""
        return self.segments or (DEFAULT_PATH if self.history else [1])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.stages)) < len(self.stages):
            raise ValueError("`stages` names a column twice. List each stage once")
        taken = [name for name in self.stages if name in RESERVED]
        if "customer" in self.history:
            taken.append("customer")
        if taken:
            raise ValueError(f'"{taken[0]}" cannot name a stage or a history column. Rename it under `columns`')
        if self.sizes[-1] > 1 and not self.history:
            raise ValueError("segments need columns to segment on. List them under [spec.history], or set segments = 1")
        return self


class MessagesJob(Job):
    """A job for the messages model."""

    spec: MessagesSpec
