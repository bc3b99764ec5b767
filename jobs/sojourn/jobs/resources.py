"""The Dask and Spark that a command works on."""

import importlib
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING

from upath import UPath

from sojourn.engine.backend import Backend
from sojourn.engine.in_process import InProcessBackend
from sojourn.ingest.spark import borrowed, spark_session
from sojourn.ingest.spark_settings import master_of
from sojourn.jobs.progress import Reporter, logging_to, telling_of_outages
from sojourn.jobs.where import Where
from sojourn.store.files import is_local, write_bytes

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class Resources:
    """The engine's back end, running, and Spark, to be started when it is needed."""

    backend: Backend
    progress: Reporter
    where: Where
    log: IO[bytes]

    @contextmanager
    def spark(self, rows: int) -> Iterator["SparkSession"]:
        """The user's session, or one that is sized for so many rows and ends with the block."""
        given, master = self.where.spark, self.where.master
        with borrowed(given, self.log) if given else spark_session(master, rows, self.log) as spark:
            if master and (given or not master.startswith("sc://")) and (used := master_of(spark)) != master:
                self.progress.say(f"This process already has a Spark session, on {used}, so that one is used.")
            yield spark


@contextmanager
def started(where: Where, log_path: UPath, progress: Reporter) -> Iterator[Resources]:
    """Start or join the chosen back end, with its messages going to the file at `log_path`."""
    with ExitStack() as stack:
        log = stack.enter_context(_appending(log_path))
        if where.workers != 0:
            importlib.import_module("distributed")  # it sets up its own logging when it is loaded
        stack.enter_context(logging_to(log))
        stack.enter_context(telling_of_outages(progress))
        yield Resources(stack.enter_context(_backend(where, log)), progress, where, log)


@contextmanager
def _backend(where: Where, log: IO[bytes]) -> Iterator[Backend]:
    if where.workers == 0:
        yield InProcessBackend()
        return
    from sojourn.engine import cluster
    from sojourn.engine.dask_backend import DaskBackend

    if where.client:
        yield DaskBackend(where.client, is_embedded=False)
    elif where.scheduler:
        with cluster.connect(where.scheduler, where.inside) as client:
            yield DaskBackend(client, is_embedded=False)
    else:
        with cluster.embedded(where.workers, log) as client:
            yield DaskBackend(client, is_embedded=True)


@contextmanager
def _appending(path: UPath) -> Iterator[IO[bytes]]:
    """A real file, which child processes can inherit. For remote storage it is a local copy, sent at the end."""
    if is_local(path):
        with Path(path.path).open("ab", buffering=0) as file:
            yield file
        return
    with tempfile.TemporaryFile("a+b", buffering=0) as file:
        file.write(path.read_bytes() if path.exists() else b"")
        try:
            yield file
        finally:
            file.seek(0)
            write_bytes(path, file.read())
