"""How Spark reaches our files."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pyspark.sql import SparkSession
from upath import UPath

from sojourn.store.files import digest, is_local, remove, writing


@dataclass(frozen=True)
class SparkPaths:
    """A Spark cluster reads object storage itself. An embedded Spark has no connector for it, and gets local copies."""

    scratch: Path | None

    def to_read(self, path: UPath) -> str:
        if is_local(path) or self.scratch is None:
            return _hadoop_name(path)
        copy = self.scratch / f"copy-{digest(str(path))}"
        if not copy.exists():
            path.fs.get(path.path, str(copy), recursive=True)
        return str(copy)

    @contextmanager
    def to_write(self, folder: UPath) -> Iterator[str]:
        if is_local(folder) or self.scratch is None:
            yield _hadoop_name(folder)
            return
        local = self.scratch / f"result-{digest(str(folder))}"
        yield str(local)
        remove(folder)
        for file in local.rglob("*.parquet"):
            with file.open("rb") as source, writing(folder / file.relative_to(local).as_posix()) as target:
                shutil.copyfileobj(source, target)


@contextmanager
def spark_paths(spark: SparkSession) -> Iterator[SparkPaths]:
    embedded = type(spark).__module__ == SparkSession.__module__ and str(spark.sparkContext.master).startswith("local")
    with tempfile.TemporaryDirectory(prefix="sojourn-copies-") as scratch:
        yield SparkPaths(Path(scratch) if embedded else None)


def _hadoop_name(path: UPath) -> str:
    return f"s3a://{path.path}" if path.protocol == "s3" else str(path)
