"""Land all the files of a table, and read again those that the table as a whole shows to have been misread."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, TypeVar

import pyarrow as pa
from upath import UPath

from sojourn.ingest.decisions import Decisions, conventions_of, period_of, relevant_conventions
from sojourn.ingest.formats.ga4 import replaced_files
from sojourn.ingest.landing import LandedFile, LandingTask, land
from sojourn.ingest.plan import Plan
from sojourn.ingest.read_stats import ReadStats, select_kinds
from sojourn.ingest.sources import InputFile
from sojourn.ingest.time_outliers import Period
from sojourn.ingest.values.ambiguity import resolve_ambiguity
from sojourn.schemas.errors import InputError
from sojourn.schemas.events import LOGIN, ROW_HASH
from sojourn.schemas.run import Conventions
from sojourn.schemas.tables import LINE, Kind

ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")
NamedStats = Sequence[tuple[str, ReadStats]]  # with the name of each one's file

_MOSTLY = 0.9  # a column with this share of numbers is one of numbers with faults, not one of text


class ParallelMap(Protocol):
    """A `map` that may run on the workers of a cluster."""

    def __call__(self, function: Callable[[ItemT], ResultT], items: Sequence[ItemT], /) -> list[ResultT]:
        """Call the function on each item, and return the results in the order of the items."""


def serial_map(function: Callable[[ItemT], ResultT], items: Sequence[ItemT]) -> list[ResultT]:
    """The `ParallelMap` that runs in this process, for a command that has no cluster."""
    return [function(item) for item in items]


@dataclass(frozen=True)
class LandedTable:
    """All the landed files of one input table, with what was decided from them together."""

    plan: Plan
    files: list[LandedFile]
    kinds: dict[str, Kind]  # of the columns that some file has
    cached: frozenset[str] = frozenset()  # stems of the cache entries behind it
    conventions: Conventions = field(default_factory=Conventions)
    period: Period | None = None  # of a log whose stray times were looked for

    @property
    def file_stats(self) -> list[ReadStats]:
        """The statistics of each file."""
        return [file.stats for file in self.files]

    @property
    def rows(self) -> int:
        """The number of usable rows, before duplicates are removed."""
        return sum(file.stats.rows for file in self.files)

    @property
    def rows_read(self) -> int:
        """The number of rows that were read, usable or not."""
        return sum(file.stats.rows_read for file in self.files)

    @property
    def set_aside(self) -> Counter[str]:
        """The rows that are not used, by reason."""
        return sum((file.stats.set_aside for file in self.files), Counter[str]())

    @property
    def unreadable(self) -> Counter[str]:
        """The rows set aside for a fault of their file, by reason."""
        return sum((file.stats.unreadable for file in self.files), Counter[str]())

    @property
    def where(self) -> str:
        """What a message calls the table's files."""
        return self.files[0].source if len(self.files) == 1 else f"input.{self.plan.name} ({len(self.files)} files)"

    @property
    def stems(self) -> list[str]:
        """The cache names of the files that have usable rows. They change when the rows do."""
        return [file.path.stem for file in self.files if file.stats.rows]


def typed_batches(file: LandedFile, kinds: Mapping[str, Kind]) -> Iterator[pa.Table]:
    """A landed file's rows in batches, with the columns of `kinds` and each row's login, hash and line."""
    return (select_kinds(rows, kinds, LOGIN, ROW_HASH, LINE) for rows in file.batches())


def land_table(
    plan: Plan,
    files: Sequence[InputFile],
    cache: UPath,
    parallel_map: ParallelMap,
    most_rows: int | None = None,
    sampled: bool = False,
) -> LandedTable:
    """Land a table's files in `cache`, in up to three passes. Only files that the cache lacks are read.

    The first pass guesses at ambiguous values. The second reads again the files that guessed wrong or that have
    placeholders, and the third those that have outlying times.

    With `most_rows`, only about that many rows of each file are read. `sampled` says that these are not all the files
    of the table.
    """
    replaced = replaced_files([file.name for file in files]) if plan.source.format == "ga4" else set()
    decisions = [Decisions(replaced=file.name in replaced) for file in files]
    landed: dict[int, LandedFile] = {}
    landed_with: dict[int, Decisions] = {}
    cached: set[str] = set()

    def land_changed() -> list[ReadStats]:
        """Land the files whose decisions are new, and return the statistics of all."""
        changed = [position for position, own in enumerate(decisions) if landed_with.get(position) != own]
        if changed:
            tasks = [LandingTask(files[position], decisions[position], most_rows) for position in changed]
            landed.update(zip(changed, parallel_map(partial(land, plan, cache), tasks), strict=True))
        landed_with.update(enumerate(decisions))
        cached.update(file.path.stem for file in landed.values())
        return [file.stats for file in landed.values()]

    file_stats = land_changed()
    named = [(file.name, stats) for file, stats in zip(files, file_stats, strict=True)]
    kinds = kinds_of(plan, named)
    conventions = conventions_of(plan, file_stats)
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
    """The kind of each of the model's columns that some file has. That of an `auto` column follows its values."""
    return {
        name: _kind_of_auto(name, file_stats) if column.kind == "auto" else column.kind
        for name, column in plan.table.columns.items()
        if any(name in stats.found for _, stats in file_stats)
    }


def corrections(plan: Plan, file_stats: NamedStats, kinds: Mapping[str, Kind]) -> dict[int, dict[str, str]]:
    """The files that guessed a decimal mark or date order wrongly, by position, with the answer for each column."""
    by_form: dict[str, list[int]] = {}  # files of another form may come from another program
    evidence_by_file = []
    for position, (_, stats) in enumerate(file_stats):
        by_form.setdefault(stats.form, []).append(position)
        evidence_by_file.append({name: one for name, one in stats.questions.items() if kinds[name] != "text"})
    wrong = {}
    for positions in by_form.values():
        alike = [evidence_by_file[position] for position in positions]
        for position in positions:
            file, _ = file_stats[position]
            own = evidence_by_file[position]
            guessed = [name for name, evidence in own.items() if evidence.guesses]
            answers = {name: resolve_ambiguity(plan.name, file, name, own, alike) for name in guessed}
            if any(set(own[name].guesses) != {answer} for name, answer in answers.items()):
                wrong[position] = answers
    return wrong


def _kind_of_auto(name: str, file_stats: NamedStats) -> Kind:
    by_file = [(file, stats.tallies[name]) for file, stats in file_stats if name in stats.tallies]
    numbers = sum(counts.numbers for _, counts in by_file)
    words = sum(counts.words for _, counts in by_file)
    if any(counts.codes for _, counts in by_file):
        return "text"
    if words and numbers >= _MOSTLY * (numbers + words):
        file, word = next((file, counts.first_word) for file, counts in by_file if counts.first_word)
        raise InputError(
            f'{file}, line {word.line}: "{word.value}" in column "{name}" is not a number, though {numbers:,} of its '
            f"{numbers + words:,} values are. In the formula, write I({name}) to set such rows aside, "
            f"or C({name}) if the column is a category."
        )
    return "text" if words else "number"
