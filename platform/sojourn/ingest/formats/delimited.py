"""Parse CSV and other delimited text. Arrow parses the lines that are plainly one row each, and Python the others.

Left to itself, Arrow lets one stray quote swallow the rows after it, and cannot say on which line a row began.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sojourn.ingest.formats.chunks import LONGEST_LINE, Chunk, Fault, check_width, columns_of
from sojourn.ingest.formats.headers import SEARCHED_ROWS, Header, find_header, names_without_header
from sojourn.ingest.formats.lines import Block
from sojourn.ingest.plan import Plan
from sojourn.ingest.values.arrays import Integers, Mask, mask
from sojourn.schemas.errors import InputError

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_OPEN_FIELD = re.compile(rb' *"(?:[^"]++|"")*+\Z')


@dataclass(frozen=True)
class Dialect:
    """The layout of a delimited file. `header` is its header's line, which is skipped wherever it repeats."""

    delimiter: str
    names: Sequence[str] = ()
    header: bytes = b""
    quoted: bool = True

    @cached_property
    def _escaped(self) -> str:
        return f"\\x{ord(self.delimiter):02x}"

    @cached_property
    def plain_row(self) -> str:
        """A pattern for a line that Arrow reads rightly."""
        field = rf'(?:"(?:[^"]|"")*"| *(?:[^" \n{self._escaped}][^\n{self._escaped}]*)?)'
        return rf"^{field}(?:{self._escaped}{field})*\n$"

    @cached_property
    def _grammars(self) -> list[tuple[re.Pattern[bytes], re.Pattern[bytes]]]:
        """For each way to escape a quote, the patterns of a field and of an escape within it."""
        doubled = ('[^"]++|""', rb'"(")')
        backslashed = (r'[^"\\]++|\\.', rb'\\(["\\])')  # as Spark and MySQL write them
        pad = "" if self.delimiter == " " else " *+"
        end = f"\\n{self._escaped}"
        grammars = []
        for inside, escape in (doubled, backslashed):
            field = rf'(?s){pad}(?:"((?:{inside})*+)"{pad}|(?!")([^{end}]*+))([{end}])'
            grammars.append((re.compile(field.encode()), re.compile(escape)))
        return grammars

    def split(self, text: bytes, start: int, more: bool = False) -> tuple[list[str], int] | None:
        """The fields of the row that begins at `start`, and where it ends.

        None if its quotes make no sense, or if one is still open and `more` text is to come.
        """
        for field, escape in self._grammars:
            fields = []
            position = start
            while match := field.match(text, position, start + LONGEST_LINE):
                quoted, bare, terminator = match.groups()
                fields.append((bare if quoted is None else escape.sub(rb"\1", quoted)).decode())
                position = match.end()
                if terminator == b"\n":
                    return fields, position
            if more and _OPEN_FIELD.match(text, position):
                break
        return None


def read_delimited(blocks: Iterator[Block], name: str, plan: Plan, dialect: Dialect | None = None) -> Iterator[Chunk]:
    """A chunk for each block. The dialect and header are detected, unless `dialect` says there is no header."""
    block: Block | None = next(blocks)
    assert block is not None
    if dialect is None:
        dialect, block = _find_dialect(block, name, plan)
    while block is not None:
        following = next(blocks, None)
        chunk, used = _parse(block, dialect, more=following is not None)
        yield chunk
        if following is not None and used < len(block.lines):  # a quoted field goes on in the next block
            rest = block.text[block.starts[used] :]
            following = replace(following, text=rest + following.text, first_line=block.first_line + used)
        block = following


class _Candidate(NamedTuple):
    """The first rows of a file, as split by one delimiter."""

    delimiter: str
    header: Header
    rows: list[list[str]]
    offsets: list[int]  # where each row begins; the last entry is the end


def _find_dialect(block: Block, name: str, plan: Plan) -> tuple[Dialect, Block]:
    """The dialect, and the part of the first block that follows the header."""
    declared = re.match(rb'"?sep=([ -~\t])"?\n', block.text)
    stated = plan.source.delimiter or (declared and declared[1].decode())
    delimiters = [stated] if stated else list(_DELIMITERS)
    candidates = [_split_first_rows(block, delimiter, name, plan) for delimiter in delimiters]
    if plan.source.header:
        fitting = [one for one in candidates if any(len(row) == len(plan.source.header) for row in one.rows)]
        candidates = fitting or candidates
    best = max(candidates, key=lambda one: (one.header.matches, one.header.agreement, one.header.width))
    if headless := names_without_header(best.rows, best.header, plan, name):
        return Dialect(best.delimiter, headless), _rest_from(block, declared.end() if declared else 0)
    if not best.header.matches and block.faults:
        raise InputError(f"{name}, line {block.faults[0].line}: {block.faults[0].detail}")
    position = best.header.position
    names = _column_names(best.rows[position], best.rows[position + 1 :])
    start, end = best.offsets[position : position + 2]
    return Dialect(best.delimiter, names, block.text[start:end]), _rest_from(block, end)


def _column_names(header: list[str], rows: list[list[str]]) -> list[str]:
    """The header's cells, made as many as the rows' where only one of the two ends in a delimiter."""
    names = [cell.strip() for cell in header]
    rows = [row for row in rows if any(row)]
    if not rows:
        return names
    complete = rows[:-1] or rows  # the last may be cut short
    if all(len(row) == len(names) + 1 and not row[-1].strip() for row in complete):
        return [*names, ""]
    if not names[-1] and all(len(row) == len(names) - 1 for row in rows):
        return names[:-1]
    return names


