"""The options of the questions. The docstring under each field is its help."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field, field_validator

from sojourn.modelling.changes import WhatIfOptions
from sojourn.modelling.questions import Options


class ForecastOptions(Options):
    """The options of every question."""

    steps: int | None = Field(default=None, ge=0)
    """Use only what was known after this many steps, a whole number from 0. By default, all events are used."""


class JourneyWhatIfOptions(ForecastOptions, WhatIfOptions):
    """The options of `what_if`."""

    scale: Mapping[str, Annotated[float, Field(gt=0)]] | None = None
    """A positive factor for each numeric attribute to be multiplied, as in {"price": 0.9}."""
    product: str | None = None
    """The one product whose attributes change. By default, those of all the products seen do."""

    @field_validator("product", mode="before")
    @classmethod
    def _as_text(cls, product: object) -> str | None:
        """Products are read as text, though many are named by numbers."""
        return None if product is None else str(product)
