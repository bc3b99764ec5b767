"""Turn page views into categories. A fit, `sojourn check` and a live visit all go through `categorise`."""

import functools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.schemas.paths import Pages, Rule
from sojourn.statistics.arrays import Flags, Integers

# The codes of a row that is no page of the site.
NO_VIEW = -1
BAD_URL = -2
OTHER_SITE = -3
COMPETITOR = -4

# A URL with a scheme and a host, a bare host, or a path alone.
_ADDRESS = (
    r"^(?:(?:[a-z][a-z0-9+.-]*:)?//(?:[^/?#]*@)?(?P<host>[^\s/?#:@\[\]]+|\[[0-9a-f:.]+\])(?::\d*)?(?:[/?#]|$)"
    r"|(?P<bare>(?:[\w-]+\.)+[a-z]+\.?)(?::\d+)?(?:[/?#]|$)"
    r"|/)"
)


@dataclass(frozen=True)
class PageCodes:
    """Each row's position in `names`, or a negative code that says why it has none.

    With rules, the position is that of the first rule that matches.
    """

    codes: Integers
    names: list[str]  # of categories, which may repeat; the last is the default

    @property
    def is_on_site(self) -> Flags:
        """Whether each row is a view of a page of the site."""
        return self.codes >= 0

    @property
    def is_elsewhere(self) -> Flags:
        """Whether each row is a view of another host, a competitor's or not."""
        return np.isin(self.codes, (OTHER_SITE, COMPETITOR))

    def views(self) -> dict[str, int]:
        """The number of views of each category that has any."""
        counts = pd.Series(np.bincount(self.codes[self.is_on_site], minlength=len(self.names)), self.names)
        return {str(name): int(count) for name, count in counts.groupby(level=0).sum().items() if count}


def categorise(pages: Pages, events: pd.DataFrame) -> PageCodes:
    """The category of each event, by the job's rules or from its column."""
    all_are_views = "event" not in events or pages.column == "event"
    is_view = np.ones(len(events), bool) if all_are_views else events["event"].eq("view").to_numpy(bool)
    if pages.column:
        codes, levels = pd.factorize(events[pages.column].where(is_view))
        names = [*levels, pages.default]
        codes = np.where(codes < 0, len(levels), codes)
        if "url" in events and (pages.site or pages.competitors):
            rows, urls = _distinct(events["url"], is_view)
            host_code = _host_codes(pages, urls)[rows]
            codes = np.where(np.isin(host_code, (OTHER_SITE, COMPETITOR)), host_code, codes)
    else:
        names = [*(rule.category for rule in pages.rules), pages.default]
        rows, urls = _distinct(events["url"], is_view)
        host_code = _host_codes(pages, urls)
        seen = text_to_match(pages, urls)
        matches = [_matches(rule, seen) for rule in pages.rules]
        matches.append(np.ones(len(urls), bool))  # the default
        first = np.argmax(matches, axis=0)
        codes = np.where(host_code < 0, host_code, first)[rows]
    return PageCodes(np.where(is_view, codes, NO_VIEW), names)


def text_to_match(pages: Pages, urls: pa.Array) -> pa.Array:
    """The URLs as the rules see them: without the query and the fragment, unless the job keeps those."""
    return urls if pages.keep_query else pc.replace_substring_regex(urls, r"(?s)[?#].*", "")


def _distinct(urls: "pd.Series[str]", wanted: Flags) -> tuple[Integers, pa.Array]:
    """Each row's position among the distinct URLs, and those URLs. A row with none gets the last, which is empty."""
    rows, distinct = pd.factorize(urls.where(wanted))
    return rows, pa.concat_arrays([pa.array(distinct.to_numpy(object), pa.string()), pa.array([""])])


def _host_codes(pages: Pages, urls: pa.Array) -> Integers:
    """For each URL, 0 if it is of the site, as one with no host is; else the code that says why it is not."""
    parts = pc.extract_regex(pc.utf8_lower(urls), _ADDRESS)
    hosts = pc.binary_join_element_wise(parts.field("host"), parts.field("bare"), "")
    foreign = _flags(pc.not_equal(hosts, "")) & ~_is_within(hosts, pages.site) & bool(pages.site)
    reasons = [_flags(parts.is_null()), _is_within(hosts, pages.competitors), foreign]
    return np.select(reasons, [BAD_URL, COMPETITOR, OTHER_SITE], 0)


def _is_within(hosts: pa.Array, domains: list[str]) -> Flags:
    """Whether each host is one of the domains, or a subdomain of one."""
    pattern = rf"(^|\.)({'|'.join(map(re.escape, domains))})\.?$"
    return _flags(pc.match_substring_regex(hosts, pattern)) if domains else np.zeros(len(hosts), bool)


def _matches(rule: Rule, urls: pa.Array) -> Flags:
    tests = [pc.match_substring(urls, text, ignore_case=True) for text in rule.contains]
    if rule.matches:
        tests.append(pc.match_substring_regex(urls, rule.matches, ignore_case=True))
    return _flags(functools.reduce(pc.or_, tests))


def _flags(values: pa.Array) -> Flags:
    return np.asarray(values.fill_null(False), bool)
