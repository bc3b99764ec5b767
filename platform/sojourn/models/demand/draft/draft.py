"""Draft a job for the demand model from the columns of the user's files."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.modelling.holdout import is_held_out
from sojourn.models.demand.draft.trial import Term, Trial
from sojourn.models.demand.inputs import MAX_COUNT
from sojourn.schemas.demand import DemandJob
from sojourn.schemas.drafts import Preview, Profile, identifier, line, source_lines, squeezed
from sojourn.schemas.errors import InputError
from sojourn.statistics.splines import MIN_VALUES

_USUAL_HEADERS = {
    "flight": ["flight", "flight_id", "flight_key", "event_id", "event", "stay_date", "night", "flight_number", "id"],
    "price": ["price", "fare", "rate", "ticket_price", "unit_price"],
    "bookings": ["bookings", "booked", "sales", "sold", "tickets", "seats_sold", "rooms_sold", "pax", "quantity"],
}
_DAYS = ["days_to_departure", "days_before_departure", "dtd", "days_prior", "days_out", "days_left", "lead_time"]
_HOURS = ["hour", "departure_hour"]
_FACTORS = ["route", "market", "hotel", "booking_day", "booking_weekday", "departure_day", "departure_weekday"]
_MAX_OFFERED = 12  # terms that a comment lists
_MAX_LEVELS = 30  # of a column that is drafted as a factor
_MAX_CAPPED_LEVELS = 150  # of one that has numbers and a few values such as "60+"
_MAX_EMPTY = 0.005  # the share of a drafted column's cells that may be empty; each sets its row aside
_MIN_ROWS = 50  # for a trial
_MANY_BOOKINGS = 10_000  # from which the mix can have the factors too
_HOLDOUT = 0.2


class _Spec(NamedTuple):
    """What the draft puts in `[spec]`. Columns go by their headers."""

    baseline: list[Term]
    absorb: list[Term]
    mix: list[Term]
    is_overdispersed: bool


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines below `model`. Only columns known to precede the price go in, since others may be its outcomes."""
    preview, *others = previews
    if others:
        raise InputError(f"{others[0].paths[0]} has other columns than {preview.paths[0]}. Give one table of bookings.")
    columns = {name: preview.find(*headers) for name, headers in _USUAL_HEADERS.items()}
    days = preview.find(*_DAYS)
    bid_price = preview.find("bid_price")

    terms = {}
    for header, profile in preview.columns.items():
        if header not in columns.values() and (term := _term(header, profile)):
            terms[header] = term
    exogenous = [
        term
        for header, term in terms.items()
        if _is_among(header, _FACTORS + _DAYS + _HOURS) and _is_filled(preview.columns[header])
    ]
    spec = _spec(exogenous, days, _trial(preview, columns, exogenous))
    used = list(dict.fromkeys(header for term in [*spec.baseline, *spec.absorb] for header in term.columns))
    offered = [header for header in terms if header not in (*used, bid_price)][:_MAX_OFFERED]
    columns |= {identifier(header): header for header in [*used, *offered]}
    if bid_price:
        columns[identifier(bid_price)] = bid_price

    lines = [*source_lines("bookings", preview, columns), "", "[spec]", *_rate_lines(spec)]
    if days not in used:
        lines.append("# Add s() of the days to departure, or price will stand in for them.")
    if offered:
        lines.append(f"# Terms that the files offer: {', '.join(_written(terms[header]) for header in offered)}")
    lines.append(line("mix", _formula(spec.mix), "the shares of the segments"))
    lines.append("segments = [1, 2, 3]                    # BIC chooses")
    lines.append(_instrument_line(preview, bid_price))
    return [*lines, "", "[bootstrap]", "replicates = 100", "", "[holdout]", f"fraction = {_HOLDOUT}"]


