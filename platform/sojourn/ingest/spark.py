"""Start Spark, quietly and on loopback, or join an existing cluster, or borrow the caller's session."""

import os
import re
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import IO, TYPE_CHECKING, Any

from pyspark import SparkContext
from pyspark.sql import SparkSession

from sojourn.ingest.java import SMALL_ROWS, driver_megabytes, java_environment
from sojourn.ingest.spark_failures import explaining_failures, startup_error
from sojourn.ingest.spark_settings import WRITING, is_remote
from sojourn.schemas.errors import ClusterError

if TYPE_CHECKING:
    from pyspark.sql.connect.client import SparkConnectClient

_CONNECT_MODE = "SPARK_CONNECT_MODE_ENABLED"  # without it, `pyspark.sql.functions` looks for a JVM


class _Shared:
    """A process can hold one Spark, so threads share it, and the last to leave stops it if it is ours."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._ours = ExitStack()

    @contextmanager
    def session(self, master: str | None, rows: int, log: IO[bytes]) -> Iterator[SparkSession]:
        """The running session, or else a new one."""
        with self._lock, explaining_failures(log):
            spark = _running() or self._ours.enter_context(_started(master, rows, log))
            self._users += 1
        try:
            yield spark
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._ours.close()


_SHARED = _Shared()


@contextmanager
def spark_session(master: str | None, rows: int, log: IO[bytes]) -> Iterator[SparkSession]:
    """A session for a log of about `rows` rows. One that is running is used as it is, unless `master` is `sc://`."""
    source = _connected(master) if master and master.startswith("sc://") else _SHARED.session(master, rows, log)
    with source as spark, borrowed(spark, log):
        yield spark


@contextmanager
def borrowed(spark: SparkSession, log: IO[bytes]) -> Iterator[SparkSession]:
    """Work on a session, and leave it as it was. Its failures are explained while it can still be asked about them."""
    if not is_remote(spark) and spark.sparkContext._jsc is None:
        raise ClusterError("The Spark session has been stopped. Start another, and make its DataFrames again.")
    with _variables({_CONNECT_MODE: "1"} if is_remote(spark) else {}), explaining_failures(log):
        yield spark


def _running() -> SparkSession | None:
    """The Spark session that this process already has, whichever thread made it."""
    if connect := sys.modules.get("pyspark.sql.connect.session"):
        remote: SparkSession | None = connect.SparkSession.getActiveSession() or connect.SparkSession._default_session
        if remote and not getattr(remote, "is_stopped", False):
            return remote
    if (context := SparkContext._active_spark_context) is None:
        return None
    return SparkSession.getActiveSession() or SparkSession(context)


@contextmanager
def _started(master: str | None, rows: int, log: IO[bytes]) -> Iterator[SparkSession]:
    """Start a session, and stop it when the block ends, with its JVM if that was started too."""
    with ExitStack() as stack:
        scratch = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="sojourn-spark-", ignore_cleanup_errors=True))
        )
        submitted = "PYSPARK_GATEWAY_PORT" in os.environ  # by spark-submit, which has chosen the master and the Java
        master = master or (None if submitted else "local[*]")
        embedded = bool(master and master.startswith("local"))
        builder = SparkSession.builder.appName("sojourn").config(map=_settings(scratch, rows, embedded))
        builder = builder.master(master) if master else builder
        environment = {"PYSPARK_PYTHON": sys.executable}
        if embedded or re.match(r"spark://(127\.0\.0\.1|localhost):", master or ""):
            environment["SPARK_LOCAL_IP"] = "127.0.0.1"
        if SparkContext._gateway is None:
            if not submitted:
                environment |= java_environment(scratch)
            stack.callback(_end_jvm)
        stack.callback(_restore_interrupt, signal.getsignal(signal.SIGINT))
        printed_from = os.fstat(log.fileno()).st_size
        try:
            with _variables(environment), _output_to(log):
                spark = builder.getOrCreate()
        except Exception as error:
            raise startup_error(master, error, log, printed_from) from None
        stack.callback(_stop, spark)
        yield spark


@contextmanager
def _connected(url: str) -> Iterator[SparkSession]:
    """A new session on a Spark Connect server."""
    shown = url.partition(";")[0]  # the parameters may hold a token
    try:
        from pyspark.sql.connect.session import SparkSession as RemoteSession

        # The builder would make this the process's default session, and `stop` can stop the caller's.
        spark: Any = RemoteSession(url)
    except ImportError:
        raise ClusterError(f"{shown} needs Spark Connect's client. Install Sojourn's `connect` extra.") from None
    except ValueError:
        raise ClusterError(f"{shown} is no Spark Connect address. Write sc://HOST:PORT/;NAME=VALUE.") from None
    with ExitStack() as stack:
        stack.callback(spark.client.close)
        _limit_retries(spark.client)
        try:
            for name, value in WRITING.items():
                spark.conf.set(name, value)
            spark.conf.set("spark.sql.session.timeZone", "UTC")
        except Exception as error:
            status = re.search(r"StatusCode\.(UNAUTHENTICATED|PERMISSION_DENIED)", str(error))
            raise ClusterError(
                f"The Spark Connect server at {shown} refuses us ({status[1]}). Check the token in the address."
                if status
                else f"No Spark Connect server answers at {shown}. Check the address."
            ) from None
        try:
            yield spark
        finally:
            with suppress(Exception):  # a server that is gone holds no session, and 3.5 cannot release one
                spark.client.release_session()


def _limit_retries(client: "SparkConnectClient", most: int = 5) -> None:
    """Make a Spark Connect client give up soon. By default it would retry for ten minutes."""
    if hasattr(client, "set_retry_policies"):
        from pyspark.sql.connect.client.retries import DefaultPolicy

        client.set_retry_policies([DefaultPolicy(max_retries=most)])
    else:  # Spark 3.5
        vars(client)["_retry_policy"]["max_retries"] = most


def _settings(scratch: Path, rows: int, embedded: bool) -> dict[str, str | bool | float | int | None]:
    settings: dict[str, str | bool | float | int | None] = {
        "spark.ui.enabled": False,
        "spark.ui.showConsoleProgress": False,
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.warehouse.dir": f"file:{scratch / 'warehouse'}",
        **WRITING,
    }
    if embedded:
        java_options = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC" if rows < SMALL_ROWS else "-XX:+UseParallelGC"
        settings |= {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.memory": f"{driver_megabytes(rows)}m",
            "spark.driver.extraJavaOptions": java_options,
            "spark.local.dir": str(scratch),
        }
    return settings


def _stop(spark: SparkSession) -> None:
    try:
        with explaining_failures(None):
            spark.stop()
    except ClusterError:  # the JVM is gone; PySpark must not offer its session to the next job
        SparkContext._active_spark_context = None
        SparkSession._instantiatedSession = SparkSession._activeSession = None


def _restore_interrupt(handler: Callable[[int, FrameType | None], object] | int | None) -> None:
    """Put back the handler of Ctrl-C. Spark's own cancels its jobs, which fails once Spark is stopped."""
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)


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
    """Set environment variables for the block."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            if name in before:
                os.environ[name] = before[name]
            else:
                os.environ.pop(name, None)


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
