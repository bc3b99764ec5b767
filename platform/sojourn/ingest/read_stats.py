"""What reading a file found, beside its rows."""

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
    """What the values of an `auto` column look like."""

    numbers: int = 0
    words: int = 0
    codes: int = 0  # with a leading zero, as in 007
    first_word: Example | None = None


@dataclass
class ReadStats:
    form: str = ""
    rows_read: int = 0
    set_aside: Counter[str] = field(default_factory=Counter)
    first_faults: dict[str, Fault] = field(default_factory=dict)  # by reason
    headers: list[str] = field(default_factory=list)
    found: dict[str, str] = field(default_factory=dict)  # our name -> the file's
    first_values: dict[str, Example] = field(default_factory=dict)  # as the file has them
    questions: dict[str, FormatEvidence] = field(default_factory=dict)  # by column
    tallies: dict[str, TypeCounts] = field(default_factory=dict)
    events: Counter[str] = field(default_factory=Counter)  # by the site's name
    notes: dict[str, str] = field(default_factory=dict)
    busiest: int = 0  # no customer or login has more rows in the file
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
        return self.rows_read - self.set_aside.total()

    @property
    def unreadable(self) -> Counter[str]:
        return Counter(
            {reason: count for reason, count in self.set_aside.items() if count and reason not in EXPECTED_REASONS}
        )


def number_column(name: str) -> str:
    """An `auto` column lands twice, as text and under this name as numbers, since other files may decide its kind."""
    return f"{RESERVED}number_{name}"


def stored_names(kinds: Mapping[str, Kind], landed: list[str]) -> dict[str, str]:
    """For each column, the landed one that has it in the given kind."""
    return {
        name: number_column(name) if kinds[name] == "number" and number_column(name) in landed else name
        for name in kinds
    }


def select_kinds(rows: pa.Table, kinds: Mapping[str, Kind], *extra: str) -> pa.Table:
    """Landed rows with just the columns of `kinds`, and those of `extra` that they have."""
    names = stored_names(kinds, rows.column_names) | {name: name for name in extra if name in rows.column_names}
    return rows.select(list(names.values())).rename_columns(list(names))