def _spec(terms: list[Term], days: str | None, trial: Trial | None) -> _Spec:
    """Fixed effects replace the terms of their own columns, which they take up. The mix is smooth in the days."""
    along_days = Term((days or "",), is_smooth=True)
    if trial is None:
        return _Spec(terms, [], [term for term in terms if term == along_days], is_overdispersed=False)
    terms = trial.estimable(terms)
    candidates = [term.columns[0] for term in terms if not term.is_smooth or term.columns == (days,)]
    effects = trial.fixed_effects(terms, candidates)
    absorb = [term for term in effects if not any(set(term.columns) < set(other.columns) for other in effects)]
    absorbed_columns = {header for term in absorb for header in term.columns}
    baseline = [term for term in terms if term.columns[0] not in absorbed_columns]
    if absorb:
        baseline = trial.estimable(baseline, absorb)
    mix = [term for term in terms if term == along_days]
    if trial.bookings.sum() >= _MANY_BOOKINGS:
        mix += [term for term in terms if not term.is_smooth and term.columns != (days,)]
    return _Spec(baseline, absorb, mix, trial.is_overdispersed([*baseline, *absorb]))


def _trial(preview: Preview, columns: Mapping[str, str | None], terms: Sequence[Term]) -> Trial | None:
    """The usable first rows, but for the flights that the job will hold out. None if they can show nothing."""
    if not (columns["price"] and columns["bookings"]):
        return None
    price, bookings = (np.array(preview.columns[str(columns[name])].numbers, float) for name in ("price", "bookings"))
    values = {}
    for (header,), is_smooth in terms:
        profile = preview.columns[header]
        values[header] = np.array(profile.numbers, float) if is_smooth else np.array(profile.cells, object)
    if len({len(price), len(bookings), *map(len, values.values())}) > 1:
        return None
    rows = pd.DataFrame(values, pd.RangeIndex(len(price)))
    is_usable = rows.notna().all(axis=1).to_numpy() & (price > 0) & (price < np.inf)
    is_usable &= (bookings > -0.5) & (bookings <= MAX_COUNT)
    if columns["flight"] and len(flights := preview.columns[columns["flight"]].cells) == len(price):
        is_usable &= ~is_held_out(flights, _HOLDOUT, DemandJob.model_fields["seed"].default)
    price, bookings = price[is_usable], np.abs(np.rint(bookings[is_usable]))
    if len(price) < _MIN_ROWS or not bookings.any() or not np.ptp(price):
        return None
    return Trial(rows[is_usable], price, bookings)


def _rate_lines(spec: _Spec) -> list[str]:
    lines = [line("baseline", _formula(spec.baseline), "the booking rate")]
    if spec.absorb:
        names = [[identifier(header) for header in term.columns] for term in spec.absorb]
        listed = json.dumps([own if len(own) > 1 else own[0] for own in names], ensure_ascii=False)
        lines.append(f"absorb = {listed}  # fixed effects on it, which the first rows call for")
    if spec.is_overdispersed:
        lines.append(line("family", "negative_binomial", "the counts vary more than Poisson ones"))
    return lines


def _instrument_line(preview: Preview, header: str | None) -> str:
    """A comment, unless the file has a bid price that can be used."""
    name = identifier(header or "bid_price")
    profile = preview.columns[header] if header else None
    has_zeros = profile is not None and profile.least == 0
    text = line("instrument", f"log1p({name})" if has_zeros else f"log({name})", "moves the price, but not demand")
    if profile and _is_numeric(profile) and _is_filled(profile) and len(profile.values) > 1:
        return text if (profile.least or 0) >= 0 else f"# {text}"
    return f"# {text}"


def _term(header: str, profile: Profile) -> Term | None:
    """The spline or factor that suits a column, if either does."""
    distinct = len(profile.values)
    if distinct < 2:
        return None
    if _is_numeric(profile) and distinct >= MIN_VALUES and not _is_among(header, _FACTORS):
        return Term((header,), is_smooth=True)
    is_capped = profile.kind == "number" and not _is_numeric(profile)
    if profile.kind in ("text", "number") and distinct <= (_MAX_CAPPED_LEVELS if is_capped else _MAX_LEVELS):
        return Term((header,))
    return None


def _is_numeric(profile: Profile) -> bool:
    """Whether every value is a number. A column of mostly numbers may have one such as "3+"."""
    return profile.kind == "number" and not profile.words


def _is_filled(profile: Profile) -> bool:
    return profile.cells.count(None) <= _MAX_EMPTY * len(profile.cells)


def _formula(terms: Sequence[Term]) -> str:
    return " + ".join(map(_written, terms)) or "1"


def _written(term: Term) -> str:
    return f"{'s' if term.is_smooth else 'C'}({identifier(term.columns[0])})"


def _is_among(header: str, names: list[str]) -> bool:
    return squeezed(header) in map(squeezed, names)
