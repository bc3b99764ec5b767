"""The keys that every job file has."""

import codecs
import re
from datetime import date, timedelta
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, model_validator

from sojourn.schemas.credentials import without_credentials

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


def later_key() -> Any:
    """The field for a key that a later release has added.

    Left out, the key is not stored, so that an older job keeps its caches and checkpoints.
    """
    return Field(default=None, exclude_if=lambda value: value is None)


def parse_duration(text: object) -> timedelta:
    """A length of time from text such as "30m" or "7d". Anything else is a `ValueError`."""
    if isinstance(text, timedelta):
        return text
    match = re.fullmatch(r"\s*(\d{1,9}(?:\.\d+)?)\s*([smhdw])\s*", text) if isinstance(text, str) else None
    if not match:
        raise ValueError('write a length of time with its unit, such as "45s", "30m", "12h" or "7d"')
    return timedelta(seconds=min(float(match[1]) * _SECONDS[match[2]], 1e11))


def _duration_text(duration: timedelta) -> str:
    seconds = duration.total_seconds()
    unit = next((unit for unit in "dhm" if seconds and seconds % _SECONDS[unit] == 0), "s")
    return f"{seconds / _SECONDS[unit]:f}".rstrip("0").rstrip(".") + unit


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError('write an IANA time zone, such as "UTC" or "Europe/Paris"') from None
    return name


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError('write the name of a text encoding, such as "utf-8", "cp1252" or "shift_jis"') from None
    return codecs.lookup(name).name


def _delimiter(text: str) -> str:
    character = "\t" if text in ("tab", "\\t") else text
    if len(character) != 1 or not character.isascii() or character in '"\r\n\0':
        raise ValueError('write one character, such as ";", or "tab"')
    return character


def _day(value: object) -> object:
    try:
        return date.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise ValueError('write a date, such as "2026-03-31"') from None


def _headers(value: object) -> object:
    if isinstance(value, str) or (isinstance(value, list) and value and all(isinstance(one, str) for one in value)):
        return value
    raise ValueError("write the name of a column in quotes, or a list of such names")


def _texts(value: object) -> list[object]:
    """One id or a list of them as a list, with whole numbers as text."""
    values = value if isinstance(value, list) else [value]
    return [str(one) if type(one) is int else one for one in values]


def _public(paths: list[str]) -> list[str]:
    return [without_credentials(path) for path in paths]


Duration = Annotated[
    timedelta,
    BeforeValidator(parse_duration, json_schema_input_type=str),
    PlainSerializer(_duration_text, return_type=str),
]
Names = Annotated[
    list[str],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value, json_schema_input_type=str | list[str]),
]
Headers = Annotated[str | list[str], BeforeValidator(_headers)]
Texts = Annotated[list[str], BeforeValidator(_texts, json_schema_input_type=str | list[str])]


class Section(BaseModel):
    """A table of the job file. The docstring under each key is its description in the manual."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)


class Source(Section):
    """Where one input table is, and how to understand it."""

    path: Annotated[Names, PlainSerializer(_public, when_used="json")] = Field(default=[], repr=False)
    """A file, folder, glob or fsspec URL, or a list of them, relative to the job file."""
    table: str | None = None
    """The name of a Spark table, in place of `path`."""
    storage_options: dict[str, Any] = Field(default={}, exclude=True, repr=False)
    """Options for fsspec, such as keys. They are never stored or shown."""
    format: Literal["events", "results", "ga4", "snowplow", "access_log"] = "events"
    """`results`: each row is a shown product, with `clicked` and `purchased` flags. The others are logs as exported."""
    columns: dict[str, Headers] = {}
    """Our name for a column, and the file's. With a list of the file's, each row takes the first that has a value."""
    header: Annotated[list[str], Field(min_length=1)] | None = later_key()
    """The names of the columns, for files that have no header."""
    constants: dict[str, str] | None = later_key()
    """Our name for a column that the files lack, and its value in every row."""
    list_separator: str | None = later_key()
    """What parts the values of a list in one cell, as in `a|b|c`; `""` for none. Left out, it is detected."""
    events: dict[str, Names] = {}
    """Our name for an event, and the site's own names for it."""
    login: str | None = None
    """The file's column with the id of a logged-in user, which joins the visits of one person; `""` for none."""
    placeholders: Texts | None = later_key()
    """More ids that stand for nobody, beside the usual ones. `""` stands for an empty cell."""
    real_ids: Texts | None = later_key()
    """Ids that are those of real people, though they look like placeholders."""
    until: Annotated[date, BeforeValidator(_day)] | None = later_key()
    """The last day of a log; later rows are set aside. Left out, a few rows far from all others in time are."""
    max_unreadable: float = Field(default=0.01, ge=0, le=1)
    """The run stops when more than this share of the rows cannot be used."""
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """The text encoding, such as `cp1251`. Left out, it is detected."""
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    """The character between fields. Left out, it is detected."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Left out, the values must settle it."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """How to read a date such as 03/04/26. Left out, the values must settle it."""
    time_unit: Literal["s", "ms", "us", "ns", "excel"] | None = None
    """The unit of times given as numbers. Left out, it is the one that gives a year from 1990 to 2099."""
    sheet: str | None = None
    """The sheet of a workbook. Left out, it is the one that has the columns."""

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.path and self.table:
            raise ValueError("give `path` or `table`, not both")
        return self


class Fit(Section):
    """How long the sampler runs and how the data are split."""

    chains: int = Field(default=4, ge=1, le=64)
    """Independent chains."""
    warmup: int | None = Field(default=None, ge=0)
    """Sweeps thrown away at the start of each chain. Left out, the model chooses."""
    draws: int | None = Field(default=None, ge=1)
    """Draws kept from each chain. Left out, the chains run until they converge or reach the model's limit."""
    max_shards: int = Field(default=64, ge=1)
    """The most pieces that the data are split into, and so the most cores that one fit can use."""
    checkpoint_every: Duration = timedelta(seconds=30)
    """The least time between two checkpoints."""


class Holdout(Section):
    """Data kept out of the fit."""

    fraction: float = Field(default=0.0, ge=0, lt=1)
    """The share held out; 0 for none."""
    refit: bool | None = None
    """After scoring the holdout, go on to fit all the data. Left out, only a nightly run does."""


class Bootstrap(Section):
    """Intervals from refitting resampled data."""

    replicates: int = Field(default=0, ge=0, le=100_000)
    """How many times to refit; 0 for none."""


class Nightly(Section):
    """What `sojourn nightly` fits, and what its gate lets through."""

    window: Duration | None = None
    """Fit only the rows within this time of the newest. Left out, all."""
    min_volume: float = Field(default=0.25, ge=0, le=1)
    """New data must have this share of a quiet day's rows, and of each kind of event's usual part in them."""
    max_more_bots: float = Field(default=0.25, ge=0, le=1)
    """How far the bots' share of a new file may be above that of the old ones."""
    max_worsening: float = Field(default=0.02, ge=0)
    """The share by which the loss on unseen data may exceed that of the run in use."""
    max_age: Duration | None = later_key()
    """A night fails if the log's newest event, or the last change to plain tables, is older than this."""


class Job(Section):
    """What to fit, on which data."""

    model: str
    """The model's name."""
    seed: int = Field(default=0, ge=0)
    """The same seed and data give the same result on any number of workers."""
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    """The zone of times that name none."""
    input: dict[str, Source] = {}
    fit: Fit = Fit()
    holdout: Holdout = Holdout()
    nightly: Nightly = Nightly()
