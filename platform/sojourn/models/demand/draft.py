"""Draft a job for the demand model from the columns of the user's files."""

from collections.abc import Sequence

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
    exogenous = [header for header in terms if _is_among(header, _FACTORS + _DAYS + _HOURS)]
    offered = [header for header in terms if header not in (*exogenous, bid_price)][:_MAX_OFFERED]
    columns |= {identifier(header): header for header in [*exogenous, *offered]}
    if bid_price:
        columns[identifier(bid_price)] = bid_price

    baseline = " + ".join(terms[header] for header in exogenous) or "1"
    lines = [*source_lines("bookings", preview, columns), "", "[spec]", line("baseline", baseline, "the booking rate")]
    if not days:
        lines.append("# Add s() of the days to departure, or price will stand in for them.")
    if offered:
        lines.append(f"# Terms that the files offer: {', '.join(terms[header] for header in offered)}")
    lines.append(line("mix", terms.get(days or "", "1"), "the shares of the segments"))
    lines.append("segments = [1, 2, 3]                    # BIC chooses")
    instrument = line("instrument", f"log({identifier(bid_price or 'bid_price')})", "moves the price, but not demand")
    lines.append(instrument if bid_price else f"# {instrument}")
    return [*lines, "", "[bootstrap]", "replicates = 100", "", "[holdout]", "fraction = 0.2"]


def _term(header: str, profile: Profile) -> str:
    """The spline or factor that suits a column, or "" if neither does."""
    name = identifier(header)
    distinct = len(profile.values)
    if distinct < 2:
        return ""
    if profile.kind == "number" and distinct >= MIN_VALUES and not _is_among(header, _FACTORS):
        return f"s({name})"
    if profile.kind in ("text", "number") and distinct <= _MAX_LEVELS:
        return f"C({name})"
    return ""


def _is_among(header: str, names: list[str]) -> bool:
    return squeezed(header) in map(squeezed, names)
