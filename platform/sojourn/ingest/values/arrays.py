"""Small operations on Arrow arrays, and their conversion to numpy."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Integers = NDArray[np.int64]


def mask(flags: pa.Array) -> Mask:
    """Arrow's flags as a numpy mask. A missing flag is false."""
    return np.asarray((flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False))


def is_text(kind: pa.DataType) -> bool:
    """Whether an Arrow type is one of strings."""
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def null_where(values: pa.Array, dropped: pa.Array) -> pa.Array:
    """The values, missing where `dropped` is true."""
    return pc.if_else(dropped, pa.scalar(None, values.type), values) if dropped.true_count else values


def plain(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The values as one contiguous array, without dictionary encoding."""
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values


def factorize(values: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """The distinct values, and each value's position among them; a missing one is just past their end."""
    encoded = pc.dictionary_encode(values)
    codes = encoded.indices.fill_null(len(encoded.dictionary)) if values.null_count else encoded.indices
    return encoded.dictionary, codes.to_numpy()


def try_cast(values: pa.Array, target: pa.DataType) -> pa.Array | None:
    """The values cast to another type, or None if any of them cannot be."""
    try:
        if len(values) > 1000:  # a cast is slow to fail on many values
            values.slice(0, 100).cast(target)
        return values.cast(target)
    except pa.ArrowInvalid:
        return None


def is_list(kind: pa.DataType) -> bool:
    """Whether an Arrow type is one of lists."""
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def elements(lists: pa.Array) -> tuple[pa.Array, Integers]:
    """The elements of all the lists, and how many each list has."""
    return pc.list_flatten(lists), pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)


def positions_within(counts: Integers) -> Integers:
    """Each element's position within its group, for groups of these sizes: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(counts.sum()) - np.repeat(group_starts(counts), counts)


def group_starts(counts: Integers) -> Integers:
    """The position of each group's first element, for groups of these sizes: [2, 3] gives [0, 2]."""
    return np.cumsum(counts) - counts
