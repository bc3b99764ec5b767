"""The statistics of reading one file, and the names under which its columns are landed."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from sojourn.ingest.formats.chunks import ANONYMOUS, BOT, CONSENT_DENIED, EMPTY_LIST, Fault
from sojourn.ingest.id_counts import IdCounts
from sojourn.ingest.time_outliers import AFTER_UNTIL, STRAY_TIME
from sojourn.ingest.values.ambiguity import Example, FormatEvidence
from sojourn.schemas.tables import RESERVED, Kind

DUPLICATE = "duplicate"
# Any log has such rows, so they do not count against `max_unreadable`.
EXPECTED_REASONS = (BOT, ANONYMOUS, CONSENT_DENIED, EMPTY_LIST, DUPLICATE, STRAY_TIME, AFTER_UNTIL)


@dataclass
class TypeCounts:
    """How many values of an `auto` column are numbers, words or codes. These decide its kind."""

    numbers: int = 0
    words: int = 0
    codes: int = 0  # with a leading zero, as in 007
    first_word: Example | None = None


@dataclass
class ReadStats:
    """What reading one file found, beside its rows. It is cached as JSON, so the fields' names are a stored format."""

    form: str = ""  # how the file was understood, such as "JSON Lines"
    rows_read: int = 0
    set_aside: Counter[str] = field(default_factory=Counter)  # rows, by reason
    first_faults: dict[str, Fault] = field(default_factory=dict)  # by reason
    headers: list[str] = field(default_factory=list)
    found: dict[str, str] = field(default_factory=dict)  # our name -> the file's
    first_values: dict[str, Example] = field(default_factory=dict)  # as the file has them
    questions: dict[str, FormatEvidence] = field(default_factory=dict)  # on each column's decimal mark or date order
    tallies: dict[str, TypeCounts] = field(default_factory=dict)  # of each `auto` column
    events: Counter[str] = field(default_factory=Counter)  # by the site's name, the rows that are read as its event
    notes: dict[str, str] = field(default_factory=dict)  # the parser's warnings, by topic
    busiest: int = 0  # an upper bound on the rows of any one customer or login
    logins: int = 0  # rows that have one
    ordered: int = 0  # rows that have an order
    identified: int = 0  # rows that have an identity
    people: dict[str, IdCounts] = field(default_factory=dict)  # of "customer" and "login"
    days: dict[str, Counter[int]] = field(default_factory=dict)  # for each column of times, its rows by day
    currencies: dict[str, Counter[str]] = field(default_factory=dict)  # for each column of money, its rows in each
    convertible: bool = False  # prices in dollars stand beside the local ones
    whole: bool = True  # false for a sample that left rows unread

    @property
    def rows(self) -> int:
        """The number of usable rows."""
        return self.rows_read - self.set_aside.total()

    @property
    def unreadable(self) -> Counter[str]:
        """The rows set aside for a fault of the file, by reason."""
        return Counter(
            {reason: count for reason, count in self.set_aside.items() if count and reason not in EXPECTED_REASONS}
        )


def number_column(name: str) -> str:
    """The name of the landed column that holds an `auto` column as numbers.

    Such a column lands twice, as text and as numbers, since other files may decide its kind.
    """
    return f"{RESERVED}number_{name}"


def stored_names(kinds: Mapping[str, Kind], landed: list[str]) -> dict[str, str]:
    """For each column of `kinds`, the landed column that holds it in that kind."""
    names = {}
    for name, kind in kinds.items():
        is_auto_number = kind == "number" and number_column(name) in landed
        names[name] = number_column(name) if is_auto_number else name
    return names


def select_kinds(rows: pa.Table, kinds: Mapping[str, Kind], *extra: str) -> pa.Table:
    """Landed rows with just the columns of `kinds`, and those of `extra` that they have."""
    names = stored_names(kinds, rows.column_names) | {name: name for name in extra if name in rows.column_names}
    return rows.select(list(names.values())).rename_columns(list(names))
