"""Read pandas DataFrames by the rules of files. This module imports neither Spark nor Dask."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from upath import UPath

from sojourn.ingest.decisions import Decisions
from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.formats.detect import flatten
from sojourn.ingest.plan import Plan
from sojourn.ingest.read_stats import select_kinds
from sojourn.ingest.reader import Reader
from sojourn.ingest.sources import InputFile
from sojourn.ingest.tables import corrections, kinds_of
from sojourn.ingest.values.arrays import mask, plain
from sojourn.ingest.values.hashes import row_hashes
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import IDENTITY, LOGIN, ORDER, ROW_HASH
from sojourn.schemas.run import Conventions
from sojourn.schemas.tables import LINE, RESERVED, Kind
from sojourn.store.files import digest, writing

ROWS_PER_PART = 500_000
_GAPS = f"{RESERVED}gaps"


def typed_frame(plan: Plan, frame: pd.DataFrame) -> pd.DataFrame:
    """A small DataFrame as the model's columns, with each row's hash and its line, counted from 1.

    The rules are those of a file, but no row is taken for a bot's, and one that cannot be used is an error.
    """
    name = _name(plan.name)
    plan = replace(plan, bots=False) if plan.bots else plan
    rows, kinds = _read(plan, name, frame)
    if plan.table.events or plan.table.distinct:
        firsts = np.unique(rows[ROW_HASH].to_numpy(), return_index=True)[1]
        if len(firsts) < len(rows):
            rows = rows.take(np.sort(firsts))
    logins = rows[LOGIN].drop_null().unique() if LOGIN in rows.column_names else []
    if len(logins) == 1 and len(rows["customer"].unique()) == 1:  # one visitor, who logged in on the way
        rows = rows.drop_columns("customer").append_column("customer", pa.repeat(logins[0], len(rows)))
    added = [one for one in (ORDER, IDENTITY) if plan.table.events and rows[one].null_count < len(rows)]
    rows = select_kinds(rows, kinds, ROW_HASH, LINE, *added)
    if IDENTITY in added:
        rows = _first_copies(rows)
    typed: pd.DataFrame = rows.to_pandas(use_threads=False)
    return typed


def _read(plan: Plan, name: str, frame: pd.DataFrame) -> tuple[pa.Table, dict[str, Kind]]:
    """The frame's typed rows, and the kind of each column. As with a file, a wrong guess means a second reading."""
    lines = np.arange(1, len(frame) + 1)
    chunk = flatten(Chunk(_columns(frame), lines, "a DataFrame"), name, plan)
    decisions = Decisions(conventions=plan.fitted or Conventions())
    reader = Reader(plan, name, decisions)
    rows, faults = reader.read(chunk)
    file_stats = [(name, reader.stats)]
    kinds = kinds_of(plan, file_stats)
    for column, wanted in plan.table.columns.items():
        if not wanted.optional and column not in kinds:
            raise plan.missing_column_error(column, name, reader.stats.headers)
    if answers := corrections(plan, file_stats, kinds):
        rows, faults = Reader(plan, name, replace(decisions, answers=answers[0])).read(chunk)
    if faults:
        raise InputError(f"{name}, row {faults[0].line}: {faults[0].detail}. Mend the row or leave it out.")
    if not len(rows) and reader.stats.set_aside:
        reasons = " or ".join(reader.stats.set_aside)
        raise InputError(f"All rows of {name} are set aside as {reasons}. Give them a customer's id.")
    return rows, kinds


def _first_copies(rows: pa.Table) -> pa.Table:
    """Keep one of a customer's rows with the same identity, by the rule of `sessions._first_copies`."""
    gaps = np.sum([mask(plain(values).is_null()) for values in rows.columns], axis=0)
    keys = [(name, "ascending") for name in ("time", ORDER) if name in rows.column_names]
    order = pc.sort_indices(rows.append_column(_GAPS, [gaps]), [*keys, (_GAPS, "ascending"), (ROW_HASH, "ascending")])
    copies = rows.select(["customer", IDENTITY]).take(order).to_pandas(types_mapper=pd.ArrowDtype)
    kept = (~copies.duplicated() | copies[IDENTITY].isna()).to_numpy(bool)
    return rows.take(np.sort(order.to_numpy()[kept])).drop_columns(IDENTITY)


def frame_files(table: str, frame: pd.DataFrame, folder: UPath) -> list[InputFile]:
    """The DataFrame as Parquet files for the workers to read, named by their content."""
    files = []
    for start in range(0, max(len(frame), 1), ROWS_PER_PART):
        columns = _columns(frame.iloc[start : start + ROWS_PER_PART])
        rows = pa.table([values for _, values in columns], [name for name, _ in columns])
        hashes = row_hashes(len(rows), (), columns)
        weights = 2 * np.arange(len(rows), dtype=np.uint64) + 1  # so that the order of the rows counts
        content = digest(start, str(rows.schema), int(np.dot(hashes, weights)))
        path = folder / f"{content}.parquet"
        with writing(path) as file:
            pq.write_table(rows, file)
        name = _name(table) + (f" from row {start + 1}" if start else "")
        files.append(InputFile(name, content, path.fs, path.path, first_line=start + 1))
    return files


def _name(table: str) -> str:
    return f'inputs["{table}"]'


def _columns(frame: pd.DataFrame) -> list[tuple[str, pa.Array]]:
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    return [(str(name), _array(values)) for name, values in frame.items()]


def _array(values: pd.Series) -> pa.Array:
    if isinstance(stored := values.array, pd.arrays.ArrowExtensionArray):
        return plain(pa.array(stored))
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return pa.array(values.to_numpy())
    try:
        may_mix_zones = values.dtype == object and pd.api.types.infer_dtype(values) == "datetime"
        if not may_mix_zones:
            return plain(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError):
        pass  # values of several types
    return pa.array(values.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True)
