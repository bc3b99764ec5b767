"""Draft a job for the journey model from the columns of the user's files."""

import re
from collections.abc import Sequence

from sojourn.schemas.drafts import Preview, Profile, identifier, line, source_lines
from sojourn.schemas.errors import InputError
from sojourn.schemas.event_drafts import event_lines, guess_column
from sojourn.schemas.events import LOOKUPS

_FEW_LEVELS = 30
_MOST_OFFERED = 12


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines below `model`. Only a price goes into the formula, since other columns may be outcomes or ids."""
    log = max(previews, key=lambda preview: sum(bool(guess_column(preview, name)) for name in ("time", "event")))
    is_results = not guess_column(log, "event") and bool(guess_column(log, "clicked"))
    needed = ["customer", "time", "product", "clicked" if is_results else "event"]
    columns = {name: guess_column(log, name) for name in needed}
    optional = ["page", "rank", *(["purchased"] if is_results else [])]
    columns |= {name: header for name in optional if (header := guess_column(log, name))}
    tables = {"events": (log, columns)} | dict(_joined(preview) for preview in previews if preview is not log)
    if len(tables) < len(previews):
        raise InputError("Several of the files look like product tables, or like customer tables. Give one of each.")

    terms: dict[str, Profile] = {}
    for preview, names in tables.values():
        spare = [header for header in preview.columns if header not in names.values()]
        for header in sorted(spare, key=lambda header: not _is_price(header, preview.columns[header])):
            if _term(header, preview.columns[header]) and len(terms) < _MOST_OFFERED:
                terms[identifier(header)] = preview.columns[header]
                names.setdefault(identifier(header), header)
    price = next((name for name, profile in terms.items() if _is_price(name, profile)), None)

    lines = []
    for table, (preview, names) in tables.items():
        lines += source_lines(table, preview, names, "results" if is_results and table == "events" else "")
        if table == "events":
            lines += event_lines(table, log, columns.get("event"), ("impression", "click"))
    offered = ", ".join(_term(name, profile) for name, profile in terms.items() if name != price)
    return [
        *lines,
        *["", "[sessions]", line("timeout", "30m", "a longer pause ends a session")],
        *["", "[journeys]", line("gap", "7d", "a purchase or a longer pause ends a journey")],
        *["", "[spec]", line("attributes", _term(price, terms[price]) if price else "1", "a formula of the product")],
        *([f"# Terms that the files offer: {offered}"] if offered else []),
        *["", "[spec.query]  # columns that say what a journey is for: binary, categorical, positive or real"],
    ]


def _joined(preview: Preview) -> tuple[str, tuple[Preview, dict[str, str | None]]]:
    for table, key in LOOKUPS.items():
        if (header := guess_column(preview, key)) and not guess_column(preview, "event"):
            return table, (preview, {key: header})
    raise InputError(
        f"{preview.paths[0]} has other columns than the log, and is no table of products or customers. Leave it out."
    )


def _is_price(name: str, profile: Profile) -> bool:
    return profile.kind == "number" and bool(re.match(r"(?i)(unit.?|item.?|product.?)?(price|fare)", name))


def _term(name: str, profile: Profile) -> str:
    if len(profile.values) < 2 or re.search(r"(?i)(^|[\W_])id$", name):
        return ""
    if profile.kind == "number":
        return f"log({name})" if _is_price(name, profile) and (profile.least or 0) > 0 else name
    return f"C({name})" if profile.kind == "text" and len(profile.values) <= _FEW_LEVELS else ""
