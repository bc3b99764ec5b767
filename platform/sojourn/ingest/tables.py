"""Land all the files of a table, and decide what no single file can."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pyarrow as pa
from upath import UPath

from sojourn.ingest.decisions import Decisions, bearing_on, conventions_of, period_of
from sojourn.ingest.formats.ga4 import replaced_files
from sojourn.ingest.landing import Landed, Order, land
from sojourn.ingest.plan import Plan
from sojourn.ingest.receipts import Receipt, in_kinds
from sojourn.ingest.sources import InputFile
from sojourn.ingest.strays import Period
from sojourn.ingest.values.questions import settle
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import LOGIN, ROW_HASH
from sojourn.schemas.run import Conventions
from sojourn.schemas.tables import LINE, Kind

# Runs a function on each item, anywhere, and gives the results in order.
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
Receipts = Sequence[tuple[str, Receipt]]  # with the name of each one's file

_MOSTLY = 0.9  # a column with this share of numbers is one of numbers with faults, not one of text


def here(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """The `Spread` of a command that has no cluster."""
    return [function(item) for item in items]


@dataclass(frozen=True)
class LandedTable:
    plan: Plan
    files: list[Landed]
    kinds: dict[str, Kind]  # of the columns that some file has
    cached: frozenset[str] = frozenset()  # stems of the cache entries behind it
    conventions: Conventions = field(default_factory=Conventions)
    period: Period | None = None  # of a log whose stray times were looked for

    @property
    def receipts(self) -> list[Receipt]:
        return [file.receipt for file in self.files]

    @property
    def rows(self) -> int:
        return sum(file.receipt.rows for file in self.files)

    @property
    def rows_read(self) -> int:
        return sum(file.receipt.rows_read for file in self.files)

    @property
    def set_aside(self) -> Counter[str]:
        return sum((file.receipt.set_aside for file in self.files), Counter[str]())

    @property
    def unreadable(self) -> Counter[str]:
        return sum((file.receipt.unreadable for file in self.files), Counter[str]())

    @property
    def where(self) -> str:
        return self.files[0].source if len(self.files) == 1 else f"input.{self.plan.name} ({len(self.files)} files)"

    @property
    def stems(self) -> list[str]:
        """These change when the rows do."""
        return [file.path.stem for file in self.files if file.receipt.rows]


def typed_batches(file: Landed, kinds: Mapping[str, Kind]) -> Iterator[pa.Table]:
    return (in_kinds(rows, kinds, LOGIN, ROW_HASH, LINE) for rows in file.batches())


def land_table(
    plan: Plan,
    files: Sequence[InputFile],
    cache: UPath,
    spread: Spread,
    most_rows: int | None = None,
    sampled: bool = False,
) -> LandedTable:
    """Only files that the cache lacks are read. With `most_rows`, only about that many rows of each are.

    `sampled` says that these are not all the files of the table.
    """
    replaced = replaced_files([file.name for file in files]) if plan.source.format == "ga4" else set()
    decisions = [Decisions(replaced=file.name in replaced) for file in files]
    landed: dict[int, Landed] = {}
    made: dict[int, Decisions] = {}
    cached: set[str] = set()

    def land_changed() -> list[Receipt]:
        changed = [position for position, own in enumerate(decisions) if made.get(position) != own]
        orders = [Order(files[position], decisions[position], most_rows) for position in changed]
        landed.update(zip(changed, spread(partial(land, plan, cache), orders) if orders else [], strict=True))
        made.update(enumerate(decisions))
        cached.update(file.path.stem for file in landed.values())
        return [file.receipt for file in landed.values()]

    receipts = land_changed()
    named = [(file.name, receipt) for file, receipt in zip(files, receipts, strict=True)]
    kinds, conventions = kinds_of(plan, named), conventions_of(plan, receipts)
    answers = corrections(plan, named, kinds)
    for position, receipt in enumerate(receipts):
        own = bearing_on(conventions, receipt)
        decisions[position] = replace(decisions[position], answers=answers.get(position, {}), conventions=own)
    receipts = land_changed()
    period = None if sampled else period_of(plan, receipts)  # only now are the dates known
    if period:
        for position, receipt in enumerate(receipts):
            days = period.strays(receipt.days.get("time", {}))
            decisions[position] = replace(decisions[position], stray_days=days)
        land_changed()
    return LandedTable(plan, list(landed.values()), kinds, frozenset(cached), conventions, period)


def kinds_of(plan: Plan, receipts: Receipts) -> dict[str, Kind]:
    return {
        name: _kind_of_auto(name, receipts) if column.kind == "auto" else column.kind
        for name, column in plan.table.columns.items()
        if any(name in receipt.found for _, receipt in receipts)
    }


def corrections(plan: Plan, receipts: Receipts, kinds: Mapping[str, Kind]) -> dict[int, dict[str, str]]:
    """The files that guessed wrong, by position, with the answer for each column in doubt."""
    asked = [
        {name: question for name, question in receipt.questions.items() if kinds[name] != "text"}
        for _, receipt in receipts
    ]
    alike: dict[str, list[int]] = {}  # files of another form may come from another program
    for position, (_, receipt) in enumerate(receipts):
        alike.setdefault(receipt.form, []).append(position)
    wrong = {}
    for positions in alike.values():
        others = [asked[position] for position in positions]
        for position, own in zip(positions, others, strict=True):
            doubts = [name for name, question in own.items() if question.guesses]
            answers = {name: settle(plan.name, receipts[position][0], name, own, others) for name in doubts}
            if any(set(own[name].guesses) != {answer} for name, answer in answers.items()):
                wrong[position] = answers
    return wrong


def _kind_of_auto(name: str, receipts: Receipts) -> Kind:
    tallies = [(file, receipt.tallies[name]) for file, receipt in receipts if name in receipt.tallies]
    numbers, words = sum(tally.numbers for _, tally in tallies), sum(tally.words for _, tally in tallies)
    if any(tally.codes for _, tally in tallies):
        return "text"
    if words and numbers >= _MOSTLY * (numbers + words):
        file, word = next((file, tally.first_word) for file, tally in tallies if tally.first_word)
        raise InputError(
            f'{file}, line {word.line}: "{word.value}" in column "{name}" is not a number, though {numbers:,} of its '
            f"{numbers + words:,} values are. In the formula, write I({name}) to set such rows aside, "
            f"or C({name}) if the column is a category."
        )
    return "text" if words else "number"
