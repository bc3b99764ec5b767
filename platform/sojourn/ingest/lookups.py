"""Product and customer tables, which are joined to events as a shard is loaded.

The join comes after sessionizing, so a change to such a table does not make Spark run again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.splitting import SplitTable
from sojourn.ingest.tables import LandedTable
from sojourn.schemas.events import LOGIN, LOOKUPS
from sojourn.schemas.tables import FILE, LINE, Column, Table

_OF_THE_EVENT = ("customer", "time", "event", "page", "page_type", "product", "rank", "url", "clicked", "purchased")


def lookup_table(name: str, events: Table, journey_key: Sequence[str]) -> Table:
    """What is read of a joined table: its key, and any attribute that the model wants."""
    key = LOOKUPS[name]
    columns = {
        attribute: Column(column.kind, optional=True)
        for attribute, column in events.columns.items()
        if attribute not in (*_OF_THE_EVENT, *journey_key)
    }
    return Table({key: Column("text")} | columns, optional=True, unique=(key,))


def with_shared_kinds(tables: Mapping[str, LandedTable]) -> dict[str, LandedTable]:
    """The tables, with an `auto` column made text in a log and all its lookups if it is text in one."""
    joined = [table for table in tables.values() if table.plan.joined_to or table.plan.table.events]
    text = {name for table in joined for name, kind in table.kinds.items() if kind == "text"}
    return dict(tables) | {
        table.plan.name: replace(table, kinds=table.kinds | dict.fromkeys(text & set(table.kinds), "text"))
        for table in joined
    }


@dataclass(frozen=True)
class Lookups:
    """The lookup tables in memory, by the column of events that joins each."""

    rows: dict[str, pa.Table]

    @staticmethod
    def load(tables: Mapping[str, SplitTable]) -> "Lookups":
        """Read lookup tables from storage, given by their names in the job."""
        return Lookups({LOOKUPS[name]: table.arrow().drop_columns([FILE, LINE]) for name, table in tables.items()})

    def join(self, events: pa.Table) -> pa.Table:
        """The events with the lookups' columns added. A value on the event's own row takes precedence."""
        for key, table in self.rows.items():
            ids = events[key]
            if key == "customer" and LOGIN in events.column_names:
                ids = pc.coalesce(events[LOGIN], ids)
            matched = table.drop_columns(key).take(pc.index_in(ids, table[key]))
            for name, values in zip(matched.column_names, matched.columns, strict=True):
                if name in events.column_names:
                    values = pc.coalesce(events[name], values)
                    events = events.drop_columns(name)
                events = events.append_column(name, values)
        return events

    def unmatched(self, events: pa.Table) -> dict[str, int]:
        """For each key, how many events have a value that its table lacks."""
        return {
            key: pc.index_in(events[key], table[key]).null_count - events[key].null_count
            for key, table in self.rows.items()
        }
