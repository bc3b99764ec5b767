"""Parse numbers and flags as people write them. What cannot be read comes back missing."""

import functools
import math
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.values.ambiguity import EvidenceRecorder
from sojourn.ingest.values.arrays import factorize, mask, null_where, try_cast

_WORDS = {"true": True, "yes": True, "false": False, "no": False}
_FLAGS = _WORDS | dict.fromkeys(["1", "1.0", "1,0", "1.00", "1,00", "t", "y", "on", "wahr", "vrai", "ja", "oui"], True)
_FLAGS |= dict.fromkeys(["0", "0.0", "0,0", "0.00", "0,00", "f", "n", "off", "falsch", "faux", "nein", "non"], False)
_FLAG_NAMES, _FLAG_VALUES = pa.array(list(_FLAGS)), pa.array(list(_FLAGS.values()))

CURRENCY_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|KRW|HKD|SGD|ZAR|AED"
_CURRENCY = rf"(?:[A-Z]{{0,2}}\$|[¢-¥₠-₿￥円元]|{CURRENCY_CODES}|kr\.?|zł|Kč|Fr\.|Rs\.?)"
_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "￥": "JPY", "円": "JPY", "zł": "PLN"}
_NUMBER = re.compile(
    rf"(?P<sign>[-+−–])?\s*(?:{_CURRENCY}\s*(?(sign)|(?P<inner>[-−–])?))?"
    r"(?P<digits>[0-9.,](?:[0-9.,'’\s]*[0-9.,])?)(?P<power>[eE][-+]?[0-9]{1,3})?"
    rf"(?(sign)|(?(inner)|(?P<after>-)?))\s*(?:{_CURRENCY}|(?P<percent>%))?"
)
# Thousands come in threes, or in the Indian way: 12,34,567.
_DIGITS = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{group}'’\s][0-9]{{3}})+|[1-9][0-9]?(?:{indian}[0-9]{{2}})+,[0-9]{{3}})"
        rf"(?:[{mark}][0-9]*)?"
    )
    for mark, group, indian in ((".", ",", ","), (",", ".", "(?!)"))
}
_POINT_OR_THOUSANDS = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"
_LONGEST = 400


def is_numeric(kind: pa.DataType) -> bool:
    """Whether an Arrow type is one of numbers or of booleans."""
    types = pa.types
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind) or types.is_boolean(kind))


def stored_numbers(values: pa.Array) -> pa.Array:
    """A column that has a numeric type, as float64. NaN becomes missing."""
    # By way of text, a float32 or decimal 0.1 is the same number as in a CSV file.
    exact = values.type == pa.float32() or pa.types.is_decimal(values.type)
    numbers = (values.cast(pa.string()) if exact else values).cast(pa.float64(), safe=False)
    return null_where(numbers, pc.is_nan(numbers))


def finite(numbers: pa.Array) -> pa.Array:
    """The numbers, with infinities and NaN missing."""
    return null_where(numbers, pc.invert(pc.is_finite(numbers)))


def read_numbers(recorder: EvidenceRecorder) -> pa.Array:
    """Parse the recorder's text as float64, and record what it shows about the decimal mark."""
    text, evidence = recorder.values, recorder.evidence
    likely_mark = evidence.stated or evidence.settled or next(iter(evidence.proofs), ".")
    if likely_mark == "." and (numbers := try_cast(text, pa.float64())) is not None:
        if not evidence.stated and not (evidence.proofs and evidence.guesses):
            _record_points(recorder)
        return finite(numbers)

    spellings, codes = factorize(text)
    readings = np.array([*map(_readings, spellings.to_pylist()), (math.nan, math.nan)])[codes]
    with_point, with_comma = readings.T
    by_mark = {".": with_point, ",": with_comma}
    if evidence.stated:
        return finite(pa.array(by_mark[evidence.stated], from_pandas=True))
    point_fits = ~np.isnan(with_point)
    comma_fits = ~np.isnan(with_comma)
    recorder.proves(".", point_fits & ~comma_fits)
    recorder.proves(",", comma_fits & ~point_fits)
    ambiguous = point_fits & comma_fits & (with_point != with_comma)
    has_comma = (ambiguous & mask(pc.match_substring(text, ","))).any()
    mark = recorder.guess(ambiguous, ".", needs_proof=bool(has_comma) or evidence.customary is None)
    return finite(pa.array(np.where(ambiguous, by_mark[mark], np.fmax(with_point, with_comma)), from_pandas=True))


def _record_points(recorder: EvidenceRecorder) -> None:
    """Record the evidence of plain numbers: a point proves itself the decimal mark, unless it may mark thousands."""
    has_point = mask(pc.match_substring(recorder.values, "."))
    if has_point.any():
        ambiguous = mask(pc.match_substring_regex(recorder.values, _POINT_OR_THOUSANDS))
        recorder.proves(".", has_point & ~ambiguous)
        recorder.guess(ambiguous, ".", needs_proof=recorder.evidence.customary is None)


def currencies_of(text: pa.Array) -> pa.Array:
    """The currency that is written beside each number, or missing."""
    spellings, codes = factorize(text)
    return pa.array([*map(_currency, spellings.to_pylist()), None], pa.string()).take(codes)


def _currency(text: str) -> str | None:
    sign = re.search(_CURRENCY, text[:_LONGEST])
    return _SIGNS.get(sign[0], sign[0]) if sign else None


def read_flags(text: pa.Array) -> pa.Array:
    """Parse text such as "1", "yes" or "falsch" as booleans."""
    return _FLAG_VALUES.take(pc.index_in(pc.ascii_lower(text), _FLAG_NAMES))


@functools.lru_cache(maxsize=2**15)  # the same prices come in block after block
def _readings(text: str) -> tuple[float, float]:
    """The value if the decimal mark is a point, and if it is a comma."""
    if (word := _WORDS.get(text.lower())) is not None:
        return float(word), float(word)
    in_brackets = text.startswith("(") and text.endswith(")")  # as accountants write a negative amount
    match = _NUMBER.fullmatch(text[1:-1].strip() if in_brackets else text) if len(text) < _LONGEST else None
    if not match or (in_brackets and match["sign"]):
        return math.nan, math.nan
    negative = in_brackets or match["inner"] or match["after"] or match["sign"] not in (None, "+")
    power = int((match["power"] or "e0")[1:]) - (2 if match["percent"] else 0)

    def value(mark: str) -> float:
        digits = re.sub(rf"[^0-9{mark}]", "", match["digits"]).replace(mark, ".")
        readable = _DIGITS[mark].fullmatch(match["digits"]) and digits.strip(".")
        return float(f"{'-' if negative else ''}{digits}e{power}") if readable else math.nan

    return value("."), value(",")
