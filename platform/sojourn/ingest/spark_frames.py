"""Spark DataFrames and tables as input. Spark writes them as Parquet, so that the one reader's rules hold for them."""

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from upath import UPath

from sojourn.ingest.sources import InputFile
from sojourn.schemas.errors import InputError
from sojourn.store.files import digest


def spark_table(spark: SparkSession, table: str, name: str) -> DataFrame:
    try:
        frame = spark.table(name)
        _ = frame.schema  # Spark Connect looks the table up only now
    except PySparkException as error:
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise InputError(f'input.{table}.table: Spark cannot read "{name}": {reason}. Check the name.') from None
    return frame


def spark_files(name: str, frame: DataFrame, folder: UPath) -> list[InputFile]:
    """The parts that Spark wrote. Their fingerprints stay the same while the rows in them do."""
    try:
        frame.write.mode("overwrite").option("maxRecordsPerFile", 2_000_000).parquet(str(folder))
    except PySparkException as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(f"Spark cannot write {name} as Parquet: {reason}.") from None
    written = frame.sparkSession.read.parquet(str(folder))
    row = sql.xxhash64(sql.to_json(sql.struct("*"), {"timestampFormat": "yyyy-MM-dd HH:mm:ss.SSSSSSXXX"}))
    sums = written.select(sql.col("_metadata.file_name").alias("part"), row.cast("decimal(38,0)").alias("row"))
    contents = {part: str(total) for part, total in sums.groupBy("part").sum("row").collect()}
    parts = sorted(path.name for path in folder.glob("*.parquet"))
    return [
        InputFile(
            f"{name}, part {number}", digest(frame.schema.json(), contents.get(part)), folder.fs, (folder / part).path
        )
        for number, part in enumerate(parts, 1)
    ]
