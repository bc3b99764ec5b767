"""Let a model begin its fit on a small input in this process, to learn what it would refuse."""

from collections.abc import Mapping

import pandas as pd

from sojourn.engine.in_process import Silent, shards_of
from sojourn.ingest.splitting import SplitTable
from sojourn.ingest.tables import LandedTable
from sojourn.jobs.loading import Task
from sojourn.jobs.screening import frames
from sojourn.modelling.model import Data

MAX_ROWS = 300_000


def dry_run(task: Task, tables: Mapping[str, LandedTable], plain: Mapping[str, SplitTable]) -> list[str]:
    """The model's warnings, or its `InputError`."""
    lookups = {name: table for name, table in plain.items() if tables[name].plan.joined_to}
    rows = {name: table.frame(0) for name, table in plain.items() if name not in lookups}
    for name in tables.keys() - plain.keys():
        parts = [part for file in tables[name].files for part in frames(file, tables[name].kinds, lookups)]
        rows[name] = pd.concat(parts, ignore_index=True)
    kinds = {name: table.kinds for name, table in tables.items()}
    return task.model.dry_run(task.job, Data(shards_of([rows]), Silent(), kinds=kinds))
