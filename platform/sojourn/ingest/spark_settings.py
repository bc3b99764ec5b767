"""Read and write Parquet alike in any session, without changing the session's settings."""

from py4j.java_gateway import JavaObject
from py4j.protocol import Py4JError
from pyspark.sql import DataFrame, DataFrameReader, DataFrameWriter, SparkSession

from sojourn.schemas.errors import ClusterError

# What a writer takes from its session alone: it has no options for these.
WRITING = {
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.parquet.datetimeRebaseModeInWrite": "CORRECTED",
    "spark.sql.parquet.int96RebaseModeInWrite": "CORRECTED",
}
_LOSSY = ("TIMESTAMP_MILLIS", "LEGACY")  # these cut times short, or move old dates
_REFUSING = "EXCEPTION"  # the default of Spark 3.5, which fails on a time before 1900

_READING = {
    "__globPaths__": "false",  # escaping is no substitute, since Hadoop's globbing fails on a colon
    "ignoreCorruptFiles": "false",
    "ignoreMissingFiles": "false",
    "mergeSchema": "false",
    "datetimeRebaseMode": "CORRECTED",
    "int96RebaseMode": "CORRECTED",
}


def is_remote(spark: SparkSession) -> bool:
    """Whether this is a client of Spark Connect, which has no JVM."""
    return "_jsparkSession" not in vars(spark)


def master_of(spark: SparkSession) -> str:
    """The session's master, or "Spark Connect" if it tells none."""
    return spark.conf.get("spark.master", None) or "Spark Connect"


def reader(spark: SparkSession) -> DataFrameReader:
    """A reader that takes paths literally and skips no file, whatever the session's settings."""
    return spark.read.options(**_READING)


def writer(frame: DataFrame) -> DataFrameWriter:
    """A writer that replaces the whole folder and alters no time, whatever the session's settings."""
    settings = {name: str(frame.sparkSession.conf.get(name)).upper() for name in WRITING}
    if {*_LOSSY, _REFUSING} & set(settings.values()):
        if (moved := _in_copy_of_session(frame)) is not None:
            frame = moved
        elif lossy := [name for name, value in settings.items() if value in _LOSSY]:
            raise ClusterError(
                f"This Spark session would alter times as it writes them, since {lossy[0]} is {settings[lossy[0]]}. "
                f"Set that to {WRITING[lossy[0]]}."
            )
    return frame.write.mode("overwrite").options(compression="snappy", partitionOverwriteMode="static")


def _in_copy_of_session(frame: DataFrame) -> DataFrame | None:
    """The same rows under `WRITING` and the session's other settings, or None where its JVM is closed to us."""
    spark = frame.sparkSession
    if is_remote(spark):
        return None
    try:
        copy = spark._jsparkSession.cloneSession()
        for name, value in WRITING.items():
            copy.conf().set(name, value)
        rows: JavaObject = frame._jdf
        datasets = getattr(spark._jvm, rows.getClass().getName())  # the class moved in Spark 4
        return DataFrame(datasets.ofRows(copy, rows.logicalPlan()), spark)
    except Py4JError:
        return None
