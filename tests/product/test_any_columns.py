"""A user's column may have any name, and an optional one may be absent or constant. No input ends in a traceback.

Each case is a whole job, from CSV files to the report and the answers, drawn from its seed. Whole jobs are too slow for
Hypothesis to shrink, and of a handful of examples it would spend the first on the plainest.
"""

import functools
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from tests.product.small_jobs import JOBS
from tests.product.whole_runs import FAULTS, Runner, Variant

from sojourn import InputError
from sojourn.ingest.values.text import fold

MODELS = ["journey", "paths", "search", "demand", "messages"]

# Names that mean something to a formula, to Python or pandas, or to the reading of a log.
SYNTAX = [
    *["Intercept", "log", "C", "I", "s", "np", "contr", "k", "f0", "class", "lambda", "None", "True", "self", "index"],
    *[
        "level_0",
        "count",
        "values",
        "name",
        "T",
        "rank",
        "weight",
        "1",
        "0",
        "2020",
        "1e3",
        "a.",
        "a.b",
        "a b",
        "a b c",
    ],
    *["a:b", "a`b", "`a`", "x[0]", "(x", "log(fare)", "a'b", 'a"b', "a\\b", "{x}", "50%", "a+b", "~", "a/b", "a,b"],
    *["=x", "$x$", "<b>", "größe", "µg", "m²", "価格", "कीमत", "💶", "Cost", "cost", "COST", "_quoted_0", "_column_61"],
]
READING = ["bucket", "_row", "_line", "_file", "_session", "_journey", "_key", "_login", "_new", "_shard", "_micros"]
READING += ["_begins", "_repeats", "_number_x", "_hex_61", "x"]
# Names of each model's terms, and of the columns of its frames, tables and answers.
INSIDE = {
    "journey": "click continue purchase purchase_other click[list] continue[list] share top_five log_products began"
    " bought steps context utility purchase_probability product_probability ad_product predicted_fare term level over",
    "paths": "landing current[T.item] landing:current[T.item] state category likeliest conversion exit views visits"
    " step term trait chain draw",
    "search": "_search _product market share searched bought other utility cost markup elasticity term surplus money"
    " unobserved mean_utility consumer nodes0 columns products",
    "demand": "sigma expected residual note margin elasticity best_price expected_bookings new_price revenue share_1"
    " group stratum day slot lower upper rows curve all",
    "messages": "carry_over engagement earlier_purchase segment best share at rows change data question stage term"
    " held_out part chain draw ordered_change intervals auc",
}


@pytest.fixture(scope="module")
def runner(tmp_path_factory, client, spark):
    return Runner(tmp_path_factory.mktemp("columns"), client, spark)


@pytest.fixture(scope="module")
def drawn(runner):
    """A job with odd names and some optional columns blank, and its run."""

    @functools.cache
    def fitted(title, seed):
        variant = Variant(JOBS[title], odd_names(title, generator(title, seed)), blanks(title, seed))
        print(variant)
        return variant, runner.fit(variant)

    return fitted


def cases(quick, thorough):
    """The seeds below `quick` for each model, and as slow tests the others below `thorough` for every job."""
    return pytest.mark.parametrize(
        ("title", "seed"),
        [
            pytest.param(title, seed, marks=() if title in MODELS and seed < quick else pytest.mark.slow)
            for title in JOBS
            for seed in range(thorough)
        ],
    )


def generator(title, seed):
    return np.random.default_rng([seed, *title.encode()])


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def odd_names(title, rng):
    """Another name for each of the job's own columns. A header is ours in any case and spacing, so those are out."""
    job, inside, names = JOBS[title], INSIDE[title.split()[0]].split(), []
    ours = {fold(name) for name in job.meaningful}
    while len(names) < len(job.own):
        name = pick(rng, pick(rng, [inside, inside, SYNTAX, SYNTAX, READING]))
        if name not in names and fold(name) not in ours:
            names.append(name)
    return dict(zip(job.own, names, strict=True))


def blanks(title, seed):
    """Over three seeds, each optional column is absent, constant and as it was."""
    turns = enumerate(JOBS[title].optional, seed)
    return {name: ("absent", "constant")[turn % 3] for turn, name in turns if turn % 3 < 2}


