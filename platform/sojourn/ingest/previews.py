"""Look at the first rows of files about which nothing is known yet."""

from contextlib import closing
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.formats.detect import chunks
from sojourn.ingest.formats.snowplow import ENRICHED
from sojourn.ingest.plan import Plan
from sojourn.ingest.sources import InputFile
from sojourn.ingest.values.numbers import read_numbers
from sojourn.ingest.values.questions import Question, Witness
from sojourn.ingest.values.text import as_text, fold, without_gaps
from sojourn.ingest.values.times import read_times
from sojourn.schemas.drafts import Preview, Profile
from sojourn.schemas.job import Source
from sojourn.schemas.tables import Table

_MOSTLY = 0.9
_MOST_VALUES = 200


def preview(file: InputFile, path: str) -> Preview | None:
    """None for an empty file. `path` is how a job file should name it."""
    if (chunk := _first_chunk(file, "events")) is None:
        return None
    columns, lines = {header: values for header, values in chunk.columns if header}, chunk.lines
    if (format := _format(file, chunk)) != "events":
        known = _first_chunk(file, format) or chunk
        theirs, lines, vocabulary = dict(known.columns), known.lines, _plan(format).vocabulary.columns
        found = {name: [as_text(theirs[one]) for one in names if one in theirs] for name, names in vocabulary.items()}
        columns = {name: pc.coalesce(*values) for name, values in found.items() if values} or theirs
        if "product" in vocabulary:  # the first rows may have no event that lists one
            columns.setdefault("product", pa.nulls(len(lines)))

    profiles, settings = {}, {}
    for header, values in columns.items():
        text = without_gaps(as_text(values))
        times = Witness(Question("date_order", header), text, lines)
        numbers = read_numbers(Witness(Question("decimal", header), text, lines))
        common = pd.Series(text.drop_null().to_pandas()).value_counts().index[:_MOST_VALUES].tolist()
        enough = _MOSTLY * (len(text) - text.null_count)
        if len(text) - numbers.null_count > enough:
            profiles[header] = Profile("number", common, pc.min(numbers).as_py())
        elif len(text) - read_times(times, "UTC", None).null_count > enough:
            profiles[header] = Profile("time", common)
            if times.question.guesses and len(times.question.proofs) != 1:
                example = next(iter(times.question.guesses.values())).value
                settings["date_order"] = f'"dmy" or "mdy": which is {example}?'
        else:
            profiles[header] = Profile("text", common)
        profiles[header] = replace(profiles[header], cells=text.to_pylist())
    return Preview([path], format, profiles, settings)


def _plan(format: str) -> Plan:
    return Plan("events", Source.model_validate({"format": format}), Table({}), "UTC")


def _first_chunk(file: InputFile, format: str) -> Chunk | None:
    with closing(chunks(file, _plan(format))) as read:
        return next(read, None)


def _format(file: InputFile, chunk: Chunk) -> str:
    headers = {fold(header) for header, _ in chunk.columns}
    if {"user_pseudo_id", "event_params"} <= headers:
        return "ga4"
    if "collector_tstamp" in headers or ("tabs" in chunk.form and len(chunk.columns) == len(ENRICHED.names)):
        return "snowplow"
    if "text with" in chunk.form and (log := _first_chunk(file, "access_log")) and len(log.lines) > len(log.faults):
        return "access_log"
    return "events"
