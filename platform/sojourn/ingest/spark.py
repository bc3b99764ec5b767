"""Start Spark, quietly and on loopback, or join an existing cluster."""

import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import psutil
from pyspark import SparkContext
from pyspark.sql import SparkSession

from sojourn.ingest.java import java_environment
from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import ClusterError

SMALL_ROWS = 3_000_000  # below this, the JVM's optimising compiler costs more than it gives


@contextmanager
def spark_session(master: str | None, rows: int, log: IO[bytes]) -> Iterator[SparkSession]:
    """A session for a log of about `rows` rows. With no `master`, one that is already running is used as it is."""
    if master is None and (running := SparkSession.getActiveSession()) is not None:
        yield running
        return
    with ExitStack() as stack:
        scratch = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="sojourn-spark-", ignore_cleanup_errors=True))
        )
        embedded = master is None or master.startswith("local")
        environment = java_environment(scratch) | {"PYSPARK_PYTHON": sys.executable}
        builder = SparkSession.builder.appName("sojourn").master(master or "local[*]")
        builder = builder.config(map=_settings(scratch, rows, embedded))
        if embedded:
            environment["SPARK_LOCAL_IP"] = "127.0.0.1"
        if SparkContext._gateway is None:
            stack.callback(_end_jvm)
        try:
            with _variables(environment), _output_to(log):
                spark = builder.getOrCreate()
        except Exception as error:
            reason = without_credentials(f"{master or 'this machine'}: {str(error).strip().splitlines()[0]}")
            raise ClusterError(f"Spark did not start on {reason} See the run's log.") from error
        stack.callback(spark.stop)
        yield spark


def _settings(scratch: Path, rows: int, embedded: bool) -> dict[str, str | bool | float | int | None]:
    settings: dict[str, str | bool | float | int | None] = {
        "spark.ui.enabled": False,
        "spark.ui.showConsoleProgress": False,
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
        "spark.sql.warehouse.dir": str(scratch / "warehouse"),
    }
    if embedded:
        small = rows < SMALL_ROWS
        megabytes = psutil.virtual_memory().total // 2**20
        settings |= {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.memory": f"{max(1024, min(2048 if small else 16384, megabytes // 3))}m",
            "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
            if small
            else "-XX:+UseParallelGC",
            "spark.local.dir": str(scratch),
        }
    return settings


def _end_jvm() -> None:
    """Give the JVM's memory back before the fit; stopping the session alone leaves it running."""
    gateway = SparkContext._gateway
    if gateway is not None and (process := getattr(gateway, "proc", None)) is not None:
        gateway.shutdown()
        process.kill()
        process.wait()
        process.stdin.close()
        SparkContext._gateway = SparkContext._jvm = None


@contextmanager
def _variables(values: Mapping[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            if name in before:
                os.environ[name] = before[name]
            else:
                del os.environ[name]


@contextmanager
def _output_to(log: IO[bytes]) -> Iterator[None]:
    """Processes started in the block inherit `log` as their output. PySpark offers no other way to redirect the JVM."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        for stream in saved:
            os.dup2(log.fileno(), stream)
        yield
    finally:
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)
