"""The keys that every job file has."""

import re
from datetime import timedelta
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


def _duration(text: Any) -> timedelta:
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


Duration = Annotated[
    timedelta, BeforeValidator(_duration, json_schema_input_type=str), PlainSerializer(_duration_text, return_type=str)
]
Names = Annotated[
    list[str],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value, json_schema_input_type=str | list[str]),
]


class Section(BaseModel):
    """A table of the job file. The docstring under each key is its description in the manual."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)


class Source(Section):
    """Where one input table is, and how to understand it."""

    path: Names = []
    """A file, folder or glob, or a list of them, relative to the job file."""
    format: Literal["events", "results"] = "events"
    """`results`: each row is a shown product, with `clicked` and `purchased` flags."""
    columns: dict[str, str] = {}
    """Our name for a column, and the file's."""
    events: dict[str, Names] = {}
    """Our name for an event, and the site's own names for it."""


class Fit(Section):
    """How long the sampler runs and how the data are split."""

    chains: int = Field(4, ge=1, le=64)
    """Independent chains."""
    warmup: int | None = Field(None, ge=0)
    """Sweeps thrown away at the start of each chain. Left out, the model chooses."""
    draws: int | None = Field(None, ge=1)
    """Draws kept from each chain. Left out, the chains run until they converge or reach the model's limit."""
    max_shards: int = Field(64, ge=1)
    """The most pieces that the data are split into, and so the most cores that one fit can use."""
    checkpoint_every: Duration = timedelta(seconds=30)
    """The least time between two checkpoints."""


class Holdout(Section):
    """Data kept out of the fit."""

    fraction: float = Field(0.0, ge=0, lt=1)
    """The share held out; 0 for none."""


class Job(Section):
    """What to fit, on which data."""

    model: str
    """The model's name."""
    seed: int = Field(0, ge=0)
    """The same seed and data give the same result on any number of workers."""
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    """The zone of times that name none."""
    input: dict[str, Source] = {}
    fit: Fit = Fit()
    holdout: Holdout = Holdout()
