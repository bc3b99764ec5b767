"""From URLs to visits and covariates, and what bad input is told."""

import tomllib

import duckdb
import numpy as np
import pandas as pd
import pytest
from tests.paths.logs import FRIDAY, PAGES, job_of, log_of, visits_of

from sojourn.engine.in_process import shards_of
from sojourn.jobs.check import check
from sojourn.jobs.init import draft_job
from sojourn.jobs.loading import load_task
from sojourn.models.paths.data.outcomes import Outcomes
from sojourn.models.paths.data.pages import BAD_URL, COMPETITOR, NO_VIEW, OTHER_SITE, categorise
from sojourn.models.paths.encoding import fix_encoding
from sojourn.models.paths.evaluate.baselines import markov_chains, markov_probabilities
from sojourn.schemas.errors import InputError


def checked(tmp_path, log, pages=PAGES, **spec):
    log.to_csv(tmp_path / "log.csv", index=False)
    job = {"model": "paths", "input": {"events": {"path": str(tmp_path / "log.csv")}}, "pages": pages, "spec": spec}
    return check(load_task(job))


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("https://shop.example/cart/product", "cart"),
        ("HTTPS://User@WWW.Shop.Example.:8080/CART", "cart"),
        ("//shop.example/product", "product"),
        ("shop.example/product", "product"),
        ("/order?id=7", "order"),
        ("https://shop.example/login?next=/cart#/order", "other"),
        ("https://shop.example", "other"),
        ("https://myshop.example/cart", OTHER_SITE),
        ("https://shop.example.net/cart", OTHER_SITE),
        ("https://search.example/?q=https://shop.example/cart", OTHER_SITE),
        ("https://m.rival.example/cart", COMPETITOR),
        ("https:///cart", BAD_URL),
        ("http://shop example/cart", BAD_URL),
        ("(not set)", BAD_URL),
        (None, BAD_URL),
    ],
)
def test_urls(url, expected):
    results = categorise(job_of().pages, pd.DataFrame({"url": pd.array([url] * 2, "str"), "event": ["view", "click"]}))
    code, other = results.codes
    assert (results.names[code] if code >= 0 else code, other) == (expected, NO_VIEW)


def test_queries_and_columns():
    events = pd.DataFrame({"url": ["/?route=/cart", "https://far.example/", None], "kind": ["a", "b", None]})
    assert categorise(job_of(PAGES | {"keep_query": True}).pages, events).views() == {"cart": 1}
    assert categorise(job_of({"column": "kind", "site": "shop.example"}).pages, events).views() == {"a": 1, "other": 1}


def test_built_in_covariates():
    log = log_of(a="cart order | news.example product rival.example cart cart | product", b="news.example", c="cart")
    visits = visits_of(job_of(), log, log["time"].max())
    assert {name: values.tolist() for name, values in visits.columns.items()} == {
        "depth": [1, 2, 1, 1, 2, 1, 1],
        "seconds_since_view": [0, 60, 0, 0, 60, 0, 0],
        "weekend": [0, 0, 1, 1, 1, 1, 0],
        "earlier_sessions": [0, 0, 1, 1, 1, 2, 0],
        "bought_last_session": [0, 0, 1, 1, 1, 0, 0],
        "other_site_views": [0, 0, 1, 2, 2, 0, 0],
        "competitor_views": [0, 0, 0, 1, 1, 0, 0],
    }
    assert visits.customers.tolist() == ["a", "c"]
    assert np.flatnonzero(visits.is_open).tolist() == [5]
    in_auckland = job_of().model_copy(update={"timezone": "Pacific/Auckland"})
    assert visits_of(in_auckland, log).columns["weekend"].tolist() == [1, 1, 1, 1, 1, 0, 1]


def test_outcomes_of_single_views_and_open_visits():
    job = job_of()
    log = log_of(a="product", b="product cart order product", c="| product cart")
    visits = visits_of(job, log, FRIDAY + pd.Timedelta(days=1, minutes=5))
    encoding, _ = fix_encoding(job, shards_of([visits]), shards_of([visits]), [])
    outcomes = Outcomes.of(encoding, visits)
    assert encoding.choices == ["product", "cart", "order", "exit"]
    assert outcomes.choice.tolist() == [3, 1, 2, 0, 3, 1, -1]
    assert outcomes.path.tolist() == [12, 6, 8, 3, 12, -1, -1]
    assert outcomes.at_risk.tolist() == [1, 1, 1, 0, 0, 0, 0]
    assert outcomes.converts[outcomes.at_risk].tolist() == [0, 1, 1]


def test_a_markov_chains_probability_of_conversion():
    chain = np.array([[0.5, 0.1, 0.4], [0.3, 0.2, 0.5]])
    np.testing.assert_allclose(markov_probabilities(chain, 1, np.arange(2)).conversion, [0.2, 0.2 + 0.3 * 0.2])


