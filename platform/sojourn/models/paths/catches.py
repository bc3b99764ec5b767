"""For `sojourn check`: what each rule caught, and the commonest URLs that none did."""

from collections import Counter
from functools import partial

import pandas as pd
import pyarrow as pa

from sojourn.modelling.model import Files
from sojourn.models.paths.pages import BAD_URL, COMPETITOR, NO_VIEW, OTHER_SITE, as_rules_see, categorise
from sojourn.schemas.paths import Pages, PathsJob

MAX_UNCAUGHT = 15
_ELSEWHERE = {OTHER_SITE: "another site", COMPETITOR: "a competitor", BAD_URL: "no readable URL"}


def explain(job: PathsJob, files: Files) -> list[tuple[str, pd.DataFrame]]:
    pages = job.pages
    if pages.column:
        views = Counter(files.total("events", partial(_views, pages)))
        return [("pages: categories", pd.DataFrame(views.most_common(), columns=["category", "views"]))]

    caught: dict[int, Counter[str]] = {}
    for (code, url), count in files.total("events", partial(_urls, pages)).items():
        caught.setdefault(code, Counter())[url] = count
    tests = [" or ".join([*rule.contains, *filter(None, [rule.matches])]) for rule in pages.rules]
    rows = [(n, f"{n + 1}: {tests[n]}", rule.category) for n, rule in enumerate(pages.rules)]
    rows += [
        (len(tests), "none", pages.default),
        *((code, why, "") for code, why in _ELSEWHERE.items() if code in caught),
    ]
    table = [
        (rule, category, urls.total(), max(urls, key=urls.__getitem__, default=""))
        for code, rule, category in rows
        for urls in [caught.get(code, Counter())]
    ]
    shown = [
        ("pages: what each rule caught", pd.DataFrame(table, columns=["rule", "category", "views", "commonest URL"]))
    ]
    if uncaught := caught.get(len(tests), Counter()).most_common(MAX_UNCAUGHT):
        shown.append(
            ("pages: the commonest URLs that no rule caught", pd.DataFrame(uncaught, columns=["URL", "views"]))
        )
    return shown


def _views(pages: Pages, frame: pd.DataFrame) -> dict[str, int]:
    return categorise(pages, frame).views()


def _urls(pages: Pages, frame: pd.DataFrame) -> Counter[tuple[int, str]]:
    urls = as_rules_see(pages, pa.array(frame["url"].fillna(""), pa.string())).to_pylist()
    pairs = zip(categorise(pages, frame).codes.tolist(), urls, strict=True)
    return Counter(pair for pair in pairs if pair[0] != NO_VIEW)
