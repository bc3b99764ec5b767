"""Turn a failure of Spark into one message, with its cause and a remedy. Java's stack trace goes to the log."""

import logging
import os
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import pyspark

from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import ClusterError, InputError

_JVM_GONE = "its Java process has ended"
_MORE_MEMORY = "Give Spark more memory (spark.driver.memory, spark.executor.memory), or raise fit.max_shards."

# What Spark says when the cluster is at fault, and the remedy. The first that matches holds.
_REMEDIES = {
    r"OutOfMemoryError|UNABLE_TO_ACQUIRE_MEMORY|exceeding (physical )?memory limits|OOMKilled": _MORE_MEMORY,
    _JVM_GONE: "The system may have killed it for want of memory. Free some, and run the same command again.",
    r"No space left on device|Disk quota exceeded|QuotaExceededException": (
        "Free space in the run folder and in Spark's temporary folder (TMPDIR, or spark.local.dir on a cluster)."
    ),
    r'No FileSystem for scheme:? "?s3|S3AFileSystem not found': (
        "Add the hadoop-aws package of Spark's own Hadoop version to spark.jars.packages, and use s3a:// in Spark."
    ),
    r"No FileSystem for scheme|FileSystem not found": "Add that file system's Hadoop connector to spark.jars.packages.",
    r"AccessDenied|AccessControlException|Permission denied|NoAuthWithAWS|Mkdirs failed|Status Code: 403": (
        "Give Spark's driver and executors the credentials or the permission to use that place."
    ),
    r"FileNotFoundException|PATH_NOT_FOUND|FILE_NOT_EXIST": (
        "Check that it exists, and that all of Spark's hosts reach it by that name."
    ),
    r"InvalidClassException|UnsupportedClassVersionError|NoSuchMethodError|'JavaPackage' object is not callable": (
        f"Install the pyspark of the cluster's own version, and check SPARK_HOME; this is {pyspark.__version__}."
    ),
    r"masters are unresponsive|stopped SparkContext|SparkContext (was|has been) shut ?down|Master removed our app": (
        "Check that the master is running at that address, and that it has this version of Spark, "
        f"{pyspark.__version__}."
    ),
    r"ExecutorLostFailure|FetchFailed": (
        "Look in the executors' logs for why they ended; the usual reason is too little spark.executor.memory."
    ),
    r"UNAVAILABLE|RETRIES_EXCEEDED|INVALID_HANDLE|NO_ACTIVE_SESSION|Connection refused|UnknownHostException"
    r"|(Connect|Socket)Timeout|Unable to execute HTTP request": (
        "Check that Spark and its storage are up and can be reached, and run the same command again."
    ),
    r"SPARK_JOB_CANCELLED|Job \d+ cancelled": "Run the same command again.",
}
_START_REMEDIES = {
    r"Could not parse Master URL|Master must either be|Invalid master URL": (
        "Give a master such as local[4], spark://HOST:7077, yarn, k8s://https://HOST or sc://HOST."
    ),
    r"HADOOP_CONF_DIR": "Set HADOOP_CONF_DIR to the folder with the cluster's configuration.",
    r"Could not reserve enough space|insufficient memory": "Free some memory.",
}


@contextmanager
def explaining_failures(log: IO[bytes] | None, computing: str | None = None) -> Iterator[None]:
    """Explain what Spark raises in the block, which must lie within its life: its errors ask the JVM for their text.

    While `computing` one of the user's DataFrames, what is no known fault of the cluster is a fault of the input.
    """

    def is_not_from_py4j(record: logging.LogRecord) -> bool:  # it prints tracebacks through the root logger
        return "py4j" not in Path(record.pathname).parts

    def drop_record(record: logging.LogRecord) -> bool:
        return False

    logging.root.addFilter(is_not_from_py4j)
    loggers = _query_loggers()
    for logger in loggers:
        logger.addFilter(drop_record)
    try:
        yield
    except (InputError, ClusterError, MemoryError):
        raise
    except Exception as error:
        if not raised_by_spark(error):
            raise
        text = _full_text(error)
        _record(text, log)
        remedy = _remedy(text, _REMEDIES)
        if computing and not remedy:
            raise InputError(
                f"Spark cannot write {computing} as Parquet: {_cause(text)}. Mend its query or its data."
            ) from None
        remedy = remedy or "Run the same command again; if it fails alike, the run's log has Spark's own account."
        raise ClusterError(f"Spark failed: {_cause(text)}. {remedy}") from None
    finally:
        logging.root.removeFilter(is_not_from_py4j)
        for logger in loggers:
            logger.removeFilter(drop_record)


