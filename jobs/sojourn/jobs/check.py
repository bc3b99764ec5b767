"""Check a job against the first rows of its input, with no cluster, and show how they were understood."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd
from upath import UPath

from sojourn.ingest.audit import audit
from sojourn.ingest.lookups import with_shared_kinds
from sojourn.ingest.plan import Plan
from sojourn.ingest.sizes import expected_rows
from sojourn.ingest.sources import InputFile, find_files
from sojourn.ingest.splitting import split
from sojourn.ingest.tables import LandedTable, here, land_table
from sojourn.ingest.values.questions import UnsettledError
from sojourn.ingest.values.text import fold
from sojourn.jobs.expectation import Expectation
from sojourn.jobs.loading import Task
from sojourn.jobs.screening import LandedFiles, frames
from sojourn.schemas.tables import FILE, LINE

MOST_FILES = 8
MOST_ROWS = 10_000  # of each file, give or take a block
SHOWN_COLUMNS = 8  # of the first rows; more would not fit a terminal
SAMPLE_UNREADABLE = 0.5  # the share that condemns a table when only a sample of it is seen


@dataclass(frozen=True)
class Checked:
    views: list[tuple[str, pd.DataFrame]]  # tables to show, with their titles
    warnings: list[str]
    expectation: Expectation | None = None


def check(task: Task) -> Checked:
    """A fault raises `InputError`."""
    if unseen := [plan.source.table for plan in task.plans.values() if plan.source.table]:
        return Checked([], [f"Only the job's keys were checked, since reading {unseen[0]} takes Spark."])
    with tempfile.TemporaryDirectory(prefix="sojourn-check-") as scratch:
        work = UPath(scratch)
        samples = {name: _sample(plan, work / name) for name, plan in task.plans.items()}
        tables = with_shared_kinds({name: table for name, (table, _) in samples.items()})
        warnings = audit(tables, None)
        plain = {name: split(table, 1, work, here) for name, table in tables.items() if not table.plan.table.events}
        lookups = {name: table for name, table in plain.items() if tables[name].plan.joined_to}
        whole = all(_is_whole(*sample) for sample in samples.values())
        warnings += task.model.screen(task.job, LandedFiles(tables, lookups, here), whole)
        views: list[tuple[str, pd.DataFrame]] = []
        for name, table in tables.items():
            first = next(file for file in table.files if file.receipt.rows)
            rows = next(frames(first, table.kinds, lookups if table.plan.table.events else {}))
            views += _views(table, len(samples[name][1]), rows)
        if task.model.explain:
            views += task.model.explain(task.job, LandedFiles(tables, lookups, here))
        sizes = {name: expected_rows(*sample) for name, sample in samples.items()}
    return Checked(views, warnings, Expectation.of(task, sizes))


def _sample(plan: Plan, cache: UPath) -> tuple[LandedTable, list[InputFile]]:
    """The start of some of a table's files, and all its files."""
    files = find_files(plan.name, plan.source)
    chosen = files if plan.joined_to else files[:: -(-len(files) // MOST_FILES)]
    try:
        table = land_table(plan, chosen, cache, here, None if plan.joined_to else MOST_ROWS)
    except UnsettledError:  # later rows may settle it
        table = land_table(plan, files, cache, here)
    if not _is_whole(table, files):
        limit = max(plan.source.max_unreadable, SAMPLE_UNREADABLE)
        table = replace(table, plan=replace(plan, source=plan.source.model_copy(update={"max_unreadable": limit})))
    return table, files


def _is_whole(table: LandedTable, files: list[InputFile]) -> bool:
    return len(table.files) == len(files) and all(file.receipt.whole for file in table.files)


def _views(table: LandedTable, files: int, rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    name, receipts = table.plan.name, [file.receipt for file in table.files if file.receipt.rows]
    forms = ", ".join(dict.fromkeys(receipt.form for receipt in receipts))
    columns = []
    for column, kind in table.kinds.items():
        header = next(receipt.found[column] for receipt in receipts if column in receipt.found)
        example = receipts[0].first_values.get(column)
        read = rows.loc[rows[LINE] == example.line, column].dropna() if example else pd.Series()
        shown = (example.value, str(read.iloc[0])) if example and len(read) else ("", "")
        columns.append((column, header, kind, *shown))
    yield (
        f"{name}: {table.rows_read:,} rows from {len(table.files)} of {files} files, read as {forms}",
        pd.DataFrame(columns, columns=["column", "in the file", "kind", "first value", "read as"]),
    )
    if seen := sum((receipt.events for receipt in receipts), Counter[str]()):
        events = [(one, table.plan.event_names.get(fold(one), "other"), count) for one, count in seen.most_common(30)]
        yield f"{name}: event names", pd.DataFrame(events, columns=["in the file", "read as", "rows"])
    if table.set_aside:
        yield f"{name}: set aside", pd.DataFrame(table.set_aside.most_common(), columns=["reason", "rows"])
    yield f"{name}: first rows", rows.drop(columns=[FILE, LINE]).iloc[:5, :SHOWN_COLUMNS]
