"""How Spark reaches our files: by their own names where it can, and else through copies."""

import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from py4j.java_gateway import JavaObject, JVMView
from pyspark.sql import DataFrame, SparkSession
from upath import UPath

from sojourn.ingest.spark_failures import explaining_failures
from sojourn.ingest.spark_settings import is_remote, master_of, reader
from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import ClusterError
from sojourn.store.files import digest, is_local, remove, write_bytes, writing

_ONE_HOST = re.compile(r"local|spark://(127\.0\.0\.1|localhost):")


@dataclass(frozen=True)
class SparkPaths:
    """Gives Spark the names to read and write. This base class uses each file's own; subclasses use copies."""

    spark: SparkSession

    def read(self, *paths: UPath) -> DataFrame:
        """A DataFrame of these Parquet files, or folders of them."""
        return reader(self.spark).parquet(*map(self.to_read, paths))

    def to_read(self, path: UPath) -> str:
        """The name under which Spark can read `path`."""
        return _hadoop_name(path)

    @contextmanager
    def to_write(self, folder: UPath) -> Iterator[str]:
        """The name for Spark to write to. When the block ends, the Parquet files are in `folder`."""
        yield _hadoop_name(folder)


@dataclass(frozen=True)
class _OnThisHost(SparkPaths):
    """For a Spark that runs wholly on this host. It gets local copies of what it cannot open, such as S3's."""

    scratch: Path

    def to_read(self, path: UPath) -> str:
        return _hadoop_name(path if self._can_open(path) else self._fetched(path))

    @contextmanager
    def to_write(self, folder: UPath) -> Iterator[str]:
        if self._can_open(folder):
            yield _hadoop_name(folder)
            return
        local = self._local_copy(folder)
        yield _hadoop_name(local)
        _send(local, folder)

    def _local_copy(self, path: UPath) -> Path:
        return self.scratch / digest(str(path))

    def _fetched(self, path: UPath) -> Path:
        copy = self._local_copy(path)
        if copy.exists():
            return copy
        for file in path.fs.find(path.path):  # `get` would take the name for a pattern
            target = copy / file.removeprefix(path.path).lstrip("/")
            target.parent.mkdir(parents=True, exist_ok=True)
            path.fs.get_file(file, str(target))
        return copy

    def _can_open(self, path: UPath) -> bool:
        """Whether Spark can open a path itself. A JVM that was started in the C locale knows only ASCII names."""
        if not is_local(path):
            return False
        if _hadoop_name(path).isascii():
            return True
        jvm: JVMView | None = None if is_remote(self.spark) else self.spark._jvm
        return jvm is not None and jvm.java.lang.System.getProperty("sun.jnu.encoding") == "UTF-8"


@dataclass(frozen=True)
class _OnDefaultFileSystem(_OnThisHost):
    """For a cluster that has HDFS or the like. The driver, which is on this host, copies files there and back."""

    system: JavaObject  # Hadoop's FileSystem
    staging: str

    def to_read(self, path: UPath) -> str:
        name = self._staged(path)
        if not self.system.exists(self._path(name)):
            self.system.copyFromLocalFile(False, True, self._path(super().to_read(path)), self._path(name))
            remove(UPath(self._local_copy(path)))
        return name

    @contextmanager
    def to_write(self, folder: UPath) -> Iterator[str]:
        name = self._staged(folder)
        local = self._local_copy(folder)
        yield name
        self.system.copyToLocalFile(False, self._path(name), self._path(_hadoop_name(local)), True)
        _send(local, folder)
        shutil.rmtree(local)

    def _staged(self, path: UPath) -> str:
        return f"{self.staging}/{digest(str(path))}"

    def _path(self, name: str) -> JavaObject:
        return _hadoop_path(self.spark, name)


@contextmanager
def spark_paths(spark: SparkSession, folder: UPath, log: IO[bytes] | None = None) -> Iterator[SparkPaths]:
    """A way for Spark to read and write `folder` and its neighbours. Copies last as long as the block."""
    with tempfile.TemporaryDirectory(prefix="sojourn-copies-") as scratch, ExitStack() as stack:
        master = master_of(spark)
        here = _OnThisHost(spark, Path(scratch))
        if master.startswith("local") and not is_remote(spark):
            yield here
            return

        def direct() -> SparkPaths:
            return SparkPaths(spark)

        def copies() -> SparkPaths | None:
            return here if _ONE_HOST.match(master) else stack.enter_context(_default_file_system(here))

        # One executor that sees a local folder does not show that all do, so copies are the safer way to those.
        yield _first_that_works([copies, direct] if is_local(folder) else [direct, copies], folder, log)


def _first_that_works(ways: list[Callable[[], SparkPaths | None]], folder: UPath, log: IO[bytes] | None) -> SparkPaths:
    """The first of the ways by which Spark can read a small file that is written beside `folder`."""
    token = folder.parent / f"token-{uuid.uuid4().hex}"
    failures = []
    write_bytes(token, b"token")
    try:
        for way in ways:
            try:
                with explaining_failures(log):
                    if paths := way():
                        reader(paths.spark).text(paths.to_read(token)).collect()
                        return paths
            except ClusterError as error:
                failures.append(str(error).removeprefix("Spark failed: "))
    finally:
        remove(token)
    reason = failures[-1 if is_local(folder) else 0]  # that of the direct way
    raise ClusterError(f"Spark cannot read {without_credentials(str(folder.parent))}: {reason}")


@contextmanager
def _default_file_system(here: _OnThisHost) -> Iterator[SparkPaths | None]:
    """Paths through copies on the cluster's default file system.

    This gives None if that is each host's own disk, or if there is no JVM here to reach it with.
    """
    spark = here.spark
    if is_remote(spark):
        yield None
        return
    system = _hadoop_path(spark, "/").getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())
    if system.getUri().getScheme() == "file":
        yield None
        return
    staging = _hadoop_path(spark, f"{system.getHomeDirectory().toString()}/sojourn-copies-{uuid.uuid4().hex}")
    try:
        system.mkdirs(staging)
        yield _OnDefaultFileSystem(spark, here.scratch, system, staging.toString())
    finally:
        with suppress(Exception):  # whatever stops this has stopped the work too, and is reported there
            system.delete(staging, True)


def _send(local: Path, folder: UPath) -> None:
    remove(folder)
    for file in local.rglob("*.parquet"):
        with file.open("rb") as source, writing(folder / file.relative_to(local).as_posix()) as target:
            shutil.copyfileobj(source, target)


def _hadoop_path(spark: SparkSession, name: str) -> JavaObject:
    return getattr(spark._jvm, "org.apache.hadoop.fs.Path")(name)


def _hadoop_name(path: UPath | Path) -> str:
    """A path with its scheme. Hadoop would look for one without on its default file system."""
    if isinstance(path, UPath) and not is_local(path):
        return f"s3a://{path.path}" if path.protocol in ("s3", "s3a") else str(path)
    return f"file:{Path(path.path if isinstance(path, UPath) else path).absolute()}"
