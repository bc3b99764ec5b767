"""Find and open the files of an input table."""

import errno
import fnmatch
import re
import socket
import uuid
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any
from urllib.parse import unquote

import fsspec

from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import InputError, StorageError, UnavailableError
from sojourn.schemas.job import Source
from sojourn.store.files import S3_PROTOCOLS, digest

_VERSION_KEYS = ("mtime", "etag", "lastmodified", "last-modified", "last_modified", "updated", "modify", "crc")
_NETWORK = (errno.ECONNREFUSED, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH, errno.ESTALE)
_NOT_DATA = (".md", ".toml", ".crc")
_NOTICE = re.compile(r"(?i).*read-?me\.txt|readme|licen[cs]e(\.txt)?")


@dataclass(frozen=True)
class InputFile:
    name: str  # for messages and the manifest, so without credentials
    fingerprint: str  # changes when the file does
    fs: Any = field(repr=False)
    path: str = field(repr=False)
    first_line: int = 1  # above 1 for a later part of a DataFrame
    size: int = field(default=1, repr=False)  # in bytes, where the storage says
    member: str = field(default="", repr=False)  # its name within the zip archive at `path`

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self.fs.open(self.path, "rb") as file:
            if self.member:
                with zipfile.ZipFile(file) as archive, archive.open(self.member) as member:
                    yield member
            else:
                yield file

    @property
    def partition(self) -> dict[str, str | None]:
        """The values in folder names such as `country=DE`."""
        pairs = (
            folder.split("=", 1) for folder in f"{self.path}/{self.member}".rstrip("/").split("/")[:-1] if "=" in folder
        )
        return {unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}


def find_files(table: str, source: Source) -> list[InputFile]:
    """The files that a source's paths name, each once, in order of name."""
    found: dict[str, InputFile] = {}
    for pattern in source.path:
        shown = without_credentials(pattern)
        with as_input_errors(f"input.{table}.path: cannot reach {shown}", source):
            fs, root = fsspec.url_to_fs(pattern, **source.storage_options)
            if not set(S3_PROTOCOLS).isdisjoint(fs.protocol):
                from sojourn.store.s3 import retrying_s3

                fs = retrying_s3(fs.storage_options)
            fs.invalidate_cache()  # a listing from earlier in this process lacks the files added since
            root, members = _within_archive(fs, root)
            files = [
                InputFile(_name(fs, path, shown), _fingerprint(details), fs, path, size=details.get("size") or 1)
                for path, details in _matches(fs, root, shown).items()
            ]
        files = [one for file in files for one in _unzipped(file, members, source)]
        if not files:
            raise InputError(f"input.{table}.path: no file matches {shown}. Paths are relative to the job file.")
        found |= {file.name: file for file in files}
    return [found[name] for name in sorted(found)]