def results(variant, run):
    """Every table that a run stores or answers with."""
    tables = {path.stem: run.table(path.stem) for path in run.path.glob("*.parquet")}
    scores = pd.json_normalize(run.summary["holdout"]).select_dtypes("number")
    return tables | variant.answers(run) | {"estimates": run.estimates, "holdout": scores}


def numbers(table):
    """In an order that does not depend on the names of the columns."""
    values = np.nan_to_num(table.select_dtypes("number").to_numpy(float), nan=-1.0)
    return np.sort(values, axis=1)


@cases(quick=1, thorough=3)
def test_a_job_runs_with_any_names_and_without_its_optional_columns(drawn, title, seed):
    variant, run = drawn(title, seed)
    assert np.isfinite(run.estimates["estimate"]).all()
    assert not run.estimates.duplicated(["parameter", "group", "term"]).any()
    assert "<svg" in run.report.read_text()
    assert variant.is_live
    assert all(len(answer) and answer.columns.is_unique for answer in variant.answers(run).values())


@cases(quick=0, thorough=2)
def test_names_change_no_result(runner, drawn, title, seed):
    renamed, run = drawn(title, seed)
    plain = replace(renamed, names={})
    found, expected = results(renamed, run), results(plain, runner.fit(plain))
    assert found.keys() == expected.keys()
    for name, table in expected.items():
        assert found[name].shape == table.shape, name
        np.testing.assert_allclose(numbers(found[name]), numbers(table), rtol=1e-5, atol=1e-9, err_msg=name)
    assert len(runner.batch(run))


def spoilt(title, rng):
    """One column has a fault, or the job puts one of the model's columns to another use, or there are few rows."""
    job = JOBS[title]
    kind = pick(rng, ["fault", "fault", "fault", "name", "name", "rows"])
    if kind == "fault":
        return Variant(job, faults={pick(rng, job.columns): pick(rng, FAULTS)})
    if kind == "name":
        return Variant(job, names={pick(rng, job.own): pick(rng, job.meaningful)})
    return Variant(job, rows=pick(rng, [0, 1, 4, 16, 64]))


@cases(quick=0, thorough=5)
def test_bad_input_is_fitted_or_refused(runner, title, seed):
    variant = spoilt(title, generator(title, seed))
    print(variant)
    with suppress(InputError):
        variant.answers(runner.fit(variant))


@pytest.mark.parametrize(
    ("title", "names", "faults", "message"),
    [
        ("journey", {"nights": "page"}, {}, 'takes "page" for a number'),
        pytest.param(
            "journey", {"flexible": "page_type"}, {}, 'is "binary", but has the value "detail"', marks=pytest.mark.slow
        ),
        pytest.param("journey results", {}, {"nights": "huge"}, '"nights" is 1e.200', marks=pytest.mark.slow),
        ("demand", {}, {"price": "huge"}, r'line \d+: "price" is 1e.200'),
        ("demand", {}, {"bookings": "large"}, r'line \d+: "bookings" is 1e.29'),
        ("messages", {}, {"spend": "huge"}, r'line \d+: "spend" is 1e.200'),
    ],
)
def test_a_refusal_names_the_fault(runner, title, names, faults, message):
    with pytest.raises(InputError, match=message):
        runner.fit(Variant(JOBS[title], names, faults))


def test_a_holdout_that_takes_the_only_customer_is_refused(runner):
    with pytest.raises(InputError, match="The holdout takes whole customers"):
        runner.fit(Variant(JOBS["search"], faults={"customer": "constant"}), {"holdout.fraction": 0.9})


def test_a_paths_covariate_may_be_called_url(runner):
    run = runner.fit(Variant(JOBS["paths"], {"discount": "url"}))
    assert run.estimates["term"].str.contains("url").any()


def test_a_name_may_begin_with_a_dot(runner):
    run = runner.fit(Variant(JOBS["search shares"], {"size": ".size"}))
    assert run.estimates["term"].str.contains(".size", regex=False).any()


@cases(quick=1, thorough=3)
def test_a_question_about_bad_input_is_answered_or_refused(drawn, title, seed):
    (fitted, run), rng = drawn(title, seed), generator(title, seed)
    for column in fitted.job.columns:
        variant = replace(fitted, faults=fitted.faults | {column: pick(rng, FAULTS)})
        print(variant)
        if variant.is_live:
            with suppress(InputError):
                run.predict(variant.asked())
