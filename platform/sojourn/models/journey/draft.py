"""Draft a job for the journey model from the columns of the user's files."""

import re
from collections.abc import Sequence
from dataclasses import replace

from sojourn.schemas.drafts import Preview, Profile, identifier, line, source_lines
from sojourn.schemas.errors import InputError
from sojourn.schemas.event_drafts import (
    auxiliary_columns,
    constant_lines,
    event_lines,
    guess_column,
    product_list,
    with_login,
)
from sojourn.schemas.events import LOOKUPS

_FEW_LEVELS = 30
_MAX_OFFERED = 12
_OURS = ("customer", "time", "event", "product", "page", "rank", "order", "currency")


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines below `model`. Only a price goes into the formula, since other columns may be outcomes or ids."""
    log = max(previews, key=lambda preview: sum(bool(guess_column(preview, name)) for name in ("time", "event")))
    others = [preview for preview in previews if preview is not log]
    is_results = not guess_column(log, "event") and bool(guess_column(log, "clicked"))
    needed = ["customer", "time", "product", "clicked" if is_results else "event"]
    columns = {name: guess_column(log, name) for name in needed}
    optional = ["page", "rank", *(["purchased"] if is_results else ["transaction_id"])]
    columns |= {name: header for name in optional if (header := guess_column(log, name))} | auxiliary_columns(log)
    events, constants = ["impression", "click"], {}
    if listed := product_list(log):
        single = guess_column(log, "clicked_product") or guess_column(_unlisted(log), "product")
        columns["product"] = listed
        if "." in listed:
            log = _beside_records(log, listed.rpartition(".")[0], columns)
        elif single:  # a row then stands for a list and the click on it
            columns["clicked_product"], events = single, []
            if not columns["event"]:
                constants = {"event": "impression"}
                del columns["event"]
    tables = {"events": (with_login(log), columns)} | dict(map(_joined, others))
    if len(tables) < len(previews):
        raise InputError("Several of the files look like product tables, or like customer tables. Give one of each.")

    terms: dict[str, Profile] = {}
    for preview, names in tables.values():
        taken = {*names.values(), *(one for ones in preview.renamed.values() for one in ones)}
        spare = [header for header in preview.columns if header not in taken and header != preview.keys.get("login")]
        for header in sorted(spare, key=lambda header: not _is_price(header, preview.columns[header])):
            name = identifier(_last_name(header))
            name = identifier(header) if name in terms or name in _OURS else name
            if _term(header, preview.columns[header]) and len(terms) < _MAX_OFFERED:
                terms[name] = preview.columns[header]
                names.setdefault(name, header)
    price = next((name for name, profile in terms.items() if _is_price(name, profile)), None)

    lines = []
    for table, (preview, names) in tables.items():
        lines += source_lines(table, preview, names, "results" if is_results and table == "events" else "")
        if table == "events":
            lines += event_lines(table, log, columns.get("event"), events)
            lines += constant_lines(table, constants, "every row lists products")
    offered = ", ".join(_term(name, profile) for name, profile in terms.items() if name != price)
    return [
        *lines,
        *["", "[sessions]", line("timeout", "30m", "a longer pause ends a session")],
        *["", "[journeys]", line("gap", "7d", "a purchase or a longer pause ends a journey")],
        *["", "[spec]", line("attributes", _term(price, terms[price]) if price else "1", "a formula of the product")],
        *([f"# Terms that the files offer: {offered}"] if offered else []),
        *["", "[spec.query]  # columns that say what a journey is for: binary, categorical, positive or real"],
    ]


def _unlisted(log: Preview) -> Preview:
    return replace(log, columns={header: profile for header, profile in log.columns.items() if not profile.listed})


def _beside_records(log: Preview, records: str, columns: dict[str, str | None]) -> Preview:
    """Events about one product have its fields outside the list of `records`, and so under other names."""
    fields = [header for header in log.columns if header.startswith(f"{records}.")]
    single, renamed = _unlisted(log), dict(log.renamed)
    for header in fields:
        beside = ".".join(filter(None, [records.rpartition(".")[0], _last_name(header)]))
        same = [beside] if beside in single.columns and _last_name(header) not in ("id", "name", "type") else []
        if header == columns["product"] and (product := guess_column(single, "product")):
            same = [product]
        if same:
            renamed[header] = [*renamed.get(header, []), *same]
            columns |= {ours: header for ours, theirs in columns.items() if theirs in same and ours == "rank"}
    return replace(log, renamed=renamed)


def _last_name(header: str) -> str:
    return header.rpartition(".")[2] or header


def _joined(preview: Preview) -> tuple[str, tuple[Preview, dict[str, str | None]]]:
    for table, key in LOOKUPS.items():
        if (header := guess_column(preview, key)) and not guess_column(preview, "event"):
            return table, (preview, {key: header})
    raise InputError(
        f"{preview.paths[0]} has other columns than the log, and is no table of products or customers. Leave it out."
    )


def _is_price(name: str, profile: Profile) -> bool:
    return profile.kind == "number" and bool(re.match(r"(?i)(unit.?|item.?|product.?)?(price|fare)", _last_name(name)))


def _term(name: str, profile: Profile) -> str:
    if len(profile.values) < 2 or re.search(r"(?i)(^|[\W_])id$", name):
        return ""
    if profile.kind == "number":
        return f"log({name})" if _is_price(name, profile) and (profile.least or 0) > 0 else name
    return f"C({name})" if profile.kind == "text" and len(profile.values) <= _FEW_LEVELS else ""
