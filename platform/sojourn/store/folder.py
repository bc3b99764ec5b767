"""A run folder: who may write to it, and how results replace earlier ones."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pydantic import ValidationError
from upath import UPath

from sojourn.schemas.errors import InputError, StorageError
from sojourn.schemas.run import FORMAT, Manifest
from sojourn.store.files import move, read_json, remove, write_json
from sojourn.store.locks import locked

MANIFEST = "manifest.json"
WORK = "_work"
LOG = "sojourn.log"
UNFINISHED = "unfinished"  # in the work folder: tables that workers are writing


class RunFolder:
    """The folder of one run.

    Results stand at the top. Caches and checkpoints are under `work`, which a finished run can do without.
    """

    def __init__(self, path: UPath, work: UPath | None = None) -> None:
        self.path = path
        self.work = work or path / WORK
        self.staging = self.work / "staging"

    def manifest(self) -> Manifest | None:
        """The folder's manifest, or None if it has none of ours."""
        try:
            content = read_json(self.path / MANIFEST)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return None
        if isinstance(content, dict) and isinstance(content.get("format"), int) and content["format"] > FORMAT:
            raise InputError(
                f"{self.path} has format {content['format']}, and this Sojourn reads up to {FORMAT}. Upgrade Sojourn."
            )
        try:
            return Manifest.model_validate(content)
        except ValidationError:
            return None

    @contextmanager
    def claimed(self, job: Mapping[str, object], overwrite: bool) -> Iterator[None]:
        """Hold the folder for `job`. Finished results in it stay whole until `publish` replaces them."""
        if self.path.is_file():
            raise InputError(f"{self.path} is a file. Give --out a folder.")
        if not overwrite:
            self._refuse_if_taken(job)
        with self.locked():
            earlier = self.manifest()
            if earlier is None or earlier.status in ("running", "failed"):
                self._write(Manifest(status="running", job=dict(job), files=earlier.files if earlier else []))
            remove(self.staging)
            try:
                yield
            except InputError:
                # The mended job may then take the folder without --overwrite.
                if (current := self.manifest()) and current.status == "running" and not self._has_checkpoints():
                    self._write(current.model_copy(update={"status": "failed"}))
                raise

    def publish(self, manifest: Manifest) -> None:
        """Move the staged files into place. The manifest comes last, so `complete` means that all are there."""
        names = sorted(entry.name for entry in self.staging.iterdir())
        earlier = self.manifest()
        outdated = sorted({*names, *(earlier.files if earlier else [])})
        self._write(manifest.model_copy(update={"status": "running", "files": outdated}))
        for name in outdated:
            if name == UPath(name).name and name not in ("", ".", ".."):
                remove(self.path / name)
        for name in names:
            move(self.staging / name, self.path / name)
        self._write(manifest.model_copy(update={"files": names}))
        remove(self.staging)

    def withdraw(self) -> None:
        """Move the results back to be staged again."""
        manifest = self.manifest()
        assert manifest
        self._write(manifest.model_copy(update={"status": "running"}))
        for name in manifest.files:
            move(self.path / name, self.staging / name)

    def _write(self, manifest: Manifest) -> None:
        write_json(self.path / MANIFEST, manifest.model_dump(mode="json"))

    def _has_checkpoints(self) -> bool:
        return (self.work / "checkpoints").exists()

    def _refuse_if_taken(self, job: Mapping[str, object]) -> None:
        remedy = "Choose another --out, or pass --overwrite."
        if (earlier := self.manifest()) is None:
            names = [entry.name for entry in self.path.iterdir()] if self.path.exists() else []
            # A run killed before its first manifest leaves only the lock.
            if names and not (names == [WORK] and any(self.work.glob("lock*"))):
                raise InputError(f"{self.path} holds files that are not a Sojourn run. {remedy}")
        elif earlier.status != "failed" and (key := _first_difference(earlier.job, job)):
            raise InputError(f"{self.path} holds the run of another job: {key} differs. {remedy}")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder's lock, or raise an `UnavailableError` if another run has it."""
        try:
            self.work.mkdir(parents=True, exist_ok=True)
        except StorageError:
            raise
        except OSError as error:
            raise InputError(f"Cannot write to {self.path}: {error.strerror}. Choose another --out.") from None
        taken = f"Another run is writing to {self.path}. Wait, or choose another --out."
        with locked(self.work / "lock", taken, self.path):
            yield


def _first_difference(earlier: object, current: object, key: str = "") -> str | None:
    """The dotted name of the first key that differs."""
    if not (isinstance(earlier, dict) and isinstance(current, Mapping)):
        return None if earlier == current else key
    names = dict.fromkeys([*earlier, *current])
    differences = (_first_difference(earlier.get(name), current.get(name), f"{key}.{name}") for name in names)
    return next((found.lstrip(".") for found in differences if found), None)
