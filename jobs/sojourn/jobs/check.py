"""Check a job against its input or a sample of it, with no cluster, and show how the rows were understood."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd
from upath import UPath

from sojourn.ingest.audit import UnreadableError, audit
from sojourn.ingest.bots import all_bots, overactive_warning
from sojourn.ingest.lookups import with_shared_kinds
from sojourn.ingest.plan import Plan
from sojourn.ingest.sizes import expected_rows
from sojourn.ingest.sources import InputFile, evenly_spaced, find_files
from sojourn.ingest.splitting import split
from sojourn.ingest.tables import LandedTable, land_table, serial_map
from sojourn.ingest.values.ambiguity import AmbiguousValueError
from sojourn.ingest.values.text import fold
from sojourn.jobs import dry_run
from sojourn.jobs.expectation import Expectation
from sojourn.jobs.loading import Task
from sojourn.jobs.screening import LandedFiles, frames
from sojourn.modelling.model import BY_A_SAMPLE
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import EventJob
from sojourn.schemas.tables import FILE, LINE

MAX_FILES = 8
MAX_ROWS = 10_000  # of each file, give or take a block
SHOWN_COLUMNS = 8  # of the first rows; more would not fit a terminal
SMALL_BYTES, SMALL_FILES = 4 * 2**20, 500
QUICK_BYTES = 100 * 2**20


@dataclass(frozen=True)
class Checked:
    """What `check` found in a job that it did not refuse."""

    views: list[tuple[str, pd.DataFrame]]  # tables to show, with their titles
    warnings: list[str]
    expectation: Expectation | None = None
    whole: bool = False  # every row was read

    @property
    def verdict(self) -> str:
        """The finding in one sentence."""
        rows = "" if self.whole or not self.views else " in a sample of the rows"
        if count := len(self.warnings):
            return f"nothing{rows} would stop the run, but {count} warning{'s' * (count > 1)} may bear on its result."
        return f"no fault found{rows}."


def check(task: Task) -> Checked:
    """What would stop a run raises `InputError`.

    Small inputs are read whole. Of larger ones a sample is read, and then all, if it leaves a doubt and that is quick.
    """
    if unseen := [plan.source.table for plan in task.plans.values() if plan.source.table]:
        return Checked([], [f"Only the job's keys were checked, since reading {unseen[0]} takes Spark."])
    files = {name: find_files(name, plan.source) for name, plan in task.plans.items()}
    size, count = sum(file.size for own in files.values() for file in own), sum(map(len, files.values()))
    if size <= SMALL_BYTES and count <= SMALL_FILES:
        return _checked(task, files, None)
    try:
        checked = _checked(task, files, MAX_ROWS)
    except AmbiguousValueError:  # later rows may settle it
        return _checked(task, files, None)
    except UnreadableError as error:
        if size <= QUICK_BYTES:
            return _checked(task, files, None)
        raise InputError(f"{error} That is judged by a sample; the run stops if the other rows are like it.") from None
    in_doubt = any(warning.startswith(BY_A_SAMPLE) for warning in checked.warnings)
    return _checked(task, files, None) if in_doubt and size <= QUICK_BYTES else checked


def _checked(task: Task, files: Mapping[str, list[InputFile]], most_rows: int | None) -> Checked:
    with tempfile.TemporaryDirectory(prefix="sojourn-check-") as scratch:
        work = UPath(scratch)
        tables = with_shared_kinds(
            {name: _sample(plan, files[name], work / name, most_rows) for name, plan in task.plans.items()}
        )
        whole = all(_is_whole(table, files[name]) for name, table in tables.items())
        warnings = audit(tables, None)
        plain = {
            name: split(table, 1, work, serial_map) for name, table in tables.items() if not table.plan.table.events
        }
        lookups = {name: table for name, table in plain.items() if tables[name].plan.joined_to}
        warnings += task.model.screen(task.job, LandedFiles(tables, lookups, serial_map), whole)
        if whole and sum(table.rows for table in tables.values()) <= dry_run.MAX_ROWS:
            warnings = list(dict.fromkeys([*warnings, *dry_run.dry_run(task, tables, plain)]))
        views: list[tuple[str, pd.DataFrame]] = []
        for name, table in tables.items():
            if table.plan.table.events and isinstance(task.job, EventJob):
                warnings += _overactive(task.job, table)
            first = next(file for file in table.files if file.stats.rows)
            rows = next(frames(first, table.kinds, lookups if table.plan.table.events else {}))
            views += _views(table, len(files[name]), rows)
        if task.model.explain:
            views += task.model.explain(task.job, LandedFiles(tables, lookups, serial_map))
        sizes = {name: expected_rows(table, files[name]) for name, table in tables.items()}
    return Checked(views, warnings, Expectation.of(task, sizes), whole)


def _sample(plan: Plan, files: list[InputFile], cache: UPath, most_rows: int | None) -> LandedTable:
    if most_rows is None or plan.joined_to:
        return land_table(plan, files, cache, serial_map)
    chosen = evenly_spaced(files, MAX_FILES)
    return land_table(plan, chosen, cache, serial_map, most_rows, sampled=len(chosen) < len(files))


def _overactive(job: EventJob, log: LandedTable) -> list[str]:
    """What Spark would find of `bots.max_events`."""
    if sum(stats.busiest for stats in log.file_stats) <= job.bots.max_events:
        return []
    customers = pd.concat([rows["customer"].to_pandas() for file in log.files for rows in file.batches()])
    counts = customers.value_counts()
    if (bots := counts[counts > job.bots.max_events]).sum() == log.rows:
        raise all_bots(job)
    return [overactive_warning(int(bots.sum()), bots.index.tolist())] if len(bots) else []


def _is_whole(table: LandedTable, files: list[InputFile]) -> bool:
    return len(table.files) == len(files) and all(file.stats.whole for file in table.files)


def _views(table: LandedTable, files: int, rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    name, file_stats = table.plan.name, [file.stats for file in table.files if file.stats.rows]
    forms = ", ".join(dict.fromkeys(stats.form for stats in file_stats))
    columns = []
    for column, kind in table.kinds.items():
        header = next(stats.found[column] for stats in file_stats if column in stats.found)
        example = file_stats[0].first_values.get(column)
        read = rows.loc[rows[LINE] == example.line, column].dropna() if example else pd.Series()
        shown = (example.value, str(read.iloc[0])) if example and len(read) else ("", "")
        columns.append((column, header, kind, *shown))
    yield (
        f"{name}: {table.rows_read:,} rows from {len(table.files)} of {files} files, read as {forms}",
        pd.DataFrame(columns, columns=["column", "in the file", "kind", "first value", "read as"]),
    )
    if seen := sum((stats.events for stats in file_stats), Counter[str]()):
        events = [(one, table.plan.event_names.get(fold(one), "other"), count) for one, count in seen.most_common(30)]
        yield f"{name}: event names", pd.DataFrame(events, columns=["in the file", "read as", "rows"])
    if table.set_aside:
        yield f"{name}: set aside", pd.DataFrame(table.set_aside.most_common(), columns=["reason", "rows"])
    yield f"{name}: first rows", rows.drop(columns=[FILE, LINE]).iloc[:5, :SHOWN_COLUMNS]
