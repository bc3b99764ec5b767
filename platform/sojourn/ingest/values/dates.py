"""Parse the text around the clock in a written time: the date before it, and AM or PM and the zone after it."""

import re
from datetime import date
from typing import NamedTuple

NO_DAY = -(10**6)
NO_OFFSET = -(10**6)
ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 9)} | {"sept": 9}
# CST, IST and BST are left out: each names several zones.
_ZONE_HOURS = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*")
_FIGURES = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?", re.ASCII)
_DAY, _MONTH, _YEAR = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?", r"(?P<month>[a-z]+)", r"(?P<year>\d{4}|\d\d)"
_WORDED = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"{_DAY}(?: of)?[-/., ]*{_MONTH}[-/., ]*{_YEAR}",
        rf"{_MONTH}[-/., ]*{_DAY}[-/., ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/., ]+{_MONTH}[-/., ]+{_DAY}",
    )
]
_AFTER_CLOCK = re.compile(
    r"(?:(?P<half>[ap])\.? ?m\.?)? ?(?P<zone>[a-z]+)? ?"
    r"(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?"
    r"(?: (?P<year>\d{4})|(?P<only_year>^\d{4}))?(?(sign)(?: ?\(.*\)|\[.*\]| [a-z]{3,4})?)",
    re.ASCII,
)


class DateAndZone(NamedTuple):
    """A date as days from 1970-01-01, for each order in which it could be meant, and what follows the clock."""

    dmy: int = NO_DAY
    mdy: int = NO_DAY
    ymd: int = NO_DAY
    offset: int = NO_OFFSET  # minutes east of UTC
    half: int = -1  # hours that AM or PM adds


def read_date_and_zone(before: str, after: str) -> DateAndZone:
    """Parse the text before and after a clock. What cannot be read has `NO_DAY` in every order."""
    rest = _AFTER_CLOCK.fullmatch(" ".join(after.lower().split()))
    if not rest or (rest["zone"] and rest["zone"] not in _ZONE_HOURS):
        return DateAndZone()
    offset = 60 * _ZONE_HOURS[rest["zone"]] if rest["zone"] else NO_OFFSET
    if rest["sign"]:
        minutes = 60 * int(rest["hours"]) + int(rest["minutes"] or 0)
        offset = -minutes if rest["sign"] == "-" else minutes
    written = " ".join([*before.lower().split(), rest["year"] or rest["only_year"] or ""]).strip()
    days = _days(_WEEKDAY.sub("", written).removesuffix(" at").rstrip(","))
    return DateAndZone(*days, offset, {"a": 0, "p": 12, None: -1}[rest["half"]])


def _days(text: str) -> tuple[int, int, int]:
    """The day that a date means in each of the `ORDERS`."""
    if figures := _FIGURES.fullmatch(text):
        first, _, second, third = figures.groups()
        if len(first) == 4:
            return (_day(first, second, third),) * 3
        return _day(third, second, first), _day(third, first, second), _day(first, second, third)
    for pattern in _WORDED:
        if (match := pattern.fullmatch(text)) and match["month"] in _MONTHS:
            return (_day(match["year"], str(_MONTHS[match["month"]]), match["day"]),) * 3
    return (NO_DAY,) * 3


def _day(year: str, month: str, day: str) -> int:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return NO_DAY
    century = 0
    if len(year) == 2:
        century = 2000 if int(year) < 69 else 1900
    try:
        return (date(century + int(year), int(month), int(day)) - date(1970, 1, 1)).days
    except ValueError:
        return NO_DAY
