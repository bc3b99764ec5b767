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
from typing import IO
from urllib.parse import unquote

import fsspec
from fsspec import AbstractFileSystem
from typing_extensions import TypedDict

from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import InputError, StorageError, UnavailableError
from sojourn.schemas.job import Source
from sojourn.store.files import digest
from sojourn.store.protocols import S3_PROTOCOLS

_VERSION_KEYS = ("mtime", "etag", "lastmodified", "last-modified", "last_modified", "updated", "modify", "crc")
_NETWORK = (errno.ECONNREFUSED, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH, errno.ESTALE)
_NOT_DATA = (".md", ".toml", ".crc")
_NOTICE = re.compile(r"(?i).*read-?me\.txt|readme|licen[cs]e(\.txt)?")


class _Details(TypedDict, total=False):
    """What fsspec tells of a file or folder. Each kind of storage adds keys of its own."""

    type: str
    size: int | None
    islink: bool


@dataclass(frozen=True)
class InputFile:
    """One file of an input table, on any storage or within a zip archive.

    Its `repr` is part of the name of its cache.
    """

    name: str  # for messages and the manifest, so without credentials
    fingerprint: str  # changes when the file does
    fs: AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)
    first_line: int = 1  # above 1 for a later part of a DataFrame
    size: int = field(default=1, repr=False)  # in bytes, where the storage says
    member: str = field(default="", repr=False)  # its name within the zip archive at `path`

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the file for reading bytes."""
        with self.fs.open(self.path, "rb") as file:
            if self.member:
                with zipfile.ZipFile(file) as archive, archive.open(self.member) as member:
                    yield member
            else:
                yield file

    @property
    def partition(self) -> dict[str, str | None]:
        """The values in the names of Hive-style folders, such as `country=DE`."""
        folders = f"{self.path}/{self.member}".rstrip("/").split("/")[:-1]
        pairs = [folder.split("=", 1) for folder in folders if "=" in folder]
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
    """Up to `most` of the files, at even steps from the first to the last."""
    steps = max(min(most, len(files)) - 1, 1)
    positions = {step * (len(files) - 1) // steps for step in range(steps + 1)}
    return [files[position] for position in sorted(positions)]


@contextmanager
def as_input_errors(subject: str, source: Source) -> Iterator[None]:
    """Turn any error of the block into an `InputError` that starts with `subject` and shows no credentials.

    Storage and file libraries raise errors of many types, whose text may quote a URL or a key. A fault that may pass
    becomes an `UnavailableError`.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = without_credentials(str(error).strip().partition("\n")[0])
        for secret in sorted(_secrets(source), key=len, reverse=True):
            reason = reason.replace(secret, "***")
        reason = "".join(letter for letter in reason[:300] if letter.isprintable()).rstrip(".")
        if _is_transient(error):
            raise UnavailableError(f"{subject} ({reason or type(error).__name__}). Try again later.") from None
        raise InputError(
            f"{subject} ({reason or type(error).__name__}). Check that it is whole and that you may read it."
        ) from None


def _is_transient(error: BaseException | None) -> bool:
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
    """Text that no message may show: the passwords and queries of URLs, and the values of storage options."""
    found = set()
    for url in source.path:
        found.update(re.findall(r"://[^:/]*:(.+)@", url))
        found.update(re.findall(r"\?(.+=.+)", url))
    pending: list[object] = [source.storage_options]
    while pending:
        value = pending.pop()
        if isinstance(value, Mapping):
            pending += value.values()
        elif isinstance(value, list):
            pending += value
        elif isinstance(value, str):
            found.add(value)
    return {spelling for secret in found for spelling in (secret, unquote(secret)) if len(spelling) > 3}


def _matches(fs: AbstractFileSystem, root: str, shown: str) -> dict[str, _Details]:
    """The data files that a file's name, a folder or a glob stands for, by path."""
    try:  # unlike `isfile`, this tells a store that is down from a file that is not there
        details = fs.info(root)
    except OSError as error:
        if _is_transient(error):
            raise
        details = {}
    if details.get("type") == "file":
        return {root: details}
    if fs.isdir(root):
        base = root
        tops: dict[str, _Details] = {root: {"type": "directory"}}
    else:
        base = re.split(r"[*?\[]", root)[0].rpartition("/")[0]
        tops = fs.glob(root, detail=True)
    matches = {}
    for top, about in tops.items():
        entries = fs.find(top, detail=True) if about["type"] == "directory" else {top: about}
        for path, details in entries.items():
            parts = path[len(base) :].split("/")
            if "_delta_log" in parts:
                raise InputError(f"{shown} is a Delta table, whose files include deleted rows. Give it as `table`.")
            if _is_data(parts):
                matches[path] = fs.info(path) if details.get("islink") else details
    return matches


def _is_data(parts: list[str]) -> bool:
    """Whether a file may hold data, to judge by the names of its folders and its own."""
    hidden = any(part.startswith((".", "_", "~$")) and "=" not in part for part in parts)
    return not hidden and not parts[-1].endswith(_NOT_DATA) and not _NOTICE.fullmatch(parts[-1])


def _within_archive(fs: AbstractFileSystem, root: str) -> tuple[str, str]:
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
            name=f"{file.name}/{member.filename}",
            fingerprint=digest(member.file_size, member.CRC),
            fs=file.fs,
            path=file.path,
            size=member.file_size or 1,
            member=member.filename,
        )
        for member in members
        if _is_wanted_member(member.filename, pattern)
    ]


def _is_wanted_member(name: str, pattern: str) -> bool:
    matches = name == pattern or fnmatch.fnmatchcase(name, pattern) or name.startswith(f"{pattern}/")
    return matches and _is_data(name.removeprefix("./").split("/"))


def _name(fs: AbstractFileSystem, path: str, pattern: str) -> str:
    """What messages and the manifest call a file."""
    if "://" not in pattern or "://" in path:
        return without_credentials(path)
    if "::" in pattern:  # a file in an archive
        return f"{path}::{pattern.partition('::')[2]}"
    host = re.match(r"[^/]*//[^/]*", pattern)
    return host[0] + path if host and getattr(fs, "host", None) else str(fs.unstrip_protocol(path))


def _fingerprint(details: Mapping[str, object]) -> str:
    version = {key: value for key, value in details.items() if key.lower() in _VERSION_KEYS} or details.get("created")
    # Storage that does not say when a file changed has it read every time.
    return digest(details.get("size"), version or uuid.uuid4().hex)
