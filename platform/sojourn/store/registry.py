"""The runs of a nightly job. One small file names the promoted run, so a promotion happens whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from upath import UPath

from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.registry import Index, Night
from sojourn.schemas.run import FORMAT
from sojourn.store.files import keep_only, read_json, write_json
from sojourn.store.folder import WORK, RunFolder
from sojourn.store.locks import locked

INDEX = "registry.json"


class Registry:
    def __init__(self, path: UPath) -> None:
        self.path = path
        self.work = path / WORK

    def exists(self) -> bool:
        return (self.path / INDEX).exists()

    def index(self) -> Index:
        if not self.exists():
            raise InputError(f"{self.path} is not a registry: it has no {INDEX}. Give the --registry of a nightly job.")
        try:
            content = read_json(self.path / INDEX)
            if content["format"] <= FORMAT:
                return Index.model_validate(content)
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.path / INDEX} is damaged. Restore it; the runs beside it are whole.") from None
        raise InputError(
            f"{self.path} has format {content['format']}, and this Sojourn reads {FORMAT}. Upgrade Sojourn."
        )

    def folder(self, name: str) -> RunFolder:
        """All runs share the registry's caches."""
        return RunFolder(self.path / "runs" / name, self.work)

    def latest(self) -> RunFolder:
        if (name := self.index().latest) is None:
            raise InputError(f"{self.path} has no promoted run yet. `sojourn runs` shows why.")
        return self.folder(name)

    def night(self, name: str) -> Night:
        nights = {night.name: night for night in self.index().nights}
        if name not in nights:
            raise InputError(f'{self.path} has no run "{name}". {suggest(name, nights)}')
        return nights[name]

    @contextmanager
    def claimed(self, create: bool = False) -> Iterator[Index]:
        """Hold the registry. Whatever a crash left unfinished is cleared away."""
        if not (self.exists() or create):
            self.index()
        if not self.exists() and self.path.exists():
            names = {self.path.name} if self.path.is_file() else {entry.name for entry in self.path.iterdir()}
            if any(name != WORK and not name.endswith(".partial") for name in names):
                raise InputError(f"{self.path} holds something other than a registry. Choose another --registry.")
        self.work.mkdir(parents=True, exist_ok=True)
        with locked(self.work / "lock", f"Another command is writing to {self.path}. Wait for it."):
            if not self.exists():
                self._write(Index())
            self._sweep()
            yield self.index()

    def new_name(self) -> str:
        """The time, which sorts the runs."""
        name, taken = f"{datetime.now(UTC):%Y%m%d-%H%M%S}", {night.name for night in self.index().nights}
        return next(one for one in (name, *(f"{name}-{n + 2}" for n in range(len(taken)))) if one not in taken)

    def record(self, night: Night) -> None:
        index = self.index()
        self._write(Index(latest=night.name if night.promoted else index.latest, nights=[*index.nights, night]))

    def roll_back(self, name: str | None) -> str:
        """Make `name` the latest, or else the promoted run before the present one."""
        with self.claimed() as index:
            if name is None:
                promoted = [night.name for night in index.nights if night.promoted or night.name == index.latest]
                if index.latest is None or not promoted.index(index.latest):
                    raise InputError(f"{self.path} has no earlier promoted run to go back to.")
                name = promoted[promoted.index(index.latest) - 1]
            if not self.night(name).fitted:
                raise InputError(f"The run {name} stopped before its fit, so it has no model. Choose another.")
            self._write(index.model_copy(update={"latest": name}))
            return name

    def prune(self, keep: int) -> list[str]:
        """Delete all but the newest `keep` runs and the latest. Returns the names of those deleted."""
        with self.claimed() as index:
            old = [
                night.name for night in index.nights[: max(0, len(index.nights) - keep)] if night.name != index.latest
            ]
            self._write(index.model_copy(update={"nights": [night for night in index.nights if night.name not in old]}))
            self._sweep()
            return old

    def _sweep(self) -> None:
        keep_only(self.path / "runs", {night.name for night in self.index().nights})

    def _write(self, index: Index) -> None:
        write_json(self.path / INDEX, index.model_dump(mode="json"))
