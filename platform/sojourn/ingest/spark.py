"""Start Spark, quietly and on loopback, or join an existing cluster."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from pyspark import SparkContext
from pyspark.sql import SparkSession

from sojourn.ingest.java import SMALL_ROWS, driver_megabytes, java_environment
from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import ClusterError


@contextmanager
def spark_session(master: str | None, rows: int, log: IO[bytes]) -> Iterator[SparkSession]:
    """A session for a log of about `rows` rows. With no `master`, one that is already running is used as it is."""
    if master is None and (running := SparkSession.getActiveSession()) is not None:
        yield running
        return
    if master and master.startswith("sc://"):
        with _connected(master) as remote:
            yield remote
        return
    with ExitStack() as stack:
        scratch = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="sojourn-spark-", ignore_cleanup_errors=True))
        )
        submitted = "PYSPARK_GATEWAY_PORT" in os.environ  # by spark-submit, which has chosen the master
        master = master or (None if submitted else "local[*]")
        embedded = bool(master and master.startswith("local"))
        environment = java_environment(scratch) | {"PYSPARK_PYTHON": sys.executable}
        builder = SparkSession.builder.appName("sojourn").config(map=_settings(scratch, rows, embedded))
        builder = builder.master(master) if master else builder
        if embedded or re.match(r"spark://(127\.0\.0\.1|localhost):", master or ""):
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


@contextmanager
def _connected(url: str) -> Iterator[SparkSession]:
    shown = url.partition(";")[0]  # the parameters may hold a token
    try:
        spark = SparkSession.builder.remote(url).create()
    except ImportError:
        raise ClusterError(f"{shown} needs Spark Connect's client. Install Sojourn's `connect` extra.") from None
    try:
        with _variables({"SPARK_CONNECT_MODE_ENABLED": "1"}):
            # Its own retries would go on for ten minutes.
            spark.client.set_retry_policies([_patience()])
            try:
                spark.conf.set("spark.sql.session.timeZone", "UTC")
            except Exception:
                raise ClusterError(f"No Spark Connect server answers at {shown}. Check the address.") from None
            yield spark
    finally:
        with suppress(Exception):  # a server that is gone holds no session
            spark.stop()


def _patience() -> Any:
    from pyspark.sql.connect.client.retries import DefaultPolicy

    return DefaultPolicy(max_retries=5)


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
        settings |= {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.memory": f"{driver_megabytes(rows)}m",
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
