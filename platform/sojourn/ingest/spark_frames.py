"""Spark DataFrames and tables as input. Spark writes them as Parquet, so that the one reader's rules hold for them."""

from collections import Counter
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from upath import UPath

from sojourn.ingest.formats.parquet import read_parquet
from sojourn.ingest.names import escaped, with_own_names
from sojourn.ingest.sources import InputFile
from sojourn.ingest.spark_failures import explaining_failures
from sojourn.ingest.spark_paths import spark_paths
from sojourn.ingest.spark_settings import reader, writer
from sojourn.schemas.errors import ClusterError, InputError
from sojourn.store.files import digest, writing

# A row as text, the same in any session.
_AS_JSON = {"timestampFormat": "yyyy-MM-dd HH:mm:ss.SSSSSSXXX", "timeZone": "UTC", "ignoreNullFields": "true"}
_FILE = "_metadata"  # Spark's hidden column about a row's file


def spark_table(spark: SparkSession, table: str, name: str) -> DataFrame:
    """The Spark table `name`, which the job gives as its input `table`."""
    try:
        frame = spark.table(name)
        _ = frame.schema  # Spark Connect looks the table up only now
    except AnalysisException as error:
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise InputError(f'input.{table}.table: Spark cannot read "{name}": {reason}. Check the name.') from None
    return frame


def spark_files(name: str, frame: DataFrame, folder: UPath, log: IO[bytes] | None = None) -> list[InputFile]:
    """Have Spark write a DataFrame into `folder`, and return the parts as input files.

    A part's fingerprint stays the same while its rows do.
    """
    columns = frame.columns
    _require_distinct_names(name, columns)
    differ_by_case = len({column.lower() for column in columns}) < len(columns)  # most sessions refuse to write those
    with spark_paths(frame.sparkSession, folder, log) as paths, paths.to_write(folder) as target:
        with explaining_failures(log, computing=name):
            rows = frame.toDF(*map(escaped, columns)) if differ_by_case else frame
            writer(rows).option("maxRecordsPerFile", 2_000_000).parquet(target)
        contents = _sums_by_part(reader(frame.sparkSession).parquet(target))
    parts = sorted(path.name for path in folder.iterdir() if path.suffix == ".parquet") if folder.exists() else []
    if not parts or set(contents) - set(parts):
        raise ClusterError(f"What Spark wrote of {name} is not in {folder}. Use storage that all hosts reach.")
    if differ_by_case:
        for part in parts:
            _restore_names(folder / part)
    return [
        InputFile(
            name=f"{name}, part {number}",
            fingerprint=digest(frame.schema.json(), contents.get(part)),
            fs=folder.fs,
            path=(folder / part).path,
        )
        for number, part in enumerate(parts, 1)
    ]


def _require_distinct_names(name: str, columns: list[str]) -> None:
    for column, count in Counter(columns).items():
        if count > 1:
            raise InputError(f'{name} has {count} columns named "{column}". Drop or rename all but one.')


def _restore_names(part: UPath) -> None:
    with part.open("rb") as stream:
        chunks = [chunk.columns for chunk in read_parquet(stream, part.name, 1)]
    rows = pa.concat_tables(pa.table(dict(columns)) for columns in chunks)
    with writing(part) as file:
        pq.write_table(with_own_names(rows), file)


def _sums_by_part(written: DataFrame) -> dict[str, str]:
    """For each written file, the sum of its rows' hashes."""
    about = _FILE
    while about in map(str.lower, written.columns):  # Spark gives way to a column of the user's
        about = f"_{about}"
    row = sql.xxhash64(sql.to_json(sql.struct("*"), _AS_JSON))
    sums = written.select(sql.col(f"{about}.file_name").alias("part"), row.cast("decimal(38,0)").alias("row"))
    return {part: str(total) for part, total in sums.groupBy("part").sum("row").collect()}
