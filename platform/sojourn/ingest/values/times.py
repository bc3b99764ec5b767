"""Parse times as people write them, to microseconds in UTC. What cannot be read comes back missing."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.values.ambiguity import EvidenceRecorder
from sojourn.ingest.values.arrays import Integers, factorize, mask, null_where, try_cast
from sojourn.ingest.values.dates import NO_DAY, NO_OFFSET, ORDERS, DateAndZone, read_date_and_zone
from sojourn.schemas.tables import ARROW_TYPES

UTC = ARROW_TYPES["time"]
_LOCAL = pa.timestamp("us")
_SECOND, _DAY = 10**6, 86_400 * 10**6
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EXCEL_DAYS_TO_1970 = 25_569


def _seconds(year: int) -> int:
    return int(np.datetime64(str(year), "s").astype(np.int64))


# Beyond these lie placeholders such as 0001-01-01 and 9999-12-31, which would pass for the log's start or end.
_EARLIEST, _LATEST = _seconds(1900), _seconds(2200)
# Within these, the size of a number tells its unit, and it cannot be a date such as 20260304101500.
_FIRST_EPOCH, _LAST_EPOCH = _seconds(1990), _seconds(2100)

_NUMBER = r"^(?P<whole>\d{1,18}|[1-8]\d{18})(?:[.,](?P<fraction>\d+))?$"
_COMPACT = r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[T _-]?(\d\d):?(\d\d):?(\d\d)?(\D.*)?)?$"
_PARTS = (
    r"^(?P<before>.+?)(?:(?:[Tt]|[\s\pZ:_,]+)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?(?P<after>[^\d:].*)?)?$"
)
_LONGEST = 100


def stored_times(values: pa.Array, zone: str) -> pa.Array:
    """A column of timestamps or dates, in UTC. Those that name no zone are taken to be in `zone`."""
    if pa.types.is_timestamp(values.type) and values.type.tz:
        return _plausible(values.cast(UTC, safe=False))
    return _in_zone(_plausible(values.cast(_LOCAL, safe=False)), zone)


def read_times(recorder: EvidenceRecorder, zone: str, unit: str | None) -> pa.Array:
    """Parse the recorder's text as times in UTC, and record what it shows about the order of dates.

    `zone` is that of times which name none. `unit` is that of times given as numbers, or None to tell it by size.
    """
    text = recorder.values
    for kind in (UTC, _LOCAL):
        if (times := try_cast(text, kind)) is not None:
            return stored_times(times, zone)
    times = _from_numbers(text, zone, unit)
    if times.null_count == text.null_count:
        return times
    rest = null_where(text, pc.or_(times.is_valid(), pc.greater(pc.binary_length(text), _LONGEST)))
    return pc.coalesce(times, _from_text(rest, recorder, zone))


def _from_numbers(text: pa.Array, zone: str, unit: str | None) -> pa.Array:
    """Numbers of seconds, or of a smaller unit, since 1970; or of days as a spreadsheet counts them."""
    if not pc.ascii_is_decimal(text).false_count and (integers := try_cast(text, pa.int64())) is not None:
        whole = integers.fill_null(-1).to_numpy()
        billionths = np.zeros(len(text), np.int64)
    else:
        parts = pc.extract_regex(text, _NUMBER)
        whole = _digits(parts, "whole", -1)
        billionths = _digits(parts, "fraction", 0, places=9)
    if unit == "excel":
        days = whole.clip(0, 10**6) - _EXCEL_DAYS_TO_1970
        milliseconds = np.rint(billionths * 0.0864).astype(np.int64)
        return stored_times(pa.array(days * _DAY + milliseconds * 1000, _LOCAL, mask=whole < 1), zone)
    micros = np.zeros(len(text), np.int64)
    known = np.zeros(len(text), bool)
    first, last = (0, _LATEST) if unit else (_FIRST_EPOCH, _LAST_EPOCH)
    scales = [_PER_SECOND[unit]] if unit else list(_PER_SECOND.values())
    for per_second in scales:
        rows = (whole >= first * per_second) & (whole < last * per_second)
        seconds, rest = np.divmod(whole[rows], per_second)
        micros[rows] = seconds * _SECOND + (rest * 10**9 + billionths[rows]) // (per_second * 1000)
        known |= rows
    return pa.array(micros, UTC, mask=~known)


def _from_text(text: pa.Array, recorder: EvidenceRecorder, zone: str) -> pa.Array:
    """Parse written dates and times.

    Arrow takes the clocks apart. Python reads the text around them, which has few distinct values.
    """
    if pc.match_substring_regex(text, r"^\d{8}").true_count:
        spaced = pc.replace_substring_regex(text, _COMPACT, r"\1-\2-\3 \4:\5:\6\7")
        text = pc.replace_substring_regex(spaced, r" ::$|:$", "")
    parts = pc.extract_regex(text, _PARTS)
    before, after = pc.struct_field(parts, "before"), pc.struct_field(parts, "after")
    around, codes = factorize(pc.binary_join_element_wise(before, after, "\n"))
    parsed = [read_date_and_zone(*pair.split("\n", 1)) for pair in around.to_pylist()]
    *days, offset, half = np.array([*parsed, DateAndZone()])[codes].T
    day = _choose_days(dict(zip(ORDERS, days, strict=True)), recorder)

    hour, minute, second = (_digits(parts, name, 0) for name in ("hour", "minute", "second"))
    known = (day != NO_DAY) & (hour <= np.where(half < 0, 23, 12)) & (minute < 60) & (second <= 60)
    hour = np.where(half < 0, hour, hour % 12 + half)
    clock = day * _DAY + ((hour * 60 + minute) * 60 + second) * _SECOND + _digits(parts, "fraction", 0, places=6)
    local = offset == NO_OFFSET
    return pc.coalesce(
        stored_times(pa.array(clock - offset * 60 * _SECOND, UTC, mask=~known | local), zone),
        stored_times(pa.array(clock, _LOCAL, mask=~known | ~local), zone),
    )


def _choose_days(days: dict[str, Integers], recorder: EvidenceRecorder) -> Integers:
    """Each row's day, given the day that it would be in each order of dates."""
    if recorder.evidence.stated:
        return days[recorder.evidence.stated]
    if (days["ymd"] != days["dmy"]).any():  # only dashes put a short year first, as in 26-03-04
        dashed = mask(pc.match_substring_regex(recorder.values, r"^\d\d-\d\d-\d\d\b"))
        days = days | {"ymd": np.where(dashed, days["ymd"], NO_DAY)}
    readings = np.array(list(days.values()))
    possible = readings != NO_DAY
    latest = readings.max(axis=0)
    for order, fits in zip(days, possible, strict=True):
        recorder.proves(order, fits & (possible.sum(axis=0) == 1))
    doubtful = (possible & (readings != latest)).any(axis=0)
    return np.where(doubtful, days[recorder.guess(doubtful, "dmy")], latest)


def _digits(parts: pa.Array, name: str, default: int, places: int = 0) -> Integers:
    """A group of digits as a number; with `places`, as that many decimals."""
    digits = pc.struct_field(parts, name)
    if places:
        digits = pc.utf8_slice_codeunits(pc.ascii_rpad(digits, places, "0"), 0, places)
    return np.asarray(null_where(digits, pc.equal(digits, "")).cast(pa.int64()).fill_null(default).to_numpy())


def _plausible(times: pa.Array) -> pa.Array:
    """The times, with those before 1900 or from 2200 on made missing."""
    micros = times.view(pa.int64())
    micros = (micros.fill_null(0) if micros.null_count else micros).to_numpy()
    outside = (micros < _EARLIEST * _SECOND) | (micros >= _LATEST * _SECOND)
    return null_where(times, pa.array(outside)) if outside.any() else times


def _in_zone(local: pa.Array, zone: str) -> pa.Array:
    if zone != "UTC":
        local = pc.assume_timezone(local, zone, ambiguous="earliest", nonexistent="latest")
    return local.cast(UTC)
