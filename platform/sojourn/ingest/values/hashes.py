"""Hashes of rows, the same on any machine and for any order of the columns."""

import functools
import hashlib
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from sojourn.ingest.values.arrays import elements, factorize, is_list, is_text, mask, plain, positions_within
from sojourn.ingest.values.text import as_text, fold

Hashes = NDArray[np.uint64]

_FEW = 256  # values that are quicker to hash one by one than to search for repeats


def row_hashes(rows: int, typed: Iterable[tuple[str, pa.Array]], raw: Iterable[tuple[str, pa.Array]] = ()) -> Hashes:
    """A hash of each row, from named columns: `typed` ones by their values, and `raw` ones by their text.

    A missing value adds nothing, so a column that a file lacks is the same as an empty one.
    """
    total = np.zeros(rows, np.uint64)
    for hash_column, columns in ((value_hashes, typed), (_raw_hashes, raw)):
        for name, values in columns:
            if values.null_count < rows:
                total += mix64(hash_column(values) * _salt(name))
    return total


def value_hashes(values: pa.Array) -> Hashes:
    """A hash of each value of a typed column, and 0 where a value is missing."""
    if pa.types.is_string(values.type):
        if len(values) <= _FEW:
            return text_hashes(values)
        spellings, codes = factorize(values)
        return _by_code(spellings, codes)
    if pa.types.is_timestamp(values.type):
        bits = values.view(pa.int64()).fill_null(0).to_numpy()
    else:
        bits = values.cast(pa.float64()).to_numpy(zero_copy_only=False) + 0.0  # -0.0 is 0.0
    hashes = mix64(bits.view(np.uint64) + _salt("value"))
    return hashes * mask(values.is_valid()) if values.null_count else hashes


def mix64(bits: Hashes) -> Hashes:
    """The finaliser of SplitMix64. It leaves 0 as it is."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _raw_hashes(values: pa.Array) -> Hashes:
    """A hash of each value by way of its text, so that a row is the same in CSV and in Parquet."""
    values = plain(values)
    if pa.types.is_struct(values.type):
        return row_hashes(len(values), (), zip(values.type.names, values.flatten(), strict=True))
    if is_list(values.type):
        inner, counts = elements(values)
        is_mapping = pa.types.is_struct(inner.type) and set(inner.type.names) == {"key", "value"}
        places = np.zeros(len(inner), np.int64) if is_mapping else positions_within(counts)  # keys come in any order
        each = mix64(_raw_hashes(inner) * (2 * places + 1).astype(np.uint64))
        sums = np.append(np.uint64(0), np.cumsum(each))
        ends = np.cumsum(counts)
        return np.asarray(sums[ends] - sums[ends - counts])
    if len(values) <= _FEW:
        return text_hashes(as_text(values))
    spellings, codes = factorize(_hashable(values))
    return _by_code(as_text(spellings), codes)


def _hashable(values: pa.Array) -> pa.Array:
    is_plain = pa.types.is_primitive(values.type) and not pa.types.is_null(values.type)
    return values if is_text(values.type) or is_plain else as_text(values)


def _by_code(spellings: pa.Array, codes: NDArray[np.int32]) -> Hashes:
    return np.append(text_hashes(spellings), np.uint64(0))[codes]


def text_hashes(text: pa.Array) -> Hashes:
    """A hash of each string, and 0 where one is missing."""
    objects = text.to_numpy(zero_copy_only=False)
    if not text.null_count:
        return np.asarray(pd.util.hash_array(objects, categorize=False))
    hashes = np.zeros(len(text), np.uint64)
    present = ~pd.isna(objects)
    hashes[present] = pd.util.hash_array(objects[present], categorize=False)
    return hashes


@functools.lru_cache(maxsize=8192)
def _salt(name: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.sha256(fold(name).encode()).digest()[:8]) | 1)
