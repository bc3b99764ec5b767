"""Profile the first rows of a file about which nothing is known yet, for `sojourn init`."""

from contextlib import closing
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.formats.detect import chunks, first_as_stored
from sojourn.ingest.formats.list_cells import SEPARATORS, as_lists
from sojourn.ingest.formats.snowplow import ENRICHED
from sojourn.ingest.plan import AUXILIARY, Plan, unnamed
from sojourn.ingest.sources import InputFile
from sojourn.ingest.values.ambiguity import EvidenceRecorder, FormatEvidence
from sojourn.ingest.values.arrays import Integers, elements, is_list
from sojourn.ingest.values.numbers import read_numbers
from sojourn.ingest.values.text import as_text, fold, without_gaps
from sojourn.ingest.values.times import read_times
from sojourn.schemas.drafts import Preview, Profile, squeezed
from sojourn.schemas.event_drafts import PRODUCT_LISTS
from sojourn.schemas.job import Source
from sojourn.schemas.tables import Table

_MOSTLY = 0.9
_MAX_VALUES = 200
_ITEM_FIELDS = ("item_list_id", "item_list_name", "coupon", "affiliation")  # which events have too


def preview(file: InputFile, path: str) -> Preview | None:
    """The format and the columns of a file's first rows, or None if it is empty. `path` is how a job should name it."""
    stored = first_as_stored(file, _plan("events"))
    if stored is None:
        return None
    format = _format(file, stored)
    chunk = _first_chunk(file, format) or stored
    columns = {header: values for header, values in chunk.columns if header}
    keys: dict[str, str | list[str]] = {}
    if format != "events":
        columns = _under_our_names(columns, format, len(chunk.lines))
    else:
        if unnamed(0) in columns:
            keys["header"] = [header for header, _ in stored.columns]
        if separator := _separator(columns):
            keys["list_separator"] = separator
        for header, values in columns.items():
            if (lists := as_lists(values, file.name, separator)) is not None:
                columns[header] = lists

    profiles = {}
    open_settings: dict[str, str] = {}
    for header, values in columns.items():
        if is_list(values.type):
            inner, counts = elements(values)
            profile, _ = _profile(header, inner, chunk.lines.repeat(counts))
            profiles[header] = replace(profile, listed=True)
        else:
            profiles[header], doubts = _profile(header, values, chunk.lines)
            open_settings |= doubts
    return Preview([path], format, profiles, open_settings, keys)


def _profile(header: str, values: pa.Array, lines: Integers) -> tuple[Profile, dict[str, str]]:
    """The profile of one column, and the job keys that its values leave open, each with the reason."""
    text = without_gaps(as_text(values))
    commonest = pd.Series(text.drop_null().to_pandas()).value_counts().index[:_MAX_VALUES].tolist()
    profile = Profile("text", commonest, cells=text.to_pylist())
    enough = _MOSTLY * (len(text) - text.null_count)

    numbers = read_numbers(EvidenceRecorder(FormatEvidence("decimal", header), text, lines))
    if len(text) - numbers.null_count > enough:
        return replace(profile, kind="number", least=pc.min(numbers).as_py(), numbers=numbers.to_pylist()), {}

    date_order = FormatEvidence("date_order", header)
    times = read_times(EvidenceRecorder(date_order, text, lines), "UTC", None)
    if len(text) - times.null_count <= enough:
        return profile, {}
    doubts = {}
    if date_order.guesses and len(date_order.proofs) != 1:
        example = next(iter(date_order.guesses.values()))
        doubts["date_order"] = f'"dmy" or "mdy": which is {example.value}?'
    return replace(profile, kind="time"), doubts


def _under_our_names(theirs: dict[str, pa.Array], format: str, rows: int) -> dict[str, pa.Array]:
    """The columns of a published log format, under the names that a job uses for them."""
    vocabulary = _plan(format).vocabulary.columns
    found = {name: [as_text(theirs[one]) for one in names if one in theirs] for name, names in vocabulary.items()}
    columns = {name: pc.coalesce(*values) for name, values in found.items() if values and name not in AUXILIARY}
    if "product" in vocabulary:  # the first rows may have no event that lists one
        columns.setdefault("product", pa.nulls(rows))
    # A parameter of GA4's items goes by two names, and a field by one.
    parameters = {name: one for name, one in theirs.items() if f"items.{name}" in theirs and name not in _ITEM_FIELDS}
    return (parameters | columns) or theirs


def _separator(columns: dict[str, pa.Array]) -> str | None:
    """The separator of lists, if one parts the numbers in most cells or the values of a column of products."""
    texts = {header: as_text(one).drop_null() for header, one in columns.items() if not pa.types.is_nested(one.type)}
    for separator in SEPARATORS:
        for header, text in texts.items():
            if squeezed(header) in map(squeezed, PRODUCT_LISTS):
                pattern = rf"\{separator}"
                enough = len(text) / 10
            else:
                pattern = rf"^[\d.]+(?:\{separator}[\d.]+)+$"
                enough = len(text) / 2
            if pc.match_substring_regex(text, pattern).true_count > enough:
                return separator
    return None


def _plan(format: str) -> Plan:
    return Plan("events", Source.model_validate({"format": format}), Table({}), "UTC")


def _first_chunk(file: InputFile, format: str) -> Chunk | None:
    with closing(chunks(file, _plan(format))) as read:
        return next(read, None)


def _format(file: InputFile, chunk: Chunk) -> str:
    """The value of the job key `format` that suits a file, judged by its first rows as they are stored."""
    headers = {fold(header) for header, _ in chunk.columns}
    if "event_params" in headers and headers & {"user_pseudo_id", "event_timestamp"}:
        return "ga4"
    if "collector_tstamp" in headers or ("tabs" in chunk.form and len(chunk.columns) == len(ENRICHED.names)):
        return "snowplow"
    if "text with" in chunk.form and (log := _first_chunk(file, "access_log")) and len(log.lines) > len(log.faults):
        return "access_log"
    return "events"
