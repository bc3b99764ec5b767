"""All that decides how the files of one table are read."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from sojourn.ingest.values.text import fold
from sojourn.ingest.vocabularies import VOCABULARIES, Vocabulary
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.events import EVENTS, LOGIN
from sojourn.schemas.job import Source
from sojourn.schemas.tables import Column, Table

USER_AGENT = "user_agent"


@dataclass(frozen=True)
class Plan:
    name: str
    source: Source
    table: Table
    timezone: str
    bots: bool = False  # set aside crawlers by their user agent
    joined_to: str | None = None  # for a product or customer table, the log that it adds columns to

    @property
    def vocabulary(self) -> Vocabulary:
        return VOCABULARIES.get(self.source.format, Vocabulary())

    @cached_property
    def columns(self) -> dict[str, Column]:
        """The model's columns, and the login if visits are stitched."""
        if not (self.table.events and self.headers(LOGIN)):
            return self.table.columns
        asked = Column("text", optional=not self.source.login, asked_by=f"input.{self.name}.login")
        return self.table.columns | {LOGIN: asked}

    def headers(self, name: str) -> tuple[str, ...]:
        """What the file may call one of our columns. Each row takes the first of them that has a value."""
        if name == LOGIN:
            login = self.vocabulary.login if self.source.login is None else self.source.login
            return (login,) if login else ()
        if name in self.source.columns:
            return (self.source.columns[name],)
        return self.vocabulary.columns.get(name, (name,))

    @cached_property
    def wanted(self) -> frozenset[str]:
        """Every header that would be read, folded."""
        return frozenset(fold(header) for name in [*self.columns, USER_AGENT] for header in self.headers(name))

    @cached_property
    def event_names(self) -> dict[str, str]:
        """The site's folded name for an event, and ours."""
        stated = {fold(theirs): ours for ours, names in self.source.events.items() for theirs in names}
        return (self.vocabulary.events or {name: name for name in EVENTS}) | stated

    def is_filled(self, name: str) -> bool:
        """Whether a row needs a value in this column to be used."""
        return self.columns[name].filled or name in self.table.keys

    def lacks(self, name: str, where: str, headers: Iterable[str]) -> InputError:
        """The error for a column that `where` should have."""
        header, column = self.headers(name)[0], self.columns.get(name, Column("text"))
        key = f"input.{self.name}.columns.{name}"
        asker = key if name in self.source.columns else column.asked_by
        remedy = "" if asker else f" If it has another name there, give that as {key}."
        asked = f"{asker} uses" if asker else "The model needs"
        return InputError(f'{asked} "{header}", which {where} does not have. {suggest(header, headers)}{remedy}')
