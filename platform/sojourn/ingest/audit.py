"""Turn the statistics of reading into errors that stop the run, and warnings that do not."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from upath import UPath

from sojourn.ingest.currencies import currency_warnings
from sojourn.ingest.decisions import merged_id_counts, rows_by_day
from sojourn.ingest.formats.chunks import ANONYMOUS, BOT, CONSENT_DENIED
from sojourn.ingest.placeholders import shared_id_warnings
from sojourn.ingest.plan import AUXILIARY, USER_AGENT
from sojourn.ingest.tables import LandedTable
from sojourn.ingest.time_outliers import AFTER_UNTIL, STRAY_TIME, date_of
from sojourn.ingest.values.text import loose
from sojourn.schemas.errors import InputError, quoted
from sojourn.schemas.events import LOGIN
from sojourn.store.files import remove, writing
from sojourn.store.results import csv_bytes

SET_ASIDE = "set_aside.csv"
_EMPTY_IDS = ' If visitors with no id are to be expected, add "" to input.{}.placeholders.'
_WHY_EMPTY = {
    BOT: ("all rows are those of bots", "Set bots.by_user_agent = false"),
    ANONYMOUS: ("no row has a person's id", "Check input.{}.columns.customer"),
    CONSENT_DENIED: ("consent was denied for all rows", "Check input.{}.path"),
    AFTER_UNTIL: ("all rows are too late", "Check input.{}.until"),
}


class UnreadableError(InputError):
    """More rows cannot be used than the job allows."""


def audit(tables: Mapping[str, LandedTable], listing: UPath | None) -> list[str]:
    """Return the warnings about landed tables, or raise an `InputError` if they cannot be used.

    Unreadable rows are first written to the CSV file `listing`, so that a warning or an error can point there.
    """
    if listing is not None:
        if any(stats.first_faults for table in tables.values() for stats in table.file_stats):
            _list_faults(tables.values(), listing)
        else:
            remove(listing)
    warnings: list[str] = []
    for table in tables.values():
        lookups = [other for other in tables.values() if other.plan.joined_to == table.plan.name]
        joined_columns = {name for lookup in lookups for name in lookup.kinds}
        warnings += _check_rows(table, listing)
        warnings += _check_columns(table, joined_columns)
        warnings += _check_ids(table)
        warnings += _check_times(table)
        warnings += _check_currencies(table)
        warnings += _format_notes(table)
    return warnings


def _format_notes(table: LandedTable) -> list[str]:
    """The parsers' warnings: for each topic, that of the first file which has one."""
    notes = [(topic, f"{file.source}, {note}") for file in table.files for topic, note in file.stats.notes.items()]
    return list(dict(reversed(notes)).values())


def _check_rows(table: LandedTable, listing: UPath | None) -> Iterator[str]:
    """Warn of unreadable rows. Raise if they are too many, or if no row is left."""
    name = table.plan.name
    if unreadable := table.unreadable:
        reason = unreadable.most_common(1)[0][0]
        share = unreadable.total() / table.rows_read
        limit = table.plan.source.max_unreadable
        example = _first_fault(table, reason)
        count = f"{unreadable.total():,} of {table.rows_read:,} rows of {name} ({share:.2%})"
        if share > limit:
            listed = f"; {listing} lists them" if listing else ""
            hint = _EMPTY_IDS.format(name) if reason == "no_customer" else ""
            raise UnreadableError(
                f"{example} In all, {count} cannot be used{listed}. "
                f"That is above input.{name}.max_unreadable = {limit:g}, so the run stops. Mend them, or raise it."
                + hint
            )
        where = f" in {SET_ASIDE}" if listing else ""
        yield f"{count} cannot be used and are set aside{where}. {example}"
    if not table.rows:
        commonest = max(table.set_aside, key=table.set_aside.__getitem__, default="")
        why, remedy = _WHY_EMPTY.get(commonest, ("no usable row is", "Check input.{}.path"))
        raise InputError(f"input.{name} is empty: {why} in {table.where}. {remedy.format(name)}.")


