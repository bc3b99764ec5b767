"""The runs of a nightly job. One small file names the promoted run, so a promotion happens whole or not at all."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from itertools import count
from warnings import warn

from upath import UPath

from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.registry import NAME_FORMAT, Index, Night
from sojourn.schemas.run import FORMAT
from sojourn.store.files import move, read_json, remove, write_json
from sojourn.store.folder import MANIFEST, UNFINISHED, WORK, RunFolder
from sojourn.store.locks import locked
from sojourn.store.recovery import NIGHT, is_finished, reconciled, run_names

INDEX = "registry.json"
KILLED = "It stopped before its end, as when its process is killed or its host fails."
_MAX_IDLE = 1000


class Registry:
    """A folder of nightly runs. `tell` is given what the user should know, such as that the index was rebuilt."""

    def __init__(self, path: UPath, tell: Callable[[str], None] = warn) -> None:
        self.path = path
        self.work = path / WORK
        self.runs = path / "runs"
        self._tell = tell
        self._told: set[str] = set()

    def exists(self) -> bool:
        """Whether the folder has an index or any run."""
        return (self.path / INDEX).exists() or bool(run_names(self.runs))

    def index(self) -> Index:
        """The index, with whatever the folders show that it lacks. This writes nothing."""
        if not self.exists():
            raise InputError(f"{self.path} is not a registry: it has no {INDEX}. Give the --registry of a nightly job.")
        stored = self._stored()
        index, notes = reconciled(stored, self.runs)
        if stored is None:
            notes.insert(0, f"{self.path / INDEX} is lost or damaged, so the index is rebuilt from the run folders.")
        for note in notes:
            if note not in self._told:
                self._told.add(note)
                self._tell(note)
        return index

    def folder(self, name: str) -> RunFolder:
        """The folder of the run with this name. All runs share the registry's work folder, and so its caches."""
        return RunFolder(self.runs / name, self.work)

    def latest(self) -> RunFolder:
        """The folder of the run in use."""
        if (name := self.index().latest) is None:
            raise InputError(f"{self.path} has no promoted run yet. `sojourn runs` shows why.")
        return self.folder(name)

    def night(self, name: str) -> Night:
        """The index entry of the night with this name."""
        nights = {night.name: night for night in self.index().nights}
        if name not in nights:
            raise InputError(f'{self.path} has no run "{name}". {suggest(name, nights)}')
        return nights[name]

    @contextmanager
    def claimed(self, create: bool = False) -> Iterator[Index]:
        """Lock the registry and give its index. A night that did not end is listed as failed.

        This needs no room on the disk.
        """
        if not (self.exists() or create):
            self.index()  # raises, saying that this is no registry
        if not self.exists() and self.path.exists():
            names = {self.path.name} if self.path.is_file() else {entry.name for entry in self.path.iterdir()}
            if any(name != WORK and not name.endswith(".partial") for name in names):
                raise InputError(f"{self.path} holds something other than a registry. Choose another --registry.")
        self.work.mkdir(parents=True, exist_ok=True)
        with locked(self.work / "lock", f"Another command is writing to {self.path}. Wait for it.", self.path):
            index = self.index() if self.exists() else Index()
            if index.running:
                night = Night(name=index.running, data="")
                night.fail("run", KILLED)
                self._add(index, night)
            yield index

    def begin(self, index: Index) -> Night:
        """Note a new night in the claimed index, so that it is on record even if its process is killed."""
        stem = f"{datetime.now(UTC):{NAME_FORMAT}}"
        taken = {*index.idle, *(night.name for night in index.nights)}
        names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
        index.running = next(name for name in names if name not in taken and not (self.runs / name).exists())
        self.save(index)
        return Night(name=index.running, data="")

    def record(self, index: Index, night: Night) -> None:
        """End the night that has begun."""
        night.chosen_at = time.time() if night.promoted else None
        self._add(index, night)
        self.save(index)

    def record_idle(self, index: Index, night: Night) -> None:
        """End a night that found nothing new."""
        index.idle = [*index.idle, night.name][-_MAX_IDLE:]
        index.running = None
        self.save(index)

    def roll_back(self, name: str | None) -> str:
        """Put the run `name` in use, or else the promoted run before the present one. Return its name."""
        with self.claimed() as index:
            if name is None:
                promoted = [n.name for n in index.nights if (n.promoted and n.fitted) or n.name == index.latest]
                if index.latest is None or not promoted.index(index.latest):
                    raise InputError(f"{self.path} has no earlier promoted run to go back to.")
                name = promoted[promoted.index(index.latest) - 1]
            night = next((night for night in index.nights if night.name == name), None) or self.night(name)
            if not night.fitted:
                raise InputError(f"The run {name} stopped before its fit, or is deleted. Choose another.")
            index.latest = name
            night.chosen_at = time.time()
            self.save(index)
            return name

    def rebuild(self) -> Index:
        """Store the index as the folders show it."""
        with self.claimed() as index:
            self.save(index)
            return index

    def prune(self, keep: int) -> list[str]:
        """Delete all but the newest `keep` runs and the latest. Returns the names of those deleted.

        Failed nights do not count towards `keep`. Files go before the index is written, so a full disk is no obstacle.
        """
        with self.claimed() as index:
            counted = [position for position, night in enumerate(index.nights) if not night.failed]
            if not keep:
                first_kept = len(index.nights)
            elif len(counted) > keep:
                first_kept = counted[-keep]
            else:
                first_kept = 0
            old = [night.name for night in index.nights[:first_kept] if night.name != index.latest]
            for leftover in [*self.path.glob(".*.partial"), self.work / "staging", self.work / UNFINISHED]:
                remove(leftover)
            for name in old:
                remove(self.runs / name / MANIFEST)  # from here on it is no run
                remove(self.runs / name)
            if old:
                index.nights = [night for night in index.nights if night.name not in old]
                self.save(index)
            return old

    def save(self, index: Index) -> None:
        """Replace the index, and then each run's own copy of its entry, from which the index can be rebuilt."""
        stored = self._stored()
        if stored is None and (self.path / INDEX).exists():
            remove(damaged := self.path / f"{INDEX}.damaged")
            move(self.path / INDEX, damaged)
        write_json(self.path / INDEX, index.model_dump(mode="json"))
        copied = {path.parent.name for path in self.runs.glob(f"*/{NIGHT}")}
        for night in index.nights:
            if night.fitted and not (stored and night in stored.nights and night.name in copied):
                with suppress(OSError):  # the index has been written, and that is what takes effect
                    write_json(self.runs / night.name / NIGHT, night.model_dump(mode="json"))

    def _add(self, index: Index, night: Night) -> None:
        """Add an ended night to the index. Its folder is deleted if unfinished, and otherwise stays."""
        night.fitted = is_finished(self.runs / night.name)
        if not night.fitted:
            remove(self.runs / night.name)
        index.nights.append(night)
        if night.promoted:
            index.latest = night.name
        index.running = None

    def _stored(self) -> Index | None:
        """The index as it is stored, or None if it is lost or damaged."""
        try:
            content = read_json(self.path / INDEX)
            if content["format"] <= FORMAT:
                return Index.model_validate(content)
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None
        raise InputError(
            f"{self.path} has format {content['format']}, and this Sojourn reads {FORMAT}. Upgrade Sojourn."
        )
