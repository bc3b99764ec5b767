"""For `sojourn check`: the views that each rule matches, and the commonest URLs that none does."""

from collections import Counter, defaultdict
from functools import partial

import pandas as pd
import pyarrow as pa

from sojourn.modelling.model import Files
from sojourn.models.paths.data.pages import BAD_URL, COMPETITOR, NO_VIEW, OTHER_SITE, categorise, text_to_match
from sojourn.schemas.paths import Pages, PathsJob

MAX_UNMATCHED = 15  # URLs to show
_OFF_SITE = {OTHER_SITE: "another site", COMPETITOR: "a competitor", BAD_URL: "no readable URL"}


def explain(job: PathsJob, files: Files) -> list[tuple[str, pd.DataFrame]]:
    """Titled tables that show how the log's views fall into categories."""
    pages = job.pages
    if pages.column:
        views = Counter(files.total("events", partial(_count_categories, pages)))
        return [("pages: categories", pd.DataFrame(views.most_common(), columns=["category", "views"]))]

    urls_by_code: defaultdict[int, Counter[str]] = defaultdict(Counter)
    for (code, url), count in files.total("events", partial(_count_urls, pages)).items():
        urls_by_code[code][url] = count

    rows = []
    for number, rule in enumerate(pages.rules):
        tests = [*rule.contains, rule.matches] if rule.matches else rule.contains
        rows.append(_row(f"{number + 1}: {' or '.join(tests)}", rule.category, urls_by_code[number]))
    unmatched = urls_by_code[len(pages.rules)]
    rows.append(_row("none", pages.default, unmatched))
    rows += [_row(reason, "", urls_by_code[code]) for code, reason in _OFF_SITE.items() if code in urls_by_code]

    coverage = pd.DataFrame(rows, columns=["rule", "category", "views", "commonest URL"])
    shown = [("pages: what each rule caught", coverage)]
    if unmatched:
        commonest = pd.DataFrame(unmatched.most_common(MAX_UNMATCHED), columns=["URL", "views"])
        shown.append(("pages: the commonest URLs that no rule caught", commonest))
    return shown


def _row(rule: str, category: str, urls: Counter[str]) -> tuple[str, str, int, str]:
    commonest = max(urls, key=urls.__getitem__, default="")
    return rule, category, urls.total(), commonest


def _count_categories(pages: Pages, events: pd.DataFrame) -> dict[str, int]:
    return categorise(pages, events).views()


def _count_urls(pages: Pages, events: pd.DataFrame) -> Counter[tuple[int, str]]:
    """Views by code of `categorise` and by URL."""
    urls = text_to_match(pages, pa.array(events["url"].fillna(""), pa.string())).to_pylist()
    codes = categorise(pages, events).codes.tolist()
    return Counter((code, url) for code, url in zip(codes, urls, strict=True) if code != NO_VIEW)
