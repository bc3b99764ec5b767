"""Checkpoints: the coordinator's file is written last, so one that has it is whole."""

import io
import logging
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TypeVar, cast

import numpy as np
from upath import UPath

from sojourn.engine.pool import Pool
from sojourn.schemas.credentials import without_credentials
from sojourn.statistics.arrays import Arrays
from sojourn.store.files import is_local, keep_only, read_arrays, remove, write_arrays

T = TypeVar("T")
log = logging.getLogger(__name__)

COORDINATOR = "globals.npz"
CHECKPOINT_COST = 0.05  # the most of the running time that checkpoints may take
_FAILED = "A checkpoint could not be written"


class Checkpoints:
    """The checkpoints of one set of chains, a folder for each. The two newest are kept, in case one is damaged."""

    def __init__(self, folder: UPath) -> None:
        self.folder = folder

    def at(self, sweep: int) -> UPath:
        """The folder of the checkpoint after so many sweeps."""
        return self.folder / f"{sweep:09}"

    def newest_first(self) -> list[UPath]:
        """The folders of the checkpoints that were committed."""
        return sorted((path.parent for path in self.folder.glob(f"*/{COORDINATOR}")), key=str, reverse=True)

    def commit(self, sweep: int, arrays: Mapping[str, object]) -> None:
        """Write the coordinator's file, once the shards' are there, and delete older checkpoints."""
        write_arrays(self.at(sweep) / COORDINATOR, arrays)
        try:
            earlier = [path.name for path in self.newest_first() if path.name < self.at(sweep).name]
            keep_only(self.folder, {self.at(sweep).name, *earlier[:1]})
        except OSError as error:  # this one is whole, and the next tries again
            log.warning("Cannot delete old checkpoints: %s", without_credentials(str(error)))

    def abandon(self, sweep: int) -> None:
        """Free the disk of a failed checkpoint. In a store that is out of reach, that is left to the next commit."""
        with suppress(OSError):
            if is_local(self.folder) and not (self.at(sweep) / COORDINATOR).exists():
                remove(self.at(sweep))


def warn_of_failure(pool: Pool, error: OSError) -> None:
    """The first failure of a run is a warning, and later ones go to its log."""
    failure = f"{_FAILED} ({without_credentials(str(error)).rstrip('.')})."
    if any(warning.startswith(_FAILED) for warning in pool.warnings):
        log.warning(failure)
    else:
        pool.warn(f"{failure} That does not change the results, but an interruption would lose more work.")


def as_stored(arrays: Arrays) -> Arrays:
    """The arrays with the types and layout that they have when they are read from a checkpoint."""
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **arrays)
    file.seek(0)
    with np.load(file, allow_pickle=False) as stored:
        return dict(stored)


def shard_file(checkpoint: UPath, shard: int) -> UPath:
    """The file with one shard's latent variables."""
    return checkpoint / f"shard-{shard:05}.npz"


def read_whole(path: UPath) -> Arrays | None:
    """The arrays in a file, or None if it is missing, cut short or fails its checksum."""
    try:
        return read_arrays(path)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        if isinstance(error, OSError) and not isinstance(error, FileNotFoundError) and not is_local(path):
            raise  # the store is at fault, and a fit that started again would delete a good checkpoint
        log.warning("Cannot use %s: %s", path, error)
        return None


def flatten(states: Sequence[object], prefix: str = "chain") -> dict[str, object]:
    """Named tuples of arrays, nested or not, as one dict of arrays named by their positions."""
    flat: dict[str, object] = {}
    for position, state in enumerate(states):
        name = f"{prefix}.{position}"
        flat |= flatten(state, name) if isinstance(state, tuple) else {name: state}
    return flat


def restore(template: T, arrays: Arrays, name: str) -> T:
    """The state that `flatten` stored under `name`, with the types of `template`.

    A last field that was added since the checkpoint was written keeps the template's value.
    """
    if isinstance(template, tuple):
        parts = (restore(part, arrays, f"{name}.{position}") for position, part in enumerate(template))
        return cast(T, getattr(template, "_make", tuple)(parts))
    if name not in arrays:
        return template
    return cast(T, arrays[name] if isinstance(template, np.ndarray) else arrays[name].item())
