"""Judge what reading found: which faults stop the run, and which are warnings."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from upath import UPath

from sojourn.ingest.receipts import BOT
from sojourn.ingest.tables import LandedTable
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import LOGIN
from sojourn.store.files import remove, writing
from sojourn.store.results import csv_bytes

SET_ASIDE = "set_aside.csv"


def audit(tables: Mapping[str, LandedTable], listing: UPath | None) -> list[str]:
    """Warnings, or an `InputError`. Unreadable rows are first written to `listing`, so that either can point there."""
    if listing is not None and any(_unreadable(table) for table in tables.values()):
        _list_faults(tables.values(), listing)
    elif listing is not None:
        remove(listing)
    warnings: list[str] = []
    for table in tables.values():
        warnings += _judge_rows(table, listing)
        added = {name for other in tables.values() if other.plan.joined_to == table.plan.name for name in other.kinds}
        warnings += _judge_columns(table, added)
        notes = [
            (topic, f"{file.source}, {note}") for file in table.files for topic, note in file.receipt.notes.items()
        ]
        warnings += dict(reversed(notes)).values()
    return warnings


def _unreadable(table: LandedTable) -> Counter[str]:
    return Counter({reason: count for reason, count in table.set_aside.items() if reason != BOT})


def _judge_rows(table: LandedTable, listing: UPath | None) -> Iterator[str]:
    name, limit = table.plan.name, table.plan.source.max_unreadable
    if unreadable := _unreadable(table):
        reason, share = unreadable.most_common(1)[0][0], unreadable.total() / table.rows_read
        file = next(file for file in table.files if reason in file.receipt.first_faults)
        fault = file.receipt.first_faults[reason]
        example = f"{file.source}, line {fault.line}: {fault.detail}."
        count = f"{unreadable.total():,} of {table.rows_read:,} rows of {name} ({share:.2%})"
        if share > limit:
            raise InputError(
                f"{example} In all, {count} cannot be used{f'; {listing} lists them' if listing else ''}. "
                f"Mend them, or raise input.{name}.max_unreadable from {limit:g}."
            )
        yield f"{count} cannot be used and are set aside{f' in {SET_ASIDE}' if listing else ''}. {example}"
    if not table.rows:
        why = "all rows are those of bots" if table.rows_read and not unreadable else "no usable row is"
        remedy = "Set bots.by_user_agent = false" if "bots" in why else f"Check input.{name}.path"
        raise InputError(f"input.{name} is empty: {why} in {table.where}. {remedy}.")


def _judge_columns(table: LandedTable, added: set[str]) -> Iterator[str]:
    plan, files = table.plan, [file for file in table.files if file.receipt.rows]
    headers = list(dict.fromkeys(header for file in files for header in file.receipt.headers))
    for name, column in plan.columns.items():
        lacking = [file.source for file in files if name not in file.receipt.found]
        needed = not column.optional or (name in plan.source.columns and not column.outcome)
        if needed and len(lacking) == len(files) and name not in added:
            raise plan.lacks(name, table.where, headers)
        if needed and 0 < len(lacking) < len(files) and name != LOGIN:
            more = f" and {len(lacking) - 1:,} more files" if len(lacking) > 1 else ""
            yield f'Column "{plan.headers(name)[0]}" is not in {lacking[0]}{more}, and counts as empty there.'
    if plan.joined_to and len(table.kinds) == 1:
        yield f"input.{plan.name} has no column that the job uses, so joining it changes nothing."


def _list_faults(tables: Iterable[LandedTable], path: UPath) -> None:
    with writing(path) as listing:
        listing.write(b"table,source,line,reason,detail\n")
        for table in tables:
            for file in table.files:
                for faults in file.faults():
                    frame = faults.to_pandas().assign(table=table.plan.name, source=file.source)
                    listing.write(csv_bytes(frame[["table", "source", "line", "reason", "detail"]], header=False))