def _rest_from(block: Block, start: int) -> Block:
    line = block.first_line + block.text.count(b"\n", 0, start)
    faults = [fault for fault in block.faults if fault.line >= line]
    return replace(block, text=block.text[start:], first_line=line, faults=faults)


def _split_first_rows(block: Block, delimiter: str, name: str, plan: Plan) -> _Candidate:
    dialect = Dialect(delimiter)
    rows: list[list[str]] = []
    offsets = [0]
    while len(rows) < SEARCHED_ROWS and offsets[-1] < len(block.text):
        line_end = block.text.index(b"\n", offsets[-1]) + 1
        if not rows and b'"' not in block.text[:line_end]:
            check_width(block.text.count(delimiter.encode(), 0, line_end) + 1, name)
        fields, end = dialect.split(block.text, offsets[-1]) or ([""], line_end)
        rows.append(fields)
        offsets.append(end)
    return _Candidate(delimiter, find_header(rows, plan.wanted), rows, offsets)


def _parse(block: Block, dialect: Dialect, more: bool) -> tuple[Chunk, int]:
    """The block's rows, and how many of its lines they use up."""
    lines = block.lines
    blank = mask(pc.equal(pc.ascii_ltrim(lines, f"{dialect.delimiter} \t\n\0"), ""))
    plain = ~blank & ~mask(pc.equal(lines, dialect.header.decode()))
    faults = list(block.faults)
    awkward: dict[int, list[str]] = {}
    used = len(lines)
    if dialect.quoted and b'"' in block.text:
        has_quote = np.flatnonzero(mask(pc.match_substring(lines, '"')) & plain)
        suspects = has_quote[~mask(pc.match_substring_regex(lines.take(has_quote), dialect.plain_row))]
        used = _parse_awkward(block, dialect, suspects, more, plain, awkward, faults)
    columns, positions = _parse_plain(block, dialect, np.flatnonzero(plain[:used]), faults)
    if awkward:
        positions = np.append(positions, list(awkward))
        order = np.argsort(positions)
        extra = (pa.array(values, pa.string()) for values in zip(*awkward.values(), strict=True))
        columns = [pa.concat_arrays(pair).take(order) for pair in zip(columns, extra, strict=True)]
        positions = positions[order]
    form = f"{block.encoding} text with {_DELIMITERS.get(dialect.delimiter, repr(dialect.delimiter))}"
    named = list(zip(dialect.names, columns, strict=True))
    decimal = None if dialect.delimiter == ";" else "."
    return Chunk(named, block.first_line + positions, form, faults, block.notes, decimal=decimal), used


def _parse_awkward(
    block: Block,
    dialect: Dialect,
    suspects: Integers,
    more: bool,
    plain: Mask,
    rows: dict[int, list[str]],
    faults: list[Fault],
) -> int:
    """Move the suspect lines out of `plain` into `rows` or `faults`, and return how many lines are used up.

    This stops at a row that the next block may finish.
    """
    for position in suspects.tolist():
        if not plain[position]:
            continue
        start = int(block.starts[position])
        may_go_on = more and len(block.text) - start < LONGEST_LINE
        fields, end = dialect.split(block.text, start, may_go_on) or ([], start)
        if not fields and may_go_on:
            return int(position)
        after = int(np.searchsorted(block.starts, end))
        if len(fields) == len(dialect.names) and not _swallows_rows(block, dialect, position, after):
            rows[position] = fields
            plain[position:after] = False
            continue
        plain[position] = False
        if after == position + 1:
            faults.append(_ragged(block, dialect, position, len(fields)))
        else:
            faults.append(block.fault(position, "bad_quotes", "a quote is not closed where its field ends"))
    return len(block.lines)


def _swallows_rows(block: Block, dialect: Dialect, first: int, after: int) -> bool:
    """Whether what looks like one row over several lines is whole rows between two stray quotes."""
    delimiter = dialect.delimiter.encode()
    count = len(dialect.names) - 1
    if count <= 1 or after <= first + 1:
        return False
    return all(block.line(position).count(delimiter) == count for position in range(first, after))


def _parse_plain(
    block: Block, dialect: Dialect, positions: Integers, faults: list[Fault]
) -> tuple[list[pa.Array], Integers]:
    """Parse the lines at `positions` with Arrow. Return the columns, and the positions of the good rows."""
    if not len(positions):
        return [pa.array([], pa.string()) for _ in dialect.names], positions
    lines = block.lines if len(positions) == len(block.lines) else block.lines.take(positions)
    size = pc.sum(pc.binary_length(lines)).as_py()
    ragged: dict[int, int] = {}

    def note(row: pyarrow.csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.actual_columns
        return "skip"

    names = [str(number) for number in range(len(dialect.names))]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(lines.buffers()[2].slice(0, size)),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=size + 1, column_names=names),
        pyarrow.csv.ParseOptions(
            delimiter=dialect.delimiter, quote_char=dialect.quoted and '"', invalid_row_handler=note
        ),
        pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict(zip(names, itertools.repeat(pa.string())))),
    )
    faults += [_ragged(block, dialect, int(positions[row]), fields) for row, fields in ragged.items()]
    return [values for _, values in columns_of(table)], np.delete(positions, list(ragged))


def _ragged(block: Block, dialect: Dialect, position: int, fields: int) -> Fault:
    return block.fault(position, "wrong_field_count", f"the row has {fields} fields, not {len(dialect.names)}")
