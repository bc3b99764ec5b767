"""Read one CSV or Parquet file as typed batches."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
from upath import UPath

from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.events import EVENTS
from sojourn.schemas.job import Source
from sojourn.schemas.tables import ARROW_TYPES, LINE, Kind, Table


@dataclass(frozen=True)
class Plan:
    """All that decides how a file is read."""

    name: str
    source: Source
    table: Table
    timezone: str


def read(plan: Plan, path: UPath) -> Iterator[pa.Table]:
    """The file's rows under our column names. Columns that the model does not use stay text."""
    line = 2
    for batch in _batches(path):
        ours = {theirs: name for name, theirs in plan.source.columns.items()}
        columns = {name: batch[name].cast(pa.string()) for name in batch.schema.names if name not in ours}
        for name, column in plan.table.columns.items():
            theirs = plan.source.columns.get(name, name)
            if theirs in batch.schema.names:
                try:
                    columns[name] = _typed(batch[theirs], column.kind, plan)
                except pa.ArrowInvalid as error:
                    raise InputError(f'{path}: column "{theirs}": {error}.') from None
            elif not column.optional:
                asked = f"{column.asked_by} uses" if column.asked_by else "the model needs"
                raise InputError(
                    f'{asked} "{theirs}", which {path} does not have. {suggest(theirs, batch.schema.names)}'
                )
        yield pa.table(columns | {LINE: np.arange(line, line + len(batch))})
        line += len(batch)


def _batches(path: UPath) -> Iterator[pa.RecordBatch]:
    if path.suffix == ".parquet":
        with path.open("rb") as file:
            yield from pq.ParquetFile(file).iter_batches()
        return
    parse = pyarrow.csv.ParseOptions(newlines_in_values=True)
    try:
        with path.open("rb", compression="infer") as file:
            names = pyarrow.csv.open_csv(pa.py_buffer(file.readline())).schema.names
        text = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), strings_can_be_null=True, null_values=[""]
        )
        with path.open("rb", compression="infer") as file:
            yield from pyarrow.csv.open_csv(file, parse_options=parse, convert_options=text)
    except pa.ArrowInvalid as error:
        raise InputError(f"{path}: {error}.") from None


def _typed(values: pa.Array, kind: Kind, plan: Plan) -> pa.Array:
    if kind == "event":
        names = {theirs: ours for ours, listed in plan.source.events.items() for theirs in listed}
        names = {name: name for name in EVENTS} | names
        return pa.array(list(names.values())).take(pc.index_in(values, pa.array(list(names)))).fill_null("other")
    if kind == "auto":
        try:
            return values.cast(pa.float64())
        except pa.ArrowInvalid:
            return values.cast(pa.string())
    if kind == "time" and pa.types.is_string(values.type):
        try:
            return values.cast(ARROW_TYPES[kind])
        except pa.ArrowInvalid:
            values = pc.assume_timezone(values.cast(pa.timestamp("us")), plan.timezone)
    return values.cast(ARROW_TYPES[kind])