def _first_fault(table: LandedTable, reason: str) -> str:
    file = next(file for file in table.files if reason in file.stats.first_faults)
    fault = file.stats.first_faults[reason]
    return f"{file.source}, line {fault.line}: {fault.detail}."


def _check_ids(table: LandedTable) -> Iterator[str]:
    """Warn of ids that were taken for placeholders, of many anonymous rows, and of ids that many people may share."""
    plan = table.plan
    if not plan.fitted:
        for role, ids in table.conventions.placeholders.items():
            yield (
                f"The {role} {quoted(ids)} is taken for a placeholder, since it does not behave like one person's. "
                f"If it is somebody's id, add it to input.{plan.name}.real_ids."
            )
    lost = table.set_aside[ANONYMOUS] + table.set_aside[CONSENT_DENIED]
    if lost > table.rows_read / 10:
        yield (
            f"{lost:,} of {table.rows_read:,} rows of {plan.name} are anonymous or lack consent, and are set aside. "
            "The results describe the other visitors only."
        )
    if not plan.fitted and not plan.joined_to:
        yield from shared_id_warnings(plan, merged_id_counts(table.file_stats), table.rows)


def _check_times(table: LandedTable) -> Iterator[str]:
    """Warn of rows set aside for their outlying times, and of a few late rows that were kept."""
    if (period := table.period) is None:
        return
    key = f"input.{table.plan.name}.until"
    if count := table.set_aside[STRAY_TIME]:
        days = rows_by_day(table.file_stats)
        yield (
            f"{count:,} {'row lies' if count == 1 else 'rows lie'} far outside the log's days, {date_of(min(days))} to "
            f"{date_of(max(days))}, and {'is' if count == 1 else 'are'} set aside. {_first_fault(table, STRAY_TIME)} "
            f"To keep such rows, set {key} to the log's last day."
        )
    if period.doubtful is not None:
        late = {day: rows for day, rows in rows_by_day(table.file_stats).items() if day > period.doubtful}
        yield (
            f"The log pauses from {date_of(period.doubtful)} to {date_of(min(late))}, and then has only "
            f"{sum(late.values()):,} of its rows. They move its end, so that all earlier visits and journeys count as "
            f"finished. Set {key} to the log's last day."
        )


def _check_currencies(table: LandedTable) -> Iterator[str]:
    counts: dict[str, Counter[str]] = {}
    for stats in table.file_stats:
        for name, rows in stats.currencies.items():
            if table.kinds.get(name) == "number":
                counts.setdefault(name, Counter()).update(rows)
    return currency_warnings(table.plan, counts, table.conventions.in_usd)


def _check_columns(table: LandedTable, joined_columns: set[str]) -> Iterator[str]:
    """Raise for a needed column that no file has, and warn of one that only some files have."""
    plan = table.plan
    files = [file for file in table.files if file.stats.rows]
    headers = list(dict.fromkeys(header for file in files for header in file.stats.headers))
    for name, column in plan.columns.items():
        is_needed = not column.optional or (plan.source.columns.get(name) and not column.outcome)
        if not is_needed:
            continue
        lacking = [file.source for file in files if name not in file.stats.found]
        if len(lacking) == len(files) and name not in joined_columns:
            raise plan.missing_column_error(name, table.where, headers)
        if 0 < len(lacking) < len(files) and name != LOGIN:
            more = f" and {len(lacking) - 1:,} more files" if len(lacking) > 1 else ""
            yield f'Column "{plan.headers(name)[0]}" is not in {lacking[0]}{more}, and counts as empty there.'
    for name in plan.source.columns.keys() & (set(AUXILIARY) - {USER_AGENT}):
        stated = {loose(header) for header in plan.auxiliary_headers(name)}
        if stated and stated.isdisjoint(map(loose, headers)) and not plan.fitted:
            raise plan.missing_column_error(name, table.where, headers)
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
