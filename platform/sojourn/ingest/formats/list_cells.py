"""Recognise and parse lists in cells: Arrow's own, JSON, Python literals, and separated text such as `a|b|c`."""

import ast
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk, Fault
from sojourn.ingest.formats.jsonlines import column_of, json_or_none
from sojourn.ingest.values.arrays import Integers, elements, factorize, group_starts, is_list, is_text, positions_within
from sojourn.ingest.values.text import as_text

SEPARATORS = "|;"  # a comma may be a decimal mark, so the job must name it


class ParallelLists(NamedTuple):
    """Columns of lists that run side by side, such as a row's products and their prices."""

    chunk: Chunk  # without the rows whose lists differ in length, which are among its faults
    elements: dict[int, pa.Array]  # by the position of each such column, the elements of all its lists
    counts: Integers  # the length of each row's lists


def as_lists(values: pa.Array, file: str, separator: str | None, always_split: bool = False) -> pa.Array | None:
    """A column as an array of lists, or None if no cell is a list.

    With `always_split`, text in which no cell holds the separator gives lists of one.
    """
    if is_list(values.type):
        return values
    if not is_text(values.type):
        return None
    text = as_text(values)
    if pc.starts_with(text, "[").true_count:
        spellings, codes = factorize(text)
        cells = spellings.to_pylist()
        parsed = [parse_list(cell) for cell in cells]
        if any(one is not None for one in parsed):
            lists = [[cell] if one is None else one for cell, one in zip(cells, parsed, strict=True)]
            return column_of([*lists, None], file, 1).take(codes)
    if separator and (always_split or count_containing(text, separator)):
        return pc.split_pattern(text, separator)
    return None


def parse_list(text: str) -> list[object] | None:
    """The elements of a list written as JSON or as pandas writes it, or None for any other text."""
    if not (text.startswith("[") and text.endswith("]")):
        return None
    if isinstance(found := json_or_none(text), list):
        return found
    try:
        found = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None
    if not isinstance(found, list):
        return None
    return [None if one is None else str(one) for one in found]


def count_containing(text: pa.Array, separator: str) -> int:
    """How many of the values contain the separator."""
    return int(pc.match_substring(text, separator).true_count)


def detect_separator(names: pa.Array, others: Iterable[pa.Array]) -> str | None:
    """The separator by which `names` holds lists, or None.

    A product's name may contain one too, so it is believed only if one of the `others` lists as many numbers.
    """
    texts = [other for other in others if is_text(other.type)]
    for separator in SEPARATORS:
        sizes = pc.count_substring(names, separator)
        list_of_numbers = rf"^[^\pL{separator}]+(?:\{separator}[^\pL{separator}]*)+$"
        for other in texts:
            if not count_containing(other, separator):
                continue
            same_size = pc.and_(pc.equal(sizes, pc.count_substring(other, separator)), pc.greater(sizes, 0))
            agreeing = pc.and_(same_size, pc.match_substring_regex(other, list_of_numbers)).true_count
            if agreeing > count_containing(names, separator) / 2:
                return separator
    return None


def align_lists(chunk: Chunk, lists: dict[int, pa.Array], lead: int) -> ParallelLists:
    """Find which of the chunk's `lists`, given by position, run parallel to the one at `lead`, and flatten those."""
    flat = {position: elements(lists[position]) for position in sorted(lists)}
    _, counts = flat[lead]
    parallel = {position: pair for position, pair in flat.items() if _runs_parallel(pair[1], counts)}

    faults = list(chunk.faults)
    ragged = np.zeros(len(chunk.lines), bool)
    for position, (_, sizes) in parallel.items():
        differs = (sizes != counts) & (sizes > 0) & (counts > 0)
        for row in np.flatnonzero(differs & ~ragged).tolist():
            first, second = chunk.columns[lead][0], chunk.columns[position][0]
            detail = f'column "{first}" lists {counts[row]} values, and "{second}" lists {sizes[row]}'
            faults.append(Fault(int(chunk.lines[row]), "wrong_list_length", detail))
        ragged |= differs

    kept = np.flatnonzero(~ragged)
    rows = np.repeat(kept, counts[kept])
    numbers = positions_within(counts[kept])
    aligned = {
        position: values.take(pa.array(group_starts(sizes)[rows] + numbers, mask=sizes[rows] == 0))
        for position, (values, sizes) in parallel.items()
    }
    if ragged.any():
        chunk = chunk.take(kept)
    return ParallelLists(replace(chunk, faults=faults), aligned, counts[kept])


def _runs_parallel(sizes: Integers, lead_sizes: Integers) -> bool:
    """Whether a column's lists are as long as the lead's, in at least half of the rows that can tell."""
    can_tell = (lead_sizes > 1) & (sizes > 0)
    if not can_tell.any():
        return not (sizes > 1).any()
    return bool((sizes == lead_sizes)[can_tell].sum() >= can_tell.sum() / 2)
