"""Find the files of an input table."""

from dataclasses import dataclass

from upath import UPath

from sojourn.schemas.errors import InputError
from sojourn.schemas.job import Source
from sojourn.store.files import digest


@dataclass(frozen=True)
class InputFile:
    path: UPath
    fingerprint: str  # changes when the file does


def find_files(table: str, source: Source) -> list[InputFile]:
    """The files that a source's paths name, each once, in order of name."""
    found: dict[str, UPath] = {}
    for pattern in source.path:
        path = UPath(pattern)
        matches = [path.path] if path.exists() else path.fs.glob(path.path)
        names = [name for match in matches for name in path.fs.find(match) if UPath(name).name[0] not in "._"]
        if not names:
            raise InputError(f"input.{table}.path: no file matches {pattern}. Paths are relative to the job file.")
        found |= {name: path.with_segments(name) for name in names}
    return [InputFile(path, _fingerprint(path)) for _, path in sorted(found.items())]


def _fingerprint(path: UPath) -> str:
    status = path.stat()
    return digest(status.st_size, status.st_mtime)
