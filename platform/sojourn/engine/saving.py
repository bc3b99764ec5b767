"""Tables that the workers write, a file for each shard."""

import uuid
from collections.abc import Callable
from functools import partial

import pandas as pd
from upath import UPath

from sojourn.engine.crew import Crew
from sojourn.engine.host import Slot
from sojourn.store.files import move, remove, write_frame
from sojourn.store.folder import UNFINISHED


def save_table(crew: Crew, results: UPath, name: str, table: Callable[[Slot, int], pd.DataFrame]) -> None:
    """Each attempt has its own folder, so a worker that was given up and wakes later cannot write among results."""
    attempts, target = results.with_name(UNFINISHED), results / f"{name}.parquet"
    attempt = attempts / uuid.uuid4().hex
    crew.order(partial(_write_part, table, attempt))
    remove(target)
    move(attempt, target)
    remove(attempts)


def _write_part(table: Callable[[Slot, int], pd.DataFrame], folder: UPath, slot: Slot, shard: int) -> None:
    write_frame(folder / f"part-{shard:05}.parquet", table(slot, shard))
