"""Turn page views into categories. A fit, `sojourn check` and a live visit all go through this one function."""

import functools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sojourn.kernels.paths.layout import Index
from sojourn.schemas.paths import Pages, Rule

# What a row is, if it is no page of the site.
NO_VIEW, BAD_URL, OTHER_SITE, COMPETITOR = -1, -2, -3, -4

_ADDRESS = (
    r"^(?:(?:[a-z][a-z0-9+.-]*:)?//(?:[^/?#]*@)?(?P<host>[^\s/?#:@\[\]]+|\[[0-9a-f:.]+\])(?::\d*)?(?:[/?#]|$)"
    r"|(?P<bare>(?:[\w-]+\.)+[a-z]+\.?)(?::\d+)?(?:[/?#]|$)"
    r"|/)"
)


@dataclass(frozen=True)
class Verdicts:
    """For each row, a position in `names`, or why it has none. With rules, the position is that of the rule."""

    codes: Index
    names: list[str]  # of categories, which may repeat; the last is the default

    def views(self) -> dict[str, int]:
        """How many each category has, if any."""
        counts = pd.Series(np.bincount(self.codes[self.codes >= 0], minlength=len(self.names)), self.names)
        return {str(name): int(count) for name, count in counts.groupby(level=0).sum().items() if count}


def categorise(pages: Pages, events: pd.DataFrame) -> Verdicts:
    all_are_views = "event" not in events or pages.column == "event"
    is_view = np.ones(len(events), bool) if all_are_views else events["event"].eq("view").to_numpy(bool)
    if pages.column:
        codes, levels = pd.factorize(events[pages.column].where(is_view))
        names = [*levels, pages.default]
        codes = np.where(codes < 0, len(levels), codes)
        if "url" in events and (pages.site or pages.competitors):
            rows, urls = _distinct(events["url"], is_view)
            place = _places(pages, urls)[rows]
            codes = np.where(np.isin(place, (OTHER_SITE, COMPETITOR)), place, codes)
    else:
        names = [*(rule.category for rule in pages.rules), pages.default]
        rows, urls = _distinct(events["url"], is_view)
        place, seen = _places(pages, urls), as_rules_see(pages, urls)
        first = np.argmax([*(_catches(rule, seen) for rule in pages.rules), np.ones(len(urls), bool)], axis=0)
        codes = np.where(place < 0, place, first)[rows]
    return Verdicts(np.where(is_view, codes, NO_VIEW), names)


def as_rules_see(pages: Pages, urls: pa.Array) -> pa.Array:
    return urls if pages.keep_query else pc.replace_substring_regex(urls, r"(?s)[?#].*", "")


def _distinct(urls: "pd.Series[str]", wanted: NDArray[np.bool_]) -> tuple[Index, pa.Array]:
    """Each row's position among the distinct URLs, so that each is judged once."""
    rows, distinct = pd.factorize(urls.where(wanted))
    return rows, pa.concat_arrays([pa.array(distinct.to_numpy(object), pa.string()), pa.array([""])])


def _places(pages: Pages, urls: pa.Array) -> Index:
    """0 for a URL of the site, as one with no host is."""
    parts = pc.extract_regex(pc.utf8_lower(urls), _ADDRESS)
    hosts = pc.binary_join_element_wise(parts.field("host"), parts.field("bare"), "")
    foreign = _flags(pc.not_equal(hosts, "")) & ~_within(hosts, pages.site) & bool(pages.site)
    reasons = [_flags(parts.is_null()), _within(hosts, pages.competitors), foreign]
    return np.select(reasons, [BAD_URL, COMPETITOR, OTHER_SITE], 0)


def _within(hosts: pa.Array, domains: list[str]) -> NDArray[np.bool_]:
    pattern = rf"(^|\.)({'|'.join(map(re.escape, domains))})\.?$"
    return _flags(pc.match_substring_regex(hosts, pattern)) if domains else np.zeros(len(hosts), bool)


def _catches(rule: Rule, urls: pa.Array) -> NDArray[np.bool_]:
    tests = [pc.match_substring(urls, text, ignore_case=True) for text in rule.contains]
    tests += [pc.match_substring_regex(urls, rule.matches, ignore_case=True)] if rule.matches else []
    return _flags(functools.reduce(pc.or_, tests))


def _flags(values: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(values.fill_null(False), bool)