def test_check_shows_the_rules_coverage(tmp_path):
    found = checked(tmp_path, log_of(a="cart help help about far.example", b="cart cart"))
    tables = dict(found.views)
    caught = tables["pages: what each rule caught"]
    assert list(zip(caught["category"], caught["views"], strict=True)) == [
        ("order", 0),
        ("cart", 3),
        ("product", 0),
        ("other", 3),
        ("", 1),
    ]
    missed = tables["pages: the commonest URLs that no rule caught"]
    assert missed.values.tolist() == [["https://shop.example/help", 2], ["https://shop.example/about", 1]]
    assert 'No view is in the category "product"' in found.warnings[0]
    assert 'Nobody reached the conversion page "order"' in found.warnings[1]


@pytest.mark.parametrize(
    ("pages", "spec", "message"),
    [
        (
            {"rules": [{"category": "a", "matches": "cart("}]},
            {},
            r"pages.rules.matches is 'cart\('.*not a valid pattern",
        ),
        ({"rules": [{"category": "a", "contain": "x"}]}, {}, 'Did you mean "contains"'),
        ({"rules": [{"category": "a"}]}, {}, 'rule for "a" some text'),
        ({"rules": [{"category": "exit", "contains": "x"}]}, {}, 'other than "exit"'),
        ({}, {}, "either `rules`"),
        (PAGES | {"conversion": "oder"}, {}, 'Did you mean "order"'),
        (PAGES | {"site": "https://shop.example"}, {}, "pages.site.*no scheme"),
        (PAGES | {"site": "shop.test"}, {}, "no page view of the site"),
        ({"column": "kind"}, {}, 'pages.column uses "kind"'),
        (PAGES, {"covariates": "C(url)"}, 'cannot use "url"'),
        (PAGES, {"covariates": "log(dept)"}, 'spec.covariates uses "dept"'),
        (PAGES, {"covariates": "log(links)"}, r"log.csv, line 3: spec.covariates: log\(links\)"),
    ],
)
def test_bad_jobs(tmp_path, pages, spec, message):
    with pytest.raises(InputError, match=message):
        checked(tmp_path, log_of(a="cart product").assign(links=[3, 0]), pages, **spec)


def test_malformed_urls_warn_and_then_stop(tmp_path):
    log = log_of(a="cart product order " * 50)
    log.loc[4, "url"] = "???"
    assert 'log.csv, line 6: "???" is no URL. In all, 1 of 150' in " ".join(checked(tmp_path, log).warnings)
    log.loc[5, "url"] = None
    with pytest.raises(InputError, match=r"2 of 150 views.*max_unreadable"):
        checked(tmp_path, log)


def test_a_covariate_that_never_varies_is_named():
    job = job_of(covariates="log(depth) + competitor_views")
    visits = shards_of([visits_of(job, log_of(a="cart product"))])
    with pytest.raises(InputError, match='"competitor_views" never varies'):
        fix_encoding(job, visits, visits, [])


def test_a_drafted_job_checks(tmp_path):
    log = log_of(a="products/1 cart checkout/thank-you blog/a", b="index.html products/2").set_axis(
        ["Visitor ID", "ts", "Page URL"], axis=1
    )
    log.to_csv(tmp_path / "log.csv", index=False)
    text, left = draft_job("paths", [str(tmp_path / "log.csv")], None)
    caught = dict(check(load_task(tomllib.loads(text))).views)["pages: what each rule caught"]
    assert not left
    assert caught.set_index("category")["views"].to_dict() == {
        "order": 1,
        "cart": 1,
        "product": 2,
        "blog_pages": 1,
        "home": 1,
        "other": 0,
    }


def test_the_stores_counts_and_markov_chains(shared):
    job = load_task(shared / "examples" / "store_paths.toml").job
    rows = f"select distinct * from read_csv('{shared}/data/store/*.csv.gz', all_varchar = true, quote = '\"')"
    log = duckdb.sql(f"select customer, time::timestamp as time, event, url, device from ({rows}) order by 1, 2").df()
    visits = visits_of(job, log, log["time"].max() + pd.Timedelta(days=1))
    assert categorise(job.pages, log).views() == {
        "category": 157_800,
        "home": 118_085,
        "product": 48_132,
        "cart": 21_104,
        "account": 15_304,
        "information": 4_931,
        "order": 985,
    }
    counts = Outcomes.of(fix_encoding(job, shards_of([visits]), shards_of([visits]), [])[0], visits).transitions(7)
    losses = [-(counts * np.log(chain)).sum() / counts.sum() for chain in markov_chains(counts).values()]
    assert np.round([*losses, counts.max(axis=1).sum() / counts.sum()], 3).tolist() == [1.610, 1.338, 0.446]
