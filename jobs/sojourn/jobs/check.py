"""Check a job against the first rows of its input, with no cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import pandas as pd

from sojourn.inference.compute import add_up
from sojourn.ingest.landing import sample
from sojourn.ingest.sources import find_files
from sojourn.jobs.loading import Task
from sojourn.jobs.stages import on_rows
from sojourn.schemas.errors import InputError

R = TypeVar("R")
MOST_FILES = 8


@dataclass(frozen=True)
class Sample:
    """The first rows of some of each table's files."""

    frames: dict[str, dict[str, pd.DataFrame]]  # table -> file -> rows
    files: dict[str, int]  # how many each table has in all

    def total(self, table: str, function: Callable[[pd.DataFrame], R]) -> R:
        return add_up(on_rows(function, source, frame) for source, frame in self.frames[table].items())


def check(task: Task) -> tuple[Sample, list[str]]:
    """The rows looked at, and warnings. A fault raises `InputError`."""
    frames, counts = {}, {}
    for name, plan in task.plans.items():
        files = find_files(name, plan.source)
        chosen = files[:: -(-len(files) // MOST_FILES)]
        frames[name] = {str(file.path): rows for file in chosen if len(rows := sample(plan, file))}
        counts[name] = len(files)
        if not frames[name]:
            raise InputError(f"input.{name} is empty: no usable row is in {chosen[0].path}. Check input.{name}.path.")
    rows_seen = Sample(frames, counts)
    return rows_seen, task.model.screen(task.job, rows_seen, False)
