"""Draft a job for the demand model from the columns of the user's files."""

from collections.abc import Sequence

from sojourn.schemas.drafts import Preview, Profile, identifier, line, source_lines, squeezed
from sojourn.schemas.errors import InputError
from sojourn.statistics.splines import MIN_VALUES

_GUESSES = {
    "flight": ["flight", "flight_id", "flight_key", "event_id", "event", "stay_date", "night", "flight_number", "id"],
    "price": ["price", "fare", "rate", "ticket_price", "unit_price"],
    "bookings": ["bookings", "booked", "sales", "sold", "tickets", "seats_sold", "rooms_sold", "pax", "quantity"],
}
_DAYS = ["days_to_departure", "days_before_departure", "dtd", "days_prior", "days_out", "days_left", "lead_time"]
_HOURS = ["hour", "departure_hour"]
_FACTORS = ["route", "market", "hotel", "booking_day", "booking_weekday", "departure_day", "departure_weekday"]
_MAX_OFFERED, _FEW_LEVELS = 12, 30


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines below `model`. Only columns known to precede the price go in, since others may be its outcomes."""
    preview, *others = previews
    if others:
        raise InputError(f"{others[0].paths[0]} has other columns than {preview.paths[0]}. Give one table of bookings.")
    columns = {name: preview.find(*guesses) for name, guesses in _GUESSES.items()}
    terms = {
        header: term
        for header, profile in preview.columns.items()
        if header not in columns.values() and (term := _term(header, profile))
    }
    days, bid_price = preview.find(*_DAYS), preview.find("bid_price")
    known = [header for header in terms if squeezed(header) in map(squeezed, _FACTORS + _DAYS + _HOURS)]
    spare = [header for header in terms if header not in (*known, bid_price)][:_MAX_OFFERED]
    columns |= {identifier(header): header for header in [*known, *spare, *([bid_price] if bid_price else [])]}
    instrument = line("instrument", f"log({identifier(bid_price or 'bid_price')})", "moves the price, but not demand")
    return [
        *source_lines("bookings", preview, columns),
        *["", "[spec]", line("baseline", " + ".join(terms[header] for header in known) or "1", "the booking rate")],
        *([] if days else ["# Add s() of the days to departure, or price will stand in for them."]),
        *([f"# Terms that the files offer: {', '.join(terms[header] for header in spare)}"] if spare else []),
        line("mix", terms.get(days or "", "1"), "the shares of the segments"),
        "segments = [1, 2, 3]                    # BIC chooses",
        instrument if bid_price else f"# {instrument}",
        *["", "[bootstrap]", "replicates = 100", "", "[holdout]", "fraction = 0.2"],
    ]


def _term(header: str, profile: Profile) -> str:
    name, values = identifier(header), len(profile.values)
    if values < 2:
        return ""
    if profile.kind == "number" and values >= MIN_VALUES and squeezed(header) not in map(squeezed, _FACTORS):
        return f"s({name})"
    return f"C({name})" if profile.kind in ("text", "number") and values <= _FEW_LEVELS else ""
