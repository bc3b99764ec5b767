"""Read and write files on any storage. Writes are atomic, so that a reader sees a file whole or not at all."""

import hashlib
import io
import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from numpy.typing import NDArray
from upath import UPath

from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import InputError
from sojourn.store import leases
from sojourn.store.protocols import S3_PROTOCOLS


def locate(place: str | os.PathLike[str] | UPath) -> UPath:
    """A path or URL that means the same in any working directory."""
    path = UPath(place)
    if is_local(path):
        return UPath(Path(path.path).expanduser().resolve())
    try:
        if path.protocol in S3_PROTOCOLS:
            from sojourn.store.s3 import RetryingS3Path, retrying_s3

            return RetryingS3Path(str(path), **retrying_s3(dict(path.storage_options)).storage_options)
        path = UPath(path, use_listings_cache=False)  # other processes write there too
        _ = path.fs
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot use {without_credentials(str(place))}: {error}.") from None
    return path


def is_local(path: UPath) -> bool:
    """Whether a path is on this machine's file system."""
    return path.protocol in ("", "file", "local")


@contextmanager
def writing(path: UPath) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` when the block ends without an error."""
    if is_local(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    leases.require_valid(path.path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            if is_local(path):
                file.flush()
                os.fsync(file.fileno())
        leases.require_valid(path.path)
        path.fs.mv(partial.path, path.path)
    except BaseException as error:
        with suppress(Exception):  # the first error is the one to tell
            partial.unlink(missing_ok=True)
        if isinstance(error, OSError) and error.errno and error.filename is None:
            error.filename = str(path)
        raise


def write_bytes(path: UPath, content: bytes) -> None:
    """Write a file atomically."""
    with writing(path) as file:
        file.write(content)


def write_json(path: UPath, content: object) -> None:
    """Write a file of indented JSON atomically. NaN and infinities are refused."""
    write_bytes(path, (json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode())


def read_at_once(path: UPath) -> bytes:
    """A file's bytes in one request. Opening and then reading fails if the file is replaced in between."""
    return bytes(path.fs.cat_file(path.path))


def read_json(path: UPath) -> Any:
    """The parsed content of a JSON file."""
    return json.loads(read_at_once(path))


def write_arrays(path: UPath, arrays: Mapping[str, Any]) -> None:
    """Write named arrays atomically, as an npz file without pickles."""
    with writing(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_arrays(path: UPath) -> dict[str, NDArray[Any]]:
    """The named arrays of an npz file."""
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as arrays:
        return dict(arrays)


def write_frame(path: UPath, frame: pd.DataFrame) -> None:
    """Write a DataFrame atomically as Parquet, without its index."""
    with writing(path) as file:
        frame.to_parquet(file, index=False)


def read_frame(
    path: UPath, columns: Sequence[str] | None = None, filters: Sequence[tuple[str, str, object]] | None = None
) -> pd.DataFrame:
    """Read one Parquet file, or all those in a folder. `columns` and `filters` are those of pyarrow's `read_table`."""
    table = pq.read_table(path.path, filesystem=path.fs, partitioning=None, columns=columns, filters=filters)
    frame: pd.DataFrame = table.to_pandas()
    return frame


def open_dataset(path: UPath) -> pq.ParquetDataset:
    """Open one Parquet file, or those in a folder, also if a Spark that is not ours wrote legacy timestamps."""
    return pq.ParquetDataset(path.path, path.fs, partitioning=None, coerce_int96_timestamp_unit="us")


def remove(path: UPath) -> None:
    """Delete a file or a folder, if it is there."""
    leases.require_valid(path.path)
    if path.exists():
        path.fs.rm(path.path, recursive=True)


def move(source: UPath, target: UPath) -> None:
    """Move a file or a folder to a place that is free."""
    leases.require_valid(target.path)
    if is_local(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        source.fs.mv(source.path, target.path, recursive=True)
        return
    for file in source.fs.find(source.path):  # object storage has no folders
        source.fs.mv(file, target.path + file.removeprefix(source.path))


def keep_only(folder: UPath, names: set[str]) -> None:
    """Delete everything in `folder` but the named entries."""
    if not folder.exists():
        return
    for entry in list(folder.iterdir()):
        if entry.name not in names:
            remove(entry)


def digest(*parts: object) -> str:
    """A short hash of JSON-like `parts`, for naming caches. A part that is not JSON counts by its `repr`."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()[:20]