def _query_loggers() -> list[logging.Logger]:
    """Spark 4 prints failed queries through these. If `logging.getLogger` made them, its errors would break."""
    try:
        from pyspark.logger import PySparkLogger
    except ImportError:
        return []
    return [PySparkLogger.getLogger(f"{kind}QueryContextLogger") for kind in ("SQL", "DataFrame")]


def raised_by_spark(error: Exception) -> bool:
    """Whether an error came from Spark. Its type cannot tell: a dead JVM and a dead store raise the same."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(module.partition(".")[0] in ("pyspark", "py4j") for module in modules)


def startup_error(master: str | None, error: Exception, log: IO[bytes], printed_from: int) -> ClusterError:
    """The error for a Spark that did not start.

    A JVM that ends at once tells why only in what it printed, which is in `log` from the byte `printed_from`.
    """
    text = _full_text(error)
    printed = _read_from(log, printed_from)
    _record(text, log)
    if "JAVA_GATEWAY_EXITED" in text:
        text = _error_lines(printed) or text
    elif unresponsive := re.search(r"All masters are unresponsive", printed):
        text = unresponsive[0]
    remedy = _remedy(text, _START_REMEDIES | _REMEDIES) or "Check Spark's settings; the run's log has its own account."
    return ClusterError(
        f"Spark did not start on {_without_secrets(master or 'this machine')}: {_cause(text)}. {remedy}"
    )


def _full_text(error: Exception) -> str:
    """An error's message and Java stack trace, without credentials."""
    try:
        text = str(error)
    except Exception:  # the text was in the JVM
        return _JVM_GONE
    kinds = {kind.__name__ for kind in type(error).__mro__}
    if kinds & {"ConnectionError", "Py4JNetworkError"} or (
        type(error).__name__ == "Py4JError" and re.fullmatch(r"An error occurred while calling \S+", text.strip())
    ):
        return f"{_JVM_GONE}\n{text}"
    stack = getattr(error, "_stackTrace", None) or getattr(error, "stackTrace", None) or ""  # Spark 4, and 3.5
    return _without_secrets(f"{text.strip() or type(error).__name__}\n{stack}")


def _cause(text: str) -> str:
    """The innermost cause that has a message, on one line."""
    text = re.sub(r"\A(An error occurred while calling \S+\s*: )", "", text)
    raised_in_python = re.findall(r"(?ms)^\s*Traceback \(most recent call last\):.*?^(\w[\w.]*(?::[^\n]*)?)$", text)
    causes = raised_in_python or re.findall(r"(?m)^Caused by: (\S+: .+)", text) or re.findall(r'details = "(.+)"', text)
    line = causes[-1] if causes else text.strip().partition("\n")[0]
    line = re.sub(r".*most recent failure: Lost task .*?executor [^)]*\): ", "", line)
    line = re.sub(r"^(Exception in thread \S+ )?([a-z0-9]+\.)+(?=[A-Z])", "", line)
    line = re.sub(r"^\w+Exception: (?=\[[A-Z_.]+\])| SQLSTATE: \w+.*", "", line)
    return (line if len(line) <= 400 else f"{line[:400]} …").strip().rstrip(".;")


def _remedy(text: str, remedies: dict[str, str]) -> str | None:
    messages = re.sub(r"(?m)^\s+at .*$", "", text)  # the names in stack frames mislead
    return next((remedy for sign, remedy in remedies.items() if re.search(sign, messages)), None)


def _error_lines(printed: str) -> str:
    """The lines of a JVM's output that report an error, or else the last line."""
    lines = [line for line in printed.splitlines() if line.strip() and not re.match(r"\s|WARNING|Picked up", line)]
    grave = [line for line in lines if re.search(r"Exception|Error|Unrecognized|Could not|Invalid|not found", line)]
    return _without_secrets("\n".join(grave or lines[-1:]))


def _read_from(log: IO[bytes], start: int, most: int = 2**20) -> str:
    with suppress(OSError):
        return os.pread(log.fileno(), most, start).decode(errors="replace")
    with suppress(OSError, TypeError), Path(log.name).open("rb") as file:  # `log` is open only for appending
        file.seek(start)
        return file.read(most).decode(errors="replace")
    return ""


def _record(text: str, log: IO[bytes] | None) -> None:
    if log is not None:
        with suppress(OSError):  # the disk may be what failed
            log.write(f"Spark's own account: {text}\n".encode(errors="replace"))


def _without_secrets(text: str) -> str:
    return re.sub(r"(?i)\b(token|password|secret[.\w]*)=[^\s;&,]+", r"\1=***", without_credentials(text))
