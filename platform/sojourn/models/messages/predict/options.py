"""The options of the questions."""

from collections.abc import Mapping

from pydantic import ConfigDict, field_validator

from sojourn.modelling.changes import WhatIfOptions
from sojourn.modelling.questions import Options


class NextSendOptions(Options):
    """The options of `predict` and `best`."""

    at: str | None = None
    """When the next message goes out, such as "2026-03-14 09:00". Left out, it is one period after the last fitted
    send, or after the customer's own last send if that is later."""

    @field_validator("at", mode="before")
    @classmethod
    def _as_text(cls, value: object) -> str | None:
        """Dates and timestamps of any library are read from their text."""
        return None if value is None else str(value)


class MessagesWhatIfOptions(WhatIfOptions, NextSendOptions):
    """The options of `what_if` and `what_if_totals`. Every other keyword names a column, and gives its new value."""

    model_config = ConfigDict(extra="allow")

    @field_validator("change", mode="before")
    @classmethod
    def _column_called_change(cls, value: object) -> object:
        """A lone value is that of a column which is itself called `change`."""
        return value if value is None or isinstance(value, Mapping) else {"change": value}

    @property
    def columns(self) -> set[str]:
        """The columns that get new values."""
        return {*(self.change or {}), *(self.model_extra or {})}
