"""What a model asks of an input table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import pyarrow as pa

if TYPE_CHECKING:
    import pandas as pd

# `auto` is a number if the whole column reads as numbers, and text otherwise.
Kind = Literal["text", "number", "time", "flag", "event", "auto"]
Kinds = dict[str, dict[str, Kind]]  # table -> column that the input has -> its kind, never `auto`

ARROW_TYPES: dict[Kind, pa.DataType] = {
    "text": pa.string(),
    "number": pa.float64(),
    "time": pa.timestamp("us", "UTC"),
    "flag": pa.bool_(),
    "event": pa.string(),
}

RESERVED = "_sojourn_"  # begins the name of every column that Sojourn adds to the user's

# Where a row came from. Rows of plain tables keep both in their shards; events lose them in Spark.
FILE = f"{RESERVED}file"
LINE = f"{RESERVED}line"
PLACE_LABELS = {FILE: "_file", LINE: "_line"}  # what results call the two
NEW = f"{RESERVED}new"  # in a nightly comparison, whether the run in use has not seen the row


@dataclass(frozen=True)
class Column:
    """One column that a model reads."""

    kind: Kind
    optional: bool = False  # the table may lack it
    filled: bool = False  # a row with no value in it cannot be used
    filled_for: tuple[str, ...] = ()  # the same, for rows of these events only
    asked_by: str = ""  # the job key that names it, for messages
    outcome: bool = False  # an optional column that new data may lack even though the job maps it


@dataclass(frozen=True)
class Table:
    """One table that a model reads.

    A plain table reaches a shard sorted by `split_by`, then `unique`, then its other columns. With no `split_by`,
    every shard gets all of it. Rows with equal values of `split_by` share a shard, whichever table they are in.
    """

    columns: dict[str, Column]
    events: bool = False  # a log, which Spark cuts into sessions and journeys
    catalogue: tuple[str, ...] = ()  # product attributes whose history the model wants beside the log
    optional: bool = False  # the job may leave it out, and the shards then lack it
    split_by: str | None = None
    unique: tuple[str, ...] = ()  # two rows that agree in these columns are an error
    distinct: bool = False  # rows equal in every column count once, as they always do in a log
    rows_per_shard: int = 300_000  # fewer suits a model that does much work for each row

    def __post_init__(self) -> None:
        if unknown := set(self.keys) - set(self.columns):
            raise ValueError(f"the keys {sorted(unknown)} are not among the table's columns")
        if self.split_by and self.unique and self.split_by not in self.unique:
            raise ValueError("`unique` must include `split_by`, or a repeat could fall in another shard")

    @property
    def keys(self) -> list[str]:
        """The columns that place or identify a row. A row with no value in one cannot be used."""
        keys = [self.split_by, *self.unique] if self.split_by else self.unique
        return list(dict.fromkeys(keys))

    def with_kinds(self, kinds: Mapping[str, Kind]) -> "Table":
        """The same table, with each `auto` column fixed to the kind that it had in other data."""
        fixed = {
            name: replace(column, kind=kinds[name])
            for name, column in self.columns.items()
            if column.kind == "auto" and name in kinds
        }
        return replace(self, columns=self.columns | fixed)


def place(frame: "pd.DataFrame", position: int) -> str:
    """Where the row at this position stood in the input, as in `sends.csv, line 12`."""
    return f"{frame[FILE].iloc[position]}, line {frame[LINE].iloc[position]}"
