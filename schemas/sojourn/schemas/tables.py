"""What a model asks of an input table."""

from dataclasses import dataclass
from typing import Literal

import pyarrow as pa

# `auto` is a number if the whole column reads as numbers, and text otherwise.
Kind = Literal["text", "number", "time", "flag", "event", "auto"]

ARROW_TYPES: dict[Kind, pa.DataType] = {
    "text": pa.string(),
    "number": pa.float64(),
    "time": pa.timestamp("us", "UTC"),
    "flag": pa.bool_(),
    "event": pa.string(),
}

LINE = "_line"  # in a landed file, where the row stood in its input file


@dataclass(frozen=True)
class Column:
    """One column that a model reads."""

    kind: Kind
    optional: bool = False  # the table may lack it
    filled: bool = False  # a row with no value in it cannot be used
    filled_for: tuple[str, ...] = ()  # the same, for rows of these events only
    asked_by: str = ""  # the job key that names it, for messages


@dataclass(frozen=True)
class Table:
    """One table that a model reads."""

    columns: dict[str, Column]
    events: bool = False  # a log, which Spark cuts into sessions and journeys
    catalogue: tuple[str, ...] = ()  # product attributes whose history the model wants beside the log
