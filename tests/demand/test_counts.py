"""Counts that lack their zeros, have rounding noise, or vary more than Poisson ones."""

import numpy as np
import pytest
from tests.bounds import assert_near, seed
from tests.demand.fitting import asked, findings_of, fitted, plain_job, row, selected
from tests.demand.tables import EFFECT, sales

from sojourn.schemas.errors import InputError
from sojourn.statistics.streams import generator

MISSING = "days with no sales seem to be missing"


@pytest.fixture
def rng():
    return generator(seed())


def test_a_table_without_its_days_with_no_sales_is_warned_of_and_gets_no_advice(check_rows, rng):
    rows = sales(rng).query("bookings > 0")
    (warning,) = check_rows(rows).warnings
    assert MISSING in warning
    job = plain_job(baseline="s(days_to_departure)")
    result = fitted(job, rows)
    assert MISSING in findings_of(job, result)
    assert "revenue" not in findings_of(job, result)
    answer = asked(job, result, "predict", rows.head(3))
    assert answer["best_price"].isna().all()
    assert answer["note"].str.contains("no sales").all()
    assert asked(job, result, "what_if_totals", rows, price=1.1)["note"].str.contains("no sales").all()


@pytest.mark.parametrize(
    ("kept", "spec", "named"),
    [
        ("bookings > 0 or route == 'a'", {"baseline": "C(route)"}, 'where "route" is "b"'),
        ("bookings > 0 or route == 'a'", {"by": "route"}, 'For "b" of spec.by'),
        ("bookings > 0 or days_to_departure == 0", {}, MISSING),
        ("bookings == 1 or bookings == 3", {}, MISSING),
    ],
)
def test_zeros_that_are_missing_in_part_are_noticed(check_rows, rng, kept, spec, named):
    rows = sales(rng).assign(route=["a", "b"] * 1500).query(kept)
    (warning,) = check_rows(rows, **spec).warnings
    assert named in warning


def test_tables_that_have_few_zeros_for_good_reasons_are_not_warned_of(check_rows, rng):
    rows = sales(rng, 1000)
    for counts in (rows["bookings"], rng.poisson(6, 1000), rng.binomial(1, 0.9, 1000), rng.binomial(2, 0.7, 1000)):
        assert not check_rows(rows.assign(bookings=counts)).warnings


def test_rounding_noise_is_taken_off_the_counts(check_rows, rng):
    rows = sales(rng, 400)
    noisy = rows.assign(bookings=rows["bookings"] + rng.choice([-1e-5, 1e-5], 400))
    assert not check_rows(noisy).warnings
    assert fitted(plain_job(), noisy).estimates.equals(fitted(plain_job(), rows).estimates)


def test_empty_values_are_named_with_their_share(check_rows, rng):
    rows = sales(rng, 400).assign(rain=np.where(np.arange(400) % 10, rng.random(400), np.nan))
    with pytest.raises(InputError, match=r'"rain".*10.00%'):
        check_rows(rows, baseline="rain")
    (warning,) = check_rows(rows, {"max_unreadable": 0.5}, baseline="rain").warnings
    assert '"rain"' in warning
    assert "10.00%" in warning


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("noise", [{"noise": 0.25, "days": 4}, {"shock": 0.25, "days": 10, "price_by_flight": True}])
def test_overdispersion_buys_no_segments(rng, family, noise):
    """Each data set has a chance of up to 1 in 100 of a second segment. Plain BIC gives most of them one."""
    job = plain_job(segments=[1, 2], starts=2, family=family)
    selections = [selected(job, sales(rng, 600, level=7, **noise), count=1)[1] for _ in range(8)]
    assert sum(selection.chosen.segments > 1 for selection in selections) <= 2
    assert all(selection.chosen.converged for selection in selections)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_segments_that_are_there_are_found_through_the_noise(rng, family):
    rows = sales(rng, 2000)
    rate = np.exp(9 - 0.08 * rows["price"]) + np.exp(3 - 0.002 * rows["price"])
    rows["bookings"] = rng.poisson(rate * rng.gamma(4, 0.25, 2000))
    assert selected(plain_job(segments=[1, 2], family=family), rows)[1].chosen.segments == 2


def test_overdispersion_is_named_unless_the_family_has_it(rng):
    rows = sales(rng, 600, 4, level=7, noise=0.25)
    (warning,) = fitted(plain_job(), rows).warnings
    assert "times as much as Poisson counts" in warning
    result = fitted(plain_job(family="negative_binomial"), rows)
    assert not result.warnings
    price = row(result, "price", "1")
    assert_near(price.estimate, EFFECT, price.se, ceiling=0.002)


def test_the_negative_binomial_agrees_with_statsmodels(rng):
    import statsmodels.formula.api as smf

    rows = sales(rng, 1500, level=2.5, noise=0.8)
    result = fitted(plain_job(baseline="days_to_departure", family="negative_binomial"), rows)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": rows["flight"].astype(int)}}
    theirs = smf.negativebinomial("bookings ~ days_to_departure + price", rows)
    theirs = theirs.fit([2.5, 0, EFFECT, 0.8], method="newton", disp=0, **clusters)
    assert result.fit["log_likelihood"] == pytest.approx(theirs.llf, abs=1e-4)
    assert result.fit["overdispersion"] == pytest.approx(theirs.params["alpha"], rel=1e-3)
    assert row(result, "price", "1").estimate == pytest.approx(theirs.params["price"], rel=1e-4)
    assert row(result, "price", "1").se == pytest.approx(theirs.bse["price"], rel=0.02)


def test_counts_that_vary_less_than_poisson_ones_make_the_family_poisson(rng):
    rows = sales(rng, 600)
    rows["bookings"] = rng.binomial(4, np.exp(0.5 + EFFECT * rows["price"]))
    result = fitted(plain_job(family="negative_binomial"), rows)
    assert result.fit["overdispersion"] == 0
    assert result.fit["log_likelihood"] == pytest.approx(fitted(plain_job(), rows).fit["log_likelihood"])


def test_the_interval_of_a_share_that_is_hardly_known_stays_within_0_and_1(rng):
    job = plain_job(baseline="s(days_to_departure, k=4)", segments=3, starts=1)
    result = fitted(job, sales(rng, 600, level=7, noise=0.25))
    shares = result.estimates.query("parameter == 'share'")
    assert (shares["lower"].ge(0) & shares["upper"].le(1)).all()
    draws = result.posterior["posterior"]["share"]
    assert ((draws >= 0) & (draws <= 1)).all()


def test_a_job_without_the_later_keys_is_stored_as_before():
    assert not {"family", "absorb"} & set(plain_job().model_dump()["spec"])
