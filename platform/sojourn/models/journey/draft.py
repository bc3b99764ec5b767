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
_BUILT_IN = ("customer", "time", "event", "product", "page", "rank", "order", "currency")


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines below `model`. Only a price goes into the formula, since other columns may be outcomes or ids."""
    log = max(previews, key=lambda preview: sum(bool(guess_column(preview, name)) for name in ("time", "event")))
    others = [preview for preview in previews if preview is not log]
    is_results = not guess_column(log, "event") and bool(guess_column(log, "clicked"))
    needed = ["customer", "time", "product", "clicked" if is_results else "event"]
    columns = {name: guess_column(log, name) for name in needed}
    for name in ("page", "rank", "purchased" if is_results else "transaction_id"):
        if header := guess_column(log, name):
            columns[name] = header
    columns |= auxiliary_columns(log)
    events = ["impression", "click"]
    constants = {}
    if listed := product_list(log):
        single = guess_column(log, "clicked_product") or guess_column(_without_lists(log), "product")
        columns["product"] = listed
        if "." in listed:
            log = _with_fields_outside_list(log, listed.rpartition(".")[0], columns)
        elif single:  # a row then stands for a list and the click on it
            columns["clicked_product"] = single
            events = []
            if not columns["event"]:
                constants = {"event": "impression"}
                del columns["event"]
    tables = {"events": (with_login(log), columns)} | dict(map(_lookup_table, others))
    if len(tables) < len(previews):
        raise InputError("Several of the files look like product tables, or like customer tables. Give one of each.")

    terms = _offer_terms(tables)
    price = next((name for name, profile in terms.items() if _is_price(name, profile)), None)

    lines = []
    for table, (preview, names) in tables.items():
        lines += source_lines(table, preview, names, "results" if is_results and table == "events" else "")
        if table == "events":
            lines += event_lines(table, log, columns.get("event"), events)
            lines += constant_lines(table, constants, "every row lists products")
    offered = ", ".join(_term(name, profile) for name, profile in terms.items() if name != price)
    formula = _term(price, terms[price]) if price else "1"
    lines += ["", "[sessions]", line("timeout", "30m", "a longer pause ends a session")]
    lines += ["", "[journeys]", line("gap", "7d", "a purchase or a longer pause ends a journey")]
    lines += ["", "[spec]", line("attributes", formula, "a formula of the product")]
    if offered:
        lines.append(f"# Terms that the files offer: {offered}")
    lines += ["", "[spec.query]  # columns that say what a journey is for: binary, categorical, positive or real"]
    return lines


def _offer_terms(tables: dict[str, tuple[Preview, dict[str, str | None]]]) -> dict[str, Profile]:
    """The unused columns that could be attributes, prices first. Each is added to its table's column names."""
    terms: dict[str, Profile] = {}
    for preview, names in tables.values():
        taken = {*names.values(), *(one for ones in preview.renamed.values() for one in ones)}
        unused = [header for header in preview.columns if header not in taken and header != preview.keys.get("login")]
        for header in sorted(unused, key=lambda header: not _is_price(header, preview.columns[header])):
            name = identifier(_field_name(header))
            name = identifier(header) if name in terms or name in _BUILT_IN else name
            if _term(header, preview.columns[header]) and len(terms) < _MAX_OFFERED:
                terms[name] = preview.columns[header]
                names.setdefault(name, header)
    return terms


def _without_lists(log: Preview) -> Preview:
    return replace(log, columns={header: profile for header, profile in log.columns.items() if not profile.listed})


def _with_fields_outside_list(log: Preview, records: str, columns: dict[str, str | None]) -> Preview:
    """Events about one product have its fields outside the list of `records`, and so under other names."""
    fields = [header for header in log.columns if header.startswith(f"{records}.")]
    single = _without_lists(log)
    renamed = dict(log.renamed)
    for header in fields:
        beside = ".".join(filter(None, [records.rpartition(".")[0], _field_name(header)]))
        same = [beside] if beside in single.columns and _field_name(header) not in ("id", "name", "type") else []
        if header == columns["product"] and (product := guess_column(single, "product")):
            same = [product]
        if same:
            renamed[header] = [*renamed.get(header, []), *same]
            columns |= {ours: header for ours, theirs in columns.items() if theirs in same and ours == "rank"}
    return replace(log, renamed=renamed)


def _field_name(header: str) -> str:
    return header.rpartition(".")[2] or header


def _lookup_table(preview: Preview) -> tuple[str, tuple[Preview, dict[str, str | None]]]:
    """The name and the key column of a table of products or of customers."""
    for table, key in LOOKUPS.items():
        if (header := guess_column(preview, key)) and not guess_column(preview, "event"):
            return table, (preview, {key: header})
    raise InputError(
        f"{preview.paths[0]} has other columns than the log, and is no table of products or customers. Leave it out."
    )


def _is_price(name: str, profile: Profile) -> bool:
    return profile.kind == "number" and bool(re.match(r"(?i)(unit.?|item.?|product.?)?(price|fare)", _field_name(name)))


def _term(name: str, profile: Profile) -> str:
    """The term that a formula would have for this column, or "" if it is constant or looks like an identifier."""
    if len(profile.values) < 2 or re.search(r"(?i)(^|[\W_])id$", name):
        return ""
    if profile.kind == "number":
        return f"log({name})" if _is_price(name, profile) and (profile.least or 0) > 0 else name
    return f"C({name})" if profile.kind == "text" and len(profile.values) <= _FEW_LEVELS else ""