def evenly_spaced(files: Sequence[InputFile], most: int) -> list[InputFile]:
    """Some files at even steps, with the first and the last."""
    steps = max(min(most, len(files)) - 1, 1)
    return [files[position] for position in sorted({step * (len(files) - 1) // steps for step in range(steps + 1)})]


@contextmanager
def as_input_errors(subject: str, source: Source) -> Iterator[None]:
    """Storage and file libraries raise errors of many types, whose text may quote a URL or a key."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = without_credentials(str(error).strip().partition("\n")[0])
        for secret in sorted(_secrets(source), key=len, reverse=True):
            reason = reason.replace(secret, "***")
        reason = "".join(letter for letter in reason[:300] if letter.isprintable()).rstrip(".")
        if _may_pass(error):
            raise UnavailableError(f"{subject} ({reason or type(error).__name__}). Try again later.") from None
        raise InputError(
            f"{subject} ({reason or type(error).__name__}). Check that it is whole and that you may read it."
        ) from None


def _may_pass(error: BaseException | None) -> bool:
    """Whether the error, or one that led to it, is that of a network or a server."""
    while error is not None:
        status = getattr(error, "status", None) or getattr(error, "status_code", None)
        if isinstance(error, StorageError | ConnectionError | TimeoutError | socket.gaierror):
            return True
        if getattr(error, "errno", None) in _NETWORK or (isinstance(status, int) and (status >= 500 or status == 429)):
            return True
        error = error.__cause__ or error.__context__
    return False


def _secrets(source: Source) -> set[str]:
    found = {
        part for url in source.path for part in re.findall(r"://[^:/]*:(.+)@", url) + re.findall(r"\?(.+=.+)", url)
    }
    pending: list[Any] = [source.storage_options]
    while pending:
        value = pending.pop()
        if isinstance(value, Mapping | list):
            pending += value.values() if isinstance(value, Mapping) else value
        elif isinstance(value, str):
            found.add(value)
    return {spelling for secret in found for spelling in (secret, unquote(secret)) if len(spelling) > 3}


def _matches(fs: Any, root: str, shown: str) -> dict[str, dict[str, Any]]:
    try:  # unlike `isfile`, this tells a store that is down from a file that is not there
        details = fs.info(root)
    except OSError as error:
        if _may_pass(error):
            raise
        details = {}
    if details.get("type") == "file":
        return {root: details}
    if fs.isdir(root):
        base, tops = root, {root: {"type": "directory"}}
    else:
        base, tops = re.split(r"[*?\[]", root)[0].rpartition("/")[0], fs.glob(root, detail=True)
    matches = {}
    for top, about in tops.items():
        for path, details in (fs.find(top, detail=True) if about["type"] == "directory" else {top: about}).items():
            parts = path[len(base) :].split("/")
            if "_delta_log" in parts:
                raise InputError(f"{shown} is a Delta table, whose files include deleted rows. Give it as `table`.")
            if _is_data(parts):
                matches[path] = fs.info(path) if details.get("islink") else details
    return matches


def _is_data(parts: list[str]) -> bool:
    """Judged by the names of a file's folders and its own."""
    hidden = any(part.startswith((".", "_", "~$")) and "=" not in part for part in parts)
    return not hidden and not parts[-1].endswith(_NOT_DATA) and not _NOTICE.fullmatch(parts[-1])


def _within_archive(fs: Any, root: str) -> tuple[str, str]:
    """A path such as `logs.zip/2026-*.csv`, as that of the archive and the pattern for its members."""
    parts = re.fullmatch(r"(?i)(.*\.zip)/(.+)", root)
    return (parts[1], parts[2]) if parts and not fs.isdir(parts[1]) else (root, "*")


def _unzipped(file: InputFile, pattern: str, source: Source) -> list[InputFile]:
    """The members of a zip archive, or any other file itself."""
    if not file.path.lower().endswith(".zip"):
        return [file]
    with as_input_errors(f"Cannot read {file.name}", source), file.open() as stream:
        if stream.read(2) != b"PK":
            return [file]
        members = [member for member in zipfile.ZipFile(stream).infolist() if not member.is_dir()]
    if any(member.filename == "xl/workbook.xml" for member in members):
        return [file]
    return [
        InputFile(
            f"{file.name}/{name}", digest(one.file_size, one.CRC), file.fs, file.path, 1, one.file_size or 1, name
        )
        for one in members
        if _is_data((name := one.filename).removeprefix("./").split("/"))
        and (name == pattern or fnmatch.fnmatchcase(name, pattern) or name.startswith(f"{pattern}/"))
    ]


def _name(fs: Any, path: str, pattern: str) -> str:
    if "://" not in pattern or "://" in path:
        return without_credentials(path)
    if "::" in pattern:  # a file in an archive
        return f"{path}::{pattern.partition('::')[2]}"
    host = re.match(r"[^/]*//[^/]*", pattern)
    return host[0] + path if host and getattr(fs, "host", None) else str(fs.unstrip_protocol(path))


def _fingerprint(details: Mapping[str, Any]) -> str:
    version = {key: value for key, value in details.items() if key.lower() in _VERSION_KEYS} or details.get("created")
    # Storage that does not say when a file changed has it read every time.
    return digest(details.get("size"), version or uuid.uuid4().hex)
