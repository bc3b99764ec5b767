"""Tables that the workers write, a file for each shard."""

import uuid
from functools import partial

import pandas as pd
from upath import UPath

from sojourn.engine.context import RunContext
from sojourn.engine.pool import ShardTask, Slot
from sojourn.store.files import move, remove, write_frame
from sojourn.store.folder import UNFINISHED


def save_table(context: RunContext, name: str, table: ShardTask[pd.DataFrame]) -> None:
    """Write each shard's table into `name`.parquet among the run's results.

    Each attempt has its own folder, so a worker that was given up and wakes later cannot write among results.
    """
    if context.results is None:
        return
    attempts = context.results.with_name(UNFINISHED)
    attempt = attempts / uuid.uuid4().hex
    target = context.results / f"{name}.parquet"
    context.pool.run(partial(_write_part, table, attempt))
    remove(target)
    move(attempt, target)
    remove(attempts)


def _write_part(table: ShardTask[pd.DataFrame], folder: UPath, slot: Slot, shard: int) -> None:
    write_frame(folder / f"part-{shard:05}.parquet", table(slot, shard))
