"""The plan for reading one table: what the job says about its files, and what the model wants of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from sojourn.ingest.values.text import fold, loose
from sojourn.ingest.vocabularies import VOCABULARIES, Vocabulary
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.events import EVENTS, LOGIN
from sojourn.schemas.job import Source
from sojourn.schemas.run import Conventions
from sojourn.schemas.tables import Column, Table

USER_AGENT = "user_agent"
# Columns that no model asks for, but that say how the others are to be understood.
AUXILIARY = (USER_AGENT, "order", "event_id", "transaction_id", "clicked_product", "currency", "price_in_usd")
_SEGMENT_PRODUCTS = "properties.products."


@dataclass(frozen=True)
class Plan:
    """How to read one input table. `name` is its key under `input`; `table` has the columns that the model wants."""

    name: str
    source: Source
    table: Table
    timezone: str
    bots: bool = False  # set aside crawlers by their user agent
    joined_to: str | None = None  # for a product or customer table, the log that it adds columns to
    fitted: Conventions | None = None  # for data to predict, how the fitted data were read

    @cached_property
    def vocabulary(self) -> Vocabulary:
        """What the source's log format calls our columns and events. It is empty for a site's own format."""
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
        if (stated := self.source.columns.get(name)) is None:
            return self.vocabulary.columns.get(name, (name,))
        if stated == "" and name in self.table.columns and self.table.columns[name].optional:
            return ()
        headers = [stated] if isinstance(stated, str) else stated
        # Segment puts the fields of a single product beside the place of the list.
        single = [one.replace(".products.", ".", 1) for one in headers if one.startswith(_SEGMENT_PRODUCTS)]
        return tuple(dict.fromkeys([*headers, *single]))

    def auxiliary_headers(self, name: str) -> tuple[str, ...]:
        """What the file may call one of the `AUXILIARY` columns.

        There are no headers if the job switches the column off, or if its name may well mean something else.
        """
        if name in self.source.columns:
            return tuple(filter(None, self.headers(name)))
        if name == "event_id" and self.source.format != "snowplow":  # often the kind of event, or a concert
            return ()
        return () if name == "order" and name in self.table.columns else self.headers(name)

    @cached_property
    def wanted(self) -> frozenset[str]:
        """Every header that would be read, in its loose spelling."""
        headers = [header for name in self.columns for header in self.headers(name)]
        headers += [header for name in AUXILIARY for header in self.auxiliary_headers(name)]
        return frozenset(map(loose, [*headers, *self.vocabulary.also_read]))

    def wants(self, header: str) -> bool:
        """Whether a column of the file would be read. A plan with no columns, as for a preview, wants all."""
        return loose(header) in self.wanted or not self.columns

    @cached_property
    def reads_nested(self) -> bool:
        """Whether any wanted header names a nested field, such as `properties.price`."""
        return any("." in header for header in self.wanted) or not self.columns

    def wants_within(self, header: str) -> bool:
        """Whether a field nested in this column would be read."""
        prefix = loose(header) + "."
        return any(one.startswith(prefix) for one in self.wanted) or not self.columns

    @cached_property
    def event_names(self) -> dict[str, str]:
        """Our name for each of the site's folded event names. The job's names for an event replace the format's."""
        stated = {fold(theirs): ours for ours, names in self.source.events.items() for theirs in names}
        if self.vocabulary.events:
            usual = {theirs: ours for theirs, ours in self.vocabulary.events.items() if ours not in self.source.events}
        else:
            usual = {name: name for name in EVENTS}
        return usual | stated

    def is_filled(self, name: str) -> bool:
        """Whether a row needs a value in this column to be used."""
        return self.columns[name].filled or name in self.table.keys

    def missing_column_error(self, name: str, where: str, headers: Iterable[str]) -> InputError:
        """The error for our column `name`, which the input `where` lacks. `headers` are those that it has."""
        header = self.headers(name)[0]
        column = self.columns.get(name, Column("text"))
        headers = list(headers)
        key = f"input.{self.name}.columns.{name}"
        asker = key if name in self.source.columns else column.asked_by
        remedy = "" if asker else f" If it has another name there, give that as {key}."
        if headers[:1] == [unnamed(0)]:
            remedy = f" The file seems to have no header. Name its columns in input.{self.name}.header."
        elif name == "event" and not asker:
            remedy += f" If all rows are of one kind, give that as input.{self.name}.constants.event."
        elif name in self.source.columns:
            remedy = " If files differ in its name, give a list of the names."
        asked = f"{asker} uses" if asker else "The model needs"
        return InputError(f'{asked} "{header}", which {where} does not have. {suggest(header, headers)}{remedy}')


def unnamed(position: int) -> str:
    """The name of a column in a file that has no header."""
    return f"column_{position + 1}"
