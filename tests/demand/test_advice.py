"""Best prices within the prices seen, and the totals of a what-if."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from tests.bounds import assert_near, seed
from tests.demand.fitting import asked, findings_of, fitted, plain_job, row
from tests.demand.tables import sales

import sojourn
from sojourn.schemas.errors import InputError
from sojourn.statistics.streams import generator


def cabins(is_suite):
    """A basic room sells at 20 to 40, and a suite at 200 to 240. Either would earn most at 33."""
    rng = generator(seed())
    price = np.where(is_suite, rng.integers(200, 241, len(is_suite)), rng.integers(20, 41, len(is_suite)))
    columns = {"flight": (np.arange(len(price)) // 6).astype(str), "price": price.astype(float)}
    columns |= {"cabin": np.where(is_suite, "suite", "basic"), "area": 20 + 40 * is_suite + rng.random(len(price))}
    return pd.DataFrame(columns | {"bookings": rng.poisson(np.exp(3 + 4.5 * is_suite - 0.03 * price))})


def as_format_1(result):
    """The result without what later releases store."""
    fits = json.loads(result.files["fits.json"])
    for fit in fits.values():
        del fit["price_ranges"]
    files = {name: content for name, content in result.files.items() if name != "variation.npz"}
    return replace(result, files=files | {"fits.json": json.dumps(fits).encode()})


@pytest.mark.parametrize(
    ("every", "spec"),
    [
        (2, {"baseline": "C(cabin)"}),
        (100, {"baseline": "cabin"}),
        (2, {"absorb": "cabin"}),
        (2, {"baseline": "area"}),
        (100, {"baseline": "area"}),
        (2, {"by": "cabin"}),
    ],
)
def test_a_best_price_stays_within_the_prices_seen_for_such_rows(every, spec):
    is_suite = np.arange(1200) % every == 0
    rows = cabins(is_suite)
    job = plain_job(**spec)
    answer = asked(job, fitted(job, rows), "predict", rows)
    assert answer["best_price"][is_suite].between(200, 240).all()
    assert answer["best_price"][~is_suite].between(20, 40).all()
    assert answer["note"][is_suite].str.contains("best price at the").all()


def test_the_range_is_that_of_a_combination_where_no_column_alone_shows_it():
    route, season = np.arange(800) % 2, np.arange(800) // 2 % 2
    rows = cabins(route == season).assign(route=route.astype(str), season=season.astype(str))
    job = plain_job(baseline="C(route) * C(season)")
    answer = asked(job, fitted(job, rows), "predict", rows)
    assert answer["best_price"][route == season].between(200, 205).all()


def test_the_findings_and_notes_keep_to_those_prices():
    rows = cabins(np.arange(600) % 3 == 0)
    job = plain_job(baseline="C(cabin)")
    result = fitted(job, rows)
    pricing = result.fit["pricing"]
    assert 0 < pricing["gain_lower"] < pricing["gain"] < pricing["gain_upper"] < 1
    assert f"would add {pricing['gain']:.0%} (95% interval" in findings_of(job, result)
    notes = asked(job, result, "what_if", rows.head(2), change={"price": 30})["note"]
    assert notes.tolist() == ["price beyond those seen", ""]


@pytest.mark.parametrize("baseline", ["C(cabin)", "area"])
def test_a_run_without_ranges_takes_them_from_the_rows_given(baseline):
    rows = cabins(np.arange(600) % 2 == 0)
    job = plain_job(baseline=baseline)
    given = rows.head(4).assign(price=[230.0, 21, 210, 39], area=[60.0, 20, 60, 20])
    answer = asked(job, as_format_1(fitted(job, rows)), "predict", given)
    assert answer["best_price"][::2].tolist() == [210, 210]
    assert answer["note"][::2].tolist() == ["best price at the lowest given"] * 2


def test_demand_that_rises_with_price_gets_no_advice():
    rows = sales(generator(seed()), 600).assign(price=lambda rows: 160 - rows["price"])
    text = findings_of(plain_job(), fitted(plain_job(), rows))
    assert "No elasticity or best price is given" in text
    assert "revenue" not in text


@pytest.fixture(scope="module")
def routes():
    return sales(generator(seed()), 4000, 10).assign(route=lambda rows: np.where(rows.index < 2000, "a", "b"))


@pytest.mark.parametrize("replicates", [0, 40])
def test_the_totals_are_the_sums_of_what_if_with_the_error_of_the_elasticity(routes, replicates):
    job = plain_job({"bootstrap.replicates": replicates}, baseline="days_to_departure", by="route", cost=10)
    result = fitted(job, routes)
    by_row = asked(job, result, "what_if", routes, price=1.001)
    for stored in (result, as_format_1(result)):
        totals = asked(job, stored, "what_if_totals", routes, price=1.001).set_index(["quantity", "group"])
        assert totals.loc[("revenue", ""), "after"] == pytest.approx(by_row["new_revenue"].sum())
        assert totals.loc[("margin", "a"), "before"] == pytest.approx(
            ((by_row["price"] - 10) * by_row["expected_bookings"])[:2000].sum()
        )
        own = totals.loc["bookings", "b"]
        assert own["after_lower"] < own["after"] < own["after_upper"]
        assert own["percent_lower"] < row(result, "elasticity", "b").estimate / 10 < own["percent_upper"]
        assert_near(np.log(own["percent_upper"] - own["percent_lower"]), np.log(width(result) / 10), 0.05)


def width(result):
    elasticity = row(result, "elasticity", "b")
    return elasticity.upper - elasticity.lower


def test_a_total_with_absorbed_flights_has_the_error_of_its_counts(routes):
    job = plain_job(absorb="flight")
    totals = asked(job, fitted(job, routes), "what_if_totals", routes, price=1).set_index("quantity")
    error = (totals.loc["bookings", "after_upper"] - totals.loc["bookings", "after_lower"]) / 3.92
    assert_near(np.log(error / np.sqrt(routes["bookings"].sum())), 0, 0.03)


def test_totals_say_what_they_leave_out_and_a_file_gets_the_same(routes, tmp_path):
    job = {"model": "demand", "spec": {"baseline": "days_to_departure", "by": "route"}}
    run = sojourn.run(job, tmp_path / "run", inputs={"bookings": routes}, workers=0, quiet=True)
    new = routes.head(30).assign(route=["a"] * 28 + ["c"] * 2, price=80)
    totals = run.compute("what_if_totals", new, price=2)
    assert totals["note"][0] == "price beyond those seen (28 rows); unseen group, left out (2 rows)"
    new.to_csv(tmp_path / "new.csv", index=False)
    question = {"question": "what_if_totals", "options": {"price": 2}}
    sojourn.predict(run, tmp_path / "new.csv", tmp_path / "out.parquet", workers=0, quiet=True, **question)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), totals, check_dtype=False)
    with pytest.raises(InputError, match='never saw "c"'):
        run.compute("what_if_totals", new.tail(2), price=2)


def test_a_change_that_the_fit_cannot_feel_is_noted(routes):
    job = plain_job(mix="days_to_departure", segments=[1, 2], starts=1)
    answer = asked(job, fitted(job, routes), "what_if", routes.head(2), change={"days_to_departure": 5})
    assert answer["note"].str.contains("only in spec.mix").all()


def test_a_value_that_overflows_a_prediction_is_named_with_its_line(routes):
    job = plain_job(baseline="days_to_departure")
    result = fitted(job, routes)
    huge = np.copysign(1e12, row(result, "baseline", term="days_to_departure").estimate)
    with pytest.raises(InputError, match="line 3: a value lies so far"):
        asked(job, result, "predict", routes.head(2).assign(days_to_departure=[1, huge]))
