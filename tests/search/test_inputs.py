"""What `init` and `check` make of tables with gaps, words among numbers, and values too large to use."""

import tomllib

import numpy as np
import pytest
from tests.bounds import seed
from tests.search.designs import choices, quadrature_consumers, shares

from sojourn.jobs.check import check
from sojourn.jobs.init import draft_job
from sojourn.jobs.loading import load_task
from sojourn.schemas.errors import InputError


@pytest.fixture
def options():
    return choices(np.random.default_rng(seed()), 100, intercept=2.0)


def written(folder, **frames):
    for name, rows in frames.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    return {name: folder / f"{name}.csv" for name in frames}


def checked(folder, spec, **frames):
    return check(load_task({"model": "search", "spec": spec}, inputs=written(folder, **frames)))


def drafted(folder, **frames):
    """The `spec` that `init` drafts, once `check` has accepted it."""
    text, blanks = draft_job("search", [*map(str, written(folder, **frames).values())], None)
    assert not blanks
    check(load_task(tomllib.loads(text)))
    return tomllib.loads(text)["spec"]


@pytest.mark.parametrize(("searches", "expected"), [(3, []), (40, ["40% of the searches (40 of 100) are set aside"])])
def test_many_searches_set_aside_give_a_warning_with_the_column(options, tmp_path, searches, expected):
    options["extra"] = options["extra"].mask((options["search"] < searches) & (options["product"] == "b"))
    warnings = checked(tmp_path, {"utility": "price + extra"}, options=options).warnings
    assert [warning.partition(",")[0] for warning in warnings] == expected
    assert all('"extra" in 40%' in warning and "price" not in warning for warning in warnings)


def test_check_says_that_every_search_ends_in_a_purchase(tmp_path):
    options = choices(np.random.default_rng(seed()), 120).assign(searched=1)
    (warning,) = checked(tmp_path, {"utility": "price", "cost": "extra"}, options=options).warnings
    assert "no outside option" in warning


@pytest.mark.parametrize(("table", "column"), [("markets", "price"), ("markets", "z1"), ("consumers", "nodes0")])
def test_a_value_too_large_to_use_is_an_error_with_its_line(tmp_path, table, column):
    frames = {"markets": shares(np.random.default_rng(seed()), 5), "consumers": quadrature_consumers(5)}
    frames[table].loc[4, column] = 1.797e308
    spec = {"utility": "price", "random_utility": ["price"], "instruments": "z1 + z2"}
    with pytest.raises(InputError, match=rf'{table}.csv, line 6: .*"{column}" is 1.797e\+308'):
        checked(tmp_path, spec, **frames)


def test_a_placeholder_is_an_error_and_a_long_tail_is_not(options, tmp_path):
    options["reviews"] = np.random.default_rng(seed()).lognormal(5, 2, len(options))
    assert not checked(tmp_path, {"utility": "price + reviews"}, options=options).warnings
    options.loc[7, "price"] = 999_999_999
    with pytest.raises(InputError, match=r'options.csv, line 9: spec.utility: "price" is 999999999'):
        checked(tmp_path, {"utility": "price + reviews"}, options=options)


def test_a_draft_leaves_out_what_check_would_refuse(options, tmp_path):
    row = np.arange(len(options))
    options["beds"] = np.where(row % 17 == 0, "3+", row % 7 % 3)
    options["area"] = np.where(row % 50 == 0, "ask", row)
    options["cents"] = 100 * options["price"]
    options["reviews"] = np.where(row % 3 == 0, np.nan, row % 11)
    assert drafted(tmp_path, options=options) == {"utility": "extra + C(beds) + price"}


def test_a_draft_for_shares_asks_no_more_than_its_instruments_allow(tmp_path):
    rng = np.random.default_rng(seed())
    markets = shares(rng, 10).drop(columns=["z2", "z3", "z4"]).assign(z5=lambda rows: 2 * rows["z1"] + rows["size"])
    markets["rating"] = np.append(np.nan, rng.random(39))
    consumers = quadrature_consumers(10).assign(distance=rng.random(150))
    assert drafted(tmp_path, markets=markets, consumers=consumers) == {"utility": "size + price", "instruments": "z1"}
