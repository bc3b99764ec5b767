"""Draft a job for the paths model from the columns and the URLs of the user's files."""

import json
import re
from collections import Counter
from collections.abc import Sequence

from sojourn.schemas.drafts import BLANK, Preview, identifier, line, source_lines
from sojourn.schemas.errors import InputError
from sojourn.schemas.event_drafts import (
    auxiliary_columns,
    constant_lines,
    event_lines,
    guess_column,
    names_for,
    with_login,
)

_USUAL = {
    "order": "/ordercompleted /order-complete /order-received /confirmation /thank-you /thank_you /thankyou /success",
    "cart": "/cart /basket /checkout /payment /shipping /yourinfo /revieworder",
    "account": "/account /myaccount /login /signin /sign-in /register /wishlist",
    "search": "/search /asearch",
    "product": "/product /item/ /p/ /dp/",
    "category": "/category /categories /collections /catalog /c/",
}
_HOME = r"^[^/]*(//[^/]*)?/?(index\.\w+)?$"
_MAX_SECTIONS = 3
_MAX_PAGES = 20
_TRAITS = ("device", "device_type", "device_category")


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines below `model`. The rules are a first guess, to be mended with `sojourn check`."""
    log = max(previews, key=lambda preview: sum(bool(guess_column(preview, name)) for name in ("time", "url")))
    columns = {name: guess_column(log, name) for name in ("customer", "time")} | auxiliary_columns(log)
    event, kind, constants = guess_column(log, "event"), None, {}
    events = log.columns[event].values if event else []
    if url := guess_column(log, "url"):
        columns["url"], pages = url, _from_urls(log.columns[url].values)
    elif kind := log.find("page_type", "page_category", "content_group", "category"):
        columns[identifier(kind)], pages = kind, _from_column(identifier(kind), log.columns[kind].values)
    elif len(events) > 1:
        pages = _from_column("event", events)
    elif spare := [header for header in log.columns if header not in columns.values() and _is_page(log, header)]:
        columns["page"], pages = spare[0], _from_column("page", log.columns[spare[0]].values)
    else:
        constants, pages = {"page": "page"}, [line("column", "page")]
    are_pages = not (url or kind) and len(events) > 1
    columns |= {"event": event} if event else {}
    device = log.find(*_TRAITS)
    columns |= {"device": device} if device and len(log.columns[device].values) > 1 else {}
    lines = source_lines("events", with_login(log), columns)
    lines += constant_lines("events", constants, "no column tells pages apart, so only the length of visits is fitted")
    lines += [] if are_pages else event_lines("events", log, event, ("view",))

    others = [preview for preview in previews if preview is not log]
    for preview in others:
        if len(others) > 1 or not (key := guess_column(preview, "customer")):
            raise InputError(f"{preview.paths[0]} is neither the log nor the one table of customers. Leave it out.")
        lines += source_lines("customers", preview, {"customer": key})

    return [
        *lines,
        *["", "[sessions]", line("timeout", "30m", "a longer pause ends a visit")],
        *["", "[pages]", *pages],
        *[
            "",
            "[spec]",
            "states = 2",
            line("covariates", "log(depth)", "also built in: weekend, bought_last_session, ..."),
        ],
        line("demographics", "C(device)" if "device" in columns else "1", "a formula of what is known of a customer"),
        *["", "[holdout]", "fraction = 0.2"],
    ]


def _is_page(log: Preview, header: str) -> bool:
    return bool(re.search(r"(?i)page|screen|section", header)) and 1 < len(log.columns[header].values) <= _MAX_PAGES


def _from_column(name: str, categories: list[str]) -> list[str]:
    orders = names_for("purchase", categories)
    conversion = line("conversion", orders[0] if orders else "order", "the category that marks one")
    return [line("column", name, "holds each page's category"), conversion if orders else f"# {conversion}"]


def _from_urls(urls: list[str]) -> list[str]:
    """`urls` come with the commonest first."""
    parts = [found for url in urls if (found := re.match(r"(?:[a-z]*:?//([^/:?#]+)[^/?#]*)?(/[^?#]*)", url.lower()))]
    left, rules = [found[2] for found in parts], {}
    for category, usual in _USUAL.items():
        if texts := [text for text in usual.split() if any(text in path for path in left)]:
            rules[category], left = texts, [path for path in left if not any(text in path for text in texts)]
    sections = Counter(path.split("/")[1] for path in left if path.count("/") > 1 and path.split("/")[1])
    for section, _ in sections.most_common(_MAX_SECTIONS):
        rules.setdefault(f"{identifier(section)}_pages", []).append(f"/{section}/")
    rules.setdefault("order", [BLANK])

    hosts = ", ".join(host for host, _ in Counter(found[1] for found in parts if found[1]).most_common(3))
    return [
        *([f'# site = ["example.com"]  # views of other hosts end a visit; the log has {hosts}'] if hosts else []),
        line("default", "other", "the category of what no rule catches"),
        line("conversion", "order"),
        "rules = [  # the first match wins; `sojourn check` shows what each catches",
        *(
            f"  {{ category = {json.dumps(name)}, contains = {json.dumps(rules[name])} }},"
            for name in sorted(rules, key=lambda name: name != "order")
        ),
        f"  {{ category = \"home\", matches = '{_HOME}' }},",
        "]",
    ]
