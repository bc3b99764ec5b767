"""Numbers and flags as people write them. What cannot be read comes back missing."""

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
    types = pa.types
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind) or types.is_boolean(kind))


def stored_numbers(values: pa.Array) -> pa.Array:
    """From a column that has a numeric type. NaN is a gap."""
    # By way of text, a float32 or decimal 0.1 is the same number as in a CSV file.
    exact = values.type == pa.float32() or pa.types.is_decimal(values.type)
    numbers = (values.cast(pa.string()) if exact else values).cast(pa.float64(), safe=False)
    return null_where(numbers, pc.is_nan(numbers))


def finite(numbers: pa.Array) -> pa.Array:
    return null_where(numbers, pc.invert(pc.is_finite(numbers)))


def read_numbers(recorder: EvidenceRecorder) -> pa.Array:
    text, evidence = recorder.values, recorder.evidence
    leaning = evidence.stated or evidence.settled or next(iter(evidence.proofs), ".")
    if leaning == "." and (numbers := try_cast(text, pa.float64())) is not None:
        if not evidence.stated and not (evidence.proofs and evidence.guesses):
            pointed = mask(pc.match_substring(text, "."))
            if pointed.any():
                doubtful = mask(pc.match_substring_regex(text, _POINT_OR_THOUSANDS))
                recorder.proves(".", pointed & ~doubtful)
                recorder.guess(doubtful, ".", needs_proof=evidence.customary is None)
        return finite(numbers)

    spellings, codes = factorize(text)
    readings = np.array([*map(_readings, spellings.to_pylist()), (math.nan, math.nan)])[codes]
    by_mark = dict(zip(".,", readings.T, strict=True))
    if evidence.stated:
        return finite(pa.array(by_mark[evidence.stated], from_pandas=True))
    no_point, no_comma = np.isnan(readings.T)
    recorder.proves(".", no_comma & ~no_point)
    recorder.proves(",", no_point & ~no_comma)
    doubtful = ~no_point & ~no_comma & (by_mark["."] != by_mark[","])
    has_comma = (doubtful & mask(pc.match_substring(text, ","))).any()
    mark = recorder.guess(doubtful, ".", needs_proof=bool(has_comma) or evidence.customary is None)
    return finite(pa.array(np.where(doubtful, by_mark[mark], np.fmax(*readings.T)), from_pandas=True))


def currencies_of(text: pa.Array) -> pa.Array:
    """The currency that is written beside each number, or missing."""
    spellings, codes = factorize(text)
    signs = [found and found[0] for found in (re.search(_CURRENCY, one[:_LONGEST]) for one in spellings.to_pylist())]
    return pa.array([*(sign and _SIGNS.get(sign, sign) for sign in signs), None], pa.string()).take(codes)


def read_flags(text: pa.Array) -> pa.Array:
    return _FLAG_VALUES.take(pc.index_in(pc.ascii_lower(text), _FLAG_NAMES))


@functools.lru_cache(maxsize=2**15)  # the same prices come in block after block
def _readings(text: str) -> tuple[float, float]:
    """The value if the decimal mark is a point, and if it is a comma."""
    if (word := _WORDS.get(text.lower())) is not None:
        return float(word), float(word)
    owed = text.startswith("(") and text.endswith(")")  # as accountants write a negative amount
    match = _NUMBER.fullmatch(text[1:-1].strip() if owed else text) if len(text) < _LONGEST else None
    if not match or (owed and match["sign"]):
        return math.nan, math.nan
    negative = owed or match["inner"] or match["after"] or match["sign"] not in (None, "+")
    power = int((match["power"] or "e0")[1:]) - (2 if match["percent"] else 0)

    def value(mark: str) -> float:
        digits = re.sub(rf"[^0-9{mark}]", "", match["digits"]).replace(mark, ".")
        readable = _DIGITS[mark].fullmatch(match["digits"]) and digits.strip(".")
        return float(f"{'-' if negative else ''}{digits}e{power}") if readable else math.nan

    return value("."), value(",")
