"""Land all the files of a table, and decide what no single file can."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pyarrow as pa
from upath import UPath

from sojourn.ingest.decisions import Decisions, conventions_of, period_of, relevant_conventions
from sojourn.ingest.formats.ga4 import replaced_files
from sojourn.ingest.landing import LandedFile, Order, land
from sojourn.ingest.plan import Plan
from sojourn.ingest.read_stats import ReadStats, select_kinds
from sojourn.ingest.sources import InputFile
from sojourn.ingest.time_outliers import Period
from sojourn.ingest.values.ambiguity import resolve_ambiguity
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import LOGIN, ROW_HASH
from sojourn.schemas.run import Conventions
from sojourn.schemas.tables import LINE, Kind

# Runs a function on each item, anywhere, and gives the results in order.
ParallelMap = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
NamedStats = Sequence[tuple[str, ReadStats]]  # with the name of each one's file

_MOSTLY = 0.9  # a column with this share of numbers is one of numbers with faults, not one of text


def serial_map(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """The `Spread` of a command that has no cluster."""
    return [function(item) for item in items]


@dataclass(frozen=True)
class LandedTable:
    plan: Plan
    files: list[LandedFile]
    kinds: dict[str, Kind]  # of the columns that some file has
    cached: frozenset[str] = frozenset()  # stems of the cache entries behind it
    conventions: Conventions = field(default_factory=Conventions)
    period: Period | None = None  # of a log whose stray times were looked for

    @property
    def file_stats(self) -> list[ReadStats]:
        return [file.stats for file in self.files]

    @property
    def rows(self) -> int:
        return sum(file.stats.rows for file in self.files)

    @property
    def rows_read(self) -> int:
        return sum(file.stats.rows_read for file in self.files)

    @property
    def set_aside(self) -> Counter[str]:
        return sum((file.stats.set_aside for file in self.files), Counter[str]())

    @property
    def unreadable(self) -> Counter[str]:
        return sum((file.stats.unreadable for file in self.files), Counter[str]())

    @property
    def where(self) -> str:
        return self.files[0].source if len(self.files) == 1 else f"input.{self.plan.name} ({len(self.files)} files)"

    @property
    def stems(self) -> list[str]:
        """These change when the rows do."""
        return [file.path.stem for file in self.files if file.stats.rows]


def typed_batches(file: LandedFile, kinds: Mapping[str, Kind]) -> Iterator[pa.Table]:
    return (select_kinds(rows, kinds, LOGIN, ROW_HASH, LINE) for rows in file.batches())


def land_table(
    plan: Plan,
    files: Sequence[InputFile],
    cache: UPath,
    parallel_map: ParallelMap,
    most_rows: int | None = None,
    sampled: bool = False,
) -> LandedTable:
    """Only files that the cache lacks are read. With `most_rows`, only about that many rows of each are.

    `sampled` says that these are not all the files of the table.
    """
    replaced = replaced_files([file.name for file in files]) if plan.source.format == "ga4" else set()
    decisions = [Decisions(replaced=file.name in replaced) for file in files]
    landed: dict[int, LandedFile] = {}
    made: dict[int, Decisions] = {}
    cached: set[str] = set()

    def land_changed() -> list[ReadStats]:
        changed = [position for position, own in enumerate(decisions) if made.get(position) != own]
        orders = [Order(files[position], decisions[position], most_rows) for position in changed]
        landed.update(zip(changed, parallel_map(partial(land, plan, cache), orders) if orders else [], strict=True))
        made.update(enumerate(decisions))
        cached.update(file.path.stem for file in landed.values())
        return [file.stats for file in landed.values()]

    file_stats = land_changed()
    named = [(file.name, stats) for file, stats in zip(files, file_stats, strict=True)]
    kinds, conventions = kinds_of(plan, named), conventions_of(plan, file_stats)
    answers = corrections(plan, named, kinds)
    for position, stats in enumerate(file_stats):
        own = relevant_conventions(conventions, stats)
        decisions[position] = replace(decisions[position], answers=answers.get(position, {}), conventions=own)
    file_stats = land_changed()
    period = None if sampled else period_of(plan, file_stats)  # only now are the dates known
    if period:
        for position, stats in enumerate(file_stats):
            days = period.outlier_days(stats.days.get("time", {}))
            decisions[position] = replace(decisions[position], stray_days=days)
        land_changed()
    return LandedTable(plan, list(landed.values()), kinds, frozenset(cached), conventions, period)


def kinds_of(plan: Plan, file_stats: NamedStats) -> dict[str, Kind]:
    return {
        name: _kind_of_auto(name, file_stats) if column.kind == "auto" else column.kind
        for name, column in plan.table.columns.items()
        if any(name in stats.found for _, stats in file_stats)
    }


def corrections(plan: Plan, file_stats: NamedStats, kinds: Mapping[str, Kind]) -> dict[int, dict[str, str]]:
    """The files that guessed wrong, by position, with the answer for each column in doubt."""
    asked = [
        {name: evidence for name, evidence in stats.questions.items() if kinds[name] != "text"}
        for _, stats in file_stats
    ]
    alike: dict[str, list[int]] = {}  # files of another form may come from another program
    for position, (_, stats) in enumerate(file_stats):
        alike.setdefault(stats.form, []).append(position)
    wrong = {}
    for positions in alike.values():
        others = [asked[position] for position in positions]
        for position, own in zip(positions, others, strict=True):
            doubts = [name for name, evidence in own.items() if evidence.guesses]
            answers = {
                name: resolve_ambiguity(plan.name, file_stats[position][0], name, own, others) for name in doubts
            }
            if any(set(own[name].guesses) != {answer} for name, answer in answers.items()):
                wrong[position] = answers
    return wrong


def _kind_of_auto(name: str, file_stats: NamedStats) -> Kind:
    tallies = [(file, stats.tallies[name]) for file, stats in file_stats if name in stats.tallies]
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
