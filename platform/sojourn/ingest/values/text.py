"""Convert values of any stored type to text, and normalise names for comparison."""

import functools
import json
import re
import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.values.arrays import null_where, plain, try_cast

_NO_TEXT = pc.SetLookupOptions(pa.array(["", "NULL", "null", "\\N"]))
_GAPS = ("null", "NA", "N/A", "#N/A", "NaN", "NaT", "None", "<NA>", "-", "(not set)")
_NO_VALUE = pc.SetLookupOptions(
    pa.array([case(word) for word in (*_GAPS, "–", "—", ".") for case in (str, str.lower, str.upper, str.title)])
)
_NO_PERSON = pc.SetLookupOptions(pa.array([*(word for word in _GAPS if word != "NA"), "nan", "n/a", "undefined"]))
_EXACT_FLOATS = 2.0**53


@functools.lru_cache(maxsize=2**14)
def fold(name: str) -> str:
    """A header or event name normalised for comparison: in lower case, with `_` for spaces and dashes."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().strip("\ufeff\u200b")).casefold()


@functools.lru_cache(maxsize=2**14)
def loose(header: str) -> str:
    """A folded header without its underscores, so that `clientId` matches `client_id`."""
    return fold(header).replace("_", "")


def holds_any(text: pa.Array, characters: bytes) -> bool:
    """Whether any value may hold one of these ASCII characters. It is far quicker than a search of each value."""
    data = text.buffers()[2]
    content = data.to_pybytes() if data else b""
    return any(character in content for character in characters)


def as_paths(screens: pa.Array) -> pa.Array:
    """The names of an app's screens, written like the paths of URLs."""
    is_address = pc.match_substring_regex(screens, r"^/|^[a-z]+://")
    return pc.if_else(is_address, screens, pc.binary_join_element_wise("/", screens, ""))


def as_text(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Trimmed text, missing where it is empty or a database's null."""
    text = pc.utf8_trim_whitespace(_stringified(plain(values)))
    if pc.string_is_ascii(text).false_count:
        text = pa.array([value and unicodedata.normalize("NFC", value) for value in text.to_pylist()], pa.string())
    return null_where(text, pc.is_in(text, options=_NO_TEXT))


def without_gaps(text: pa.Array) -> pa.Array:
    """The text with markers such as `NA` made missing. This is for numbers, flags and times."""
    return null_where(text, pc.is_in(text, options=_NO_VALUE))


def without_missing_ids(ids: pa.Array) -> pa.Array:
    """The ids with words such as `undefined` made missing, lest all rows without an id share one."""
    return null_where(ids, pc.is_in(ids, options=_NO_PERSON))


def without_rounded(ids: pa.Array) -> pa.Array:
    """The ids with those like 1.23457E+15 made missing, since they have lost the digits that told them apart."""
    if not holds_any(ids, b"+"):
        return ids
    return null_where(ids, pc.match_substring_regex(ids, r"^\d[.,]\d+[eE]\+\d+$").fill_null(False))


def _stringified(values: pa.Array) -> pa.Array:
    kind = values.type
    if pa.types.is_string(kind):
        return values
    if pa.types.is_floating(kind):
        # pandas stores whole numbers with gaps as floats, and 17.0 is then the id 17.
        values = null_where(values, pc.is_nan(values).fill_null(False))
        wide = values.cast(pa.float64())
        whole = pc.and_(pc.equal(pc.floor(wide), wide), pc.less(pc.abs(wide), _EXACT_FLOATS))
        return pc.if_else(whole, wide.cast(pa.int64(), safe=False).cast(pa.string()), values.cast(pa.string()))
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        return pa.array([None if value is None else _written(value) for value in values.to_pylist()], pa.string())
    if (text := try_cast(values, pa.string())) is not None:
        return text
    return pa.array([None if value is None else _bytes(value) for value in values.to_pylist()], pa.string())


def _written(value: object) -> str:
    return json.dumps(value, default=str, ensure_ascii=False) if isinstance(value, list | dict) else str(value)


def _bytes(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.hex()
