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

_COMMON_PATHS = {
    "order": "/ordercompleted /order-complete /order-received /confirmation /thank-you /thank_you /thankyou /success",
    "cart": "/cart /basket /checkout /payment /shipping /yourinfo /revieworder",
    "account": "/account /myaccount /login /signin /sign-in /register /wishlist",
    "search": "/search /asearch",
    "product": "/product /item/ /p/ /dp/",
    "category": "/category /categories /collections /catalog /c/",
}
_HOME = r"^[^/]*(//[^/]*)?/?(index\.\w+)?$"
_HOST_AND_PATH = r"(?:[a-z]*:?//(?P<host>[^/:?#]+)[^/?#]*)?(?P<path>/[^?#]*)"
_MAX_SECTIONS = 3  # of the site's top folders, each of which becomes a category
_MAX_PAGES = 20  # values in a column that is taken for the category
_DEVICE_HEADERS = ("device", "device_type", "device_category")


def draft(previews: Sequence[Preview]) -> list[str]:
    """The lines of a job file below `model`. The rules are provisional, to be mended with `sojourn check`."""
    log = max(previews, key=lambda preview: sum(bool(guess_column(preview, name)) for name in ("time", "url")))
    columns = {name: guess_column(log, name) for name in ("customer", "time")} | auxiliary_columns(log)
    event = guess_column(log, "event")
    event_names = log.columns[event].values if event else []

    constants = {}
    events_are_pages = False
    if url := guess_column(log, "url"):
        columns["url"] = url
        pages = _from_urls(log.columns[url].values)
    elif kind := log.find("page_type", "page_category", "content_group", "category"):
        columns[identifier(kind)] = kind
        pages = _from_column(identifier(kind), log.columns[kind].values)
    elif len(event_names) > 1:
        events_are_pages = True
        pages = _from_column("event", event_names)
    elif spare := [header for header in log.columns if header not in columns.values() and _is_page(log, header)]:
        columns["page"] = spare[0]
        pages = _from_column("page", log.columns[spare[0]].values)
    else:
        constants = {"page": "page"}
        pages = [line("column", "page")]

    if event:
        columns["event"] = event
    device = log.find(*_DEVICE_HEADERS)
    if device and len(log.columns[device].values) > 1:
        columns["device"] = device

    lines = source_lines("events", with_login(log), columns)
    lines += constant_lines("events", constants, "no column tells pages apart, so only the length of visits is fitted")
    if not events_are_pages:
        lines += event_lines("events", log, event, ("view",))
    lines += _customer_lines([preview for preview in previews if preview is not log])
    lines += ["", "[sessions]", line("timeout", "30m", "a longer pause ends a visit")]
    lines += ["", "[pages]", *pages]
    lines += [
        "",
        "[spec]",
        "states = 2",
        line("covariates", "log(depth)", "also built in: weekend, bought_last_session, ..."),
        line("demographics", "C(device)" if "device" in columns else "1", "a formula of what is known of a customer"),
    ]
    return [*lines, "", "[holdout]", "fraction = 0.2"]


def _customer_lines(others: list[Preview]) -> list[str]:
    """The source of the table of customers, which is the only input that there can be beside the log."""
    if not others:
        return []
    key = guess_column(others[0], "customer")
    if len(others) > 1 or not key:
        raise InputError(f"{others[0].paths[0]} is neither the log nor the one table of customers. Leave it out.")
    return source_lines("customers", others[0], {"customer": key})


def _is_page(log: Preview, header: str) -> bool:
    return bool(re.search(r"(?i)page|screen|section", header)) and 1 < len(log.columns[header].values) <= _MAX_PAGES


def _from_column(name: str, categories: list[str]) -> list[str]:
    """The lines of `[pages]` for a column that holds the category."""
    orders = names_for("purchase", categories)
    conversion = line("conversion", orders[0] if orders else "order", "the category that marks one")
    return [line("column", name, "holds each page's category"), conversion if orders else f"# {conversion}"]


def _from_urls(urls: list[str]) -> list[str]:
    """The lines of `[pages]` for a log with these URLs, of which the commonest come first."""
    addresses = [found for url in urls if (found := re.match(_HOST_AND_PATH, url.lower()))]
    rules = _draft_rules([address["path"] for address in addresses])
    hosts = Counter(address["host"] for address in addresses if address["host"])

    lines = []
    if hosts:
        commonest = ", ".join(host for host, _ in hosts.most_common(3))
        lines.append(f'# site = ["example.com"]  # views of other hosts end a visit; the log has {commonest}')
    lines.append(line("default", "other", "the category of what no rule catches"))
    lines.append(line("conversion", "order"))
    lines.append("rules = [  # the first match wins; `sojourn check` shows what each catches")
    for name in sorted(rules, key=lambda name: name != "order"):
        lines.append(f"  {{ category = {json.dumps(name)}, contains = {json.dumps(rules[name])} }},")
    lines.append(f"  {{ category = \"home\", matches = '{_HOME}' }},")
    return [*lines, "]"]


def _draft_rules(paths: list[str]) -> dict[str, list[str]]:
    """For each category, the pieces of text that mark it: those common in shops, and then the site's top folders."""
    rules = {}
    unmatched = paths
    for category, common in _COMMON_PATHS.items():
        if texts := [text for text in common.split() if any(text in path for path in unmatched)]:
            rules[category] = texts
            unmatched = [path for path in unmatched if not any(text in path for text in texts)]
    folders = [path.split("/")[1] for path in unmatched if path.count("/") > 1]
    for folder, _ in Counter(filter(None, folders)).most_common(_MAX_SECTIONS):
        rules.setdefault(f"{identifier(folder)}_pages", []).append(f"/{folder}/")
    rules.setdefault("order", [BLANK])
    return rules
