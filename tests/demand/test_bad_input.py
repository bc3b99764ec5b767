import numpy as np
import pytest
from tests.demand.fitting import fitted, job_with, row, simulated

from sojourn.jobs.check import check
from sojourn.jobs.loading import load_task
from sojourn.modelling.holdout import is_held_out
from sojourn.schemas.errors import InputError
from sojourn.statistics.streams import generator

PLAIN = {"baseline": "C(day_type) + s(days_to_departure, k=6)", "segments": 1}


@pytest.fixture
def rows():
    return simulated(8000, 1).copy()


@pytest.fixture
def checked(tmp_path):
    def checked(rows, **spec):
        rows.head(300).to_csv(tmp_path / "sales.csv", index=False)
        return check(load_task({"model": "demand", "input": {"bookings": {"path": str(tmp_path)}}, "spec": spec}))

    return checked


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("bookings", -1, '"bookings" is -1, which is negative'),
        ("bookings", 1.5, '"bookings" is 1.5, which is not a whole number'),
        ("price", 0, '"price" is 0, and it must be above zero'),
        ("hour", 0, '"hour" is 0, and it must be above zero'),
        ("bid_price", 0, r"spec.instrument: log\(bid_price\) is not a finite number"),
        ("days_to_departure", -2, r"spec.baseline: .*sqrt\(days_to_departure\).* is not a finite number"),
    ],
)
def test_a_bad_value_is_named_with_its_line(checked, rows, column, value, message):
    rows[column] = rows[column].mask(rows.index == 40, value)
    with pytest.raises(InputError, match=f"sales.csv, line 42: {message}"):
        checked(rows, baseline="s(sqrt(days_to_departure))", instrument="log(bid_price)", exposure="hour")


@pytest.mark.parametrize(
    ("changes", "spec", "message"),
    [
        ({"price": 99}, {}, '"price" is 99 in every row'),
        ({"bookings": 0}, {}, '"bookings" is 0 in every row'),
        (
            {},
            {"baseline": "s(hour)"},
            r'"s\(hour\)" needs at least 4 distinct values, and "hour" has 3. Write C\(hour\)',
        ),
        ({}, {"baseline": "log(price)"}, 'spec.baseline cannot use "price"'),
        ({}, {"baseline": "0 + hour"}, "must keep its intercept"),
        ({}, {"instrument": "1"}, "spec.instrument uses no column"),
        ({}, {"instrument": "s(bid_price)"}, 'spec.instrument: .* calls "s"'),
        ({}, {"mix": "s(days_to_departur)", "segments": 2}, "spec.mix.*days_to_departur"),
        ({}, {"segments": [1, 8]}, "spec.segments"),
        ({}, {"segments": []}, "spec.segments"),
    ],
)
def test_check_refuses_what_cannot_be_fitted(checked, rows, changes, spec, message):
    with pytest.raises(InputError, match=message):
        checked(rows.assign(**changes), **spec)


@pytest.mark.parametrize(
    ("changes", "spec", "message"),
    [
        ({"price": lambda rows: 80 + 20 * (rows["day_type"] == "weekend")}, {}, 'determine "price"'),
        ({}, {"instrument": "days_to_departure"}, 'determine "days_to_departure"'),
        ({"bid_price": lambda rows: rows["price"] / 2}, {}, 'spec.instrument determines "price"'),
        ({}, {"baseline": "C(day_type) + C(booking_day)"}, "is collinear with"),
        ({}, {"baseline": "hour + s(hour)"}, r'"s\(hour\)" is collinear with "hour"'),
        ({}, {"by": "day_type"}, r'For "weekday" of spec.by: spec.baseline: "C\(day_type\)" has only the level'),
        ({"route": "A"}, {"cluster": "route"}, 'spec.cluster: all fitted rows have the same "route"'),
    ],
)
def test_the_fit_refuses_what_the_data_cannot_tell_apart(rows, changes, spec, message):
    with pytest.raises(InputError, match=message):
        fitted(job_with(**PLAIN | spec), rows.assign(**changes, departure_date=0))


def test_a_weak_instrument_is_warned_of(rows):
    result = fitted(job_with(**PLAIN), rows.assign(bid_price=generator(0).lognormal(size=len(rows))))
    assert result.fit["first_stage"]["f"] < 10
    assert any("The instrument is weak" in warning for warning in result.warnings)


def test_an_outlying_price_is_warned_of(rows):
    result = fitted(job_with(**PLAIN), rows.assign(price=rows["price"].mask(rows.index == 7, 99_999)))
    assert any('The highest "price", 99999, is' in warning for warning in result.warnings)


def test_a_value_that_stretches_a_spline_is_warned_of(checked, rows):
    assert not checked(rows, baseline="s(days_to_departure)").warnings
    rows["days_to_departure"] = rows["days_to_departure"].mask(rows.index == 7, 999_999)
    (warning,) = checked(rows, baseline="s(days_to_departure)").warnings
    assert '"days_to_departure" reaches 999999' in warning


@pytest.mark.parametrize("level", ["weekday", "weekend"])
def test_a_level_with_no_bookings_is_named_and_leaves_the_other_estimates_alone(rows, level):
    job = job_with(**PLAIN | {"baseline": "C(day_type) + days_to_departure", "instrument": None})
    result = fitted(job, rows.assign(bookings=rows["bookings"].mask(rows["day_type"] == level, 0)))
    without = fitted(
        job_with(baseline="days_to_departure", segments=1, instrument=None), rows[rows["day_type"] != level]
    )
    assert any(f'C(day_type) has no bookings at "{level}"' in warning for warning in result.warnings)
    assert result.fit["converged"]
    assert np.isfinite(result.estimates[["estimate", "se"]]).all(axis=None)
    assert row(result, "price", "1").estimate == pytest.approx(row(without, "price", "1").estimate, rel=1e-4)


def test_a_copula_with_no_two_flights_on_a_day_is_left_out_with_a_warning(rows):
    result = fitted(job_with({"dependence": {"departure": "flight", "slot": "slot"}}, **PLAIN), rows)
    assert "spearman" not in set(result.estimates["parameter"])
    assert any("No two flights share" in warning for warning in result.warnings)
    with pytest.raises(InputError, match=r'dependence.slot: "hour" has \d+ values, and the limit is 30'):
        fitted(job_with({"dependence": {"departure": "departure_date", "slot": "hour"}}, **PLAIN), rows)


def test_an_empty_holdout_is_a_warning_and_a_full_one_an_error(rows):
    result = fitted(job_with({"holdout.fraction": 1e-12}, **PLAIN), rows)
    assert result.holdout == {}
    assert any("No rows fell into the holdout" in warning for warning in result.warnings)
    with pytest.raises(InputError, match="all 8,000 rows fell into the holdout"):
        fitted(job_with({"holdout.fraction": 0.9}, **PLAIN), rows.assign(flight=held_out_flight()))


def held_out_flight():
    names = np.array(list("abcdefgh"))
    return names[is_held_out(names, 0.9, job_with().seed)][0]
