"""`what_if`, asked of the stored run, whose formulas have `discount` and `device`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sojourn
from sojourn.kernels.lanes import WIDTH

STORED = Path(__file__).parents[1] / "product" / "format-1" / "paths"
ANSWERS = [*(f"next_{name}" for name in ("catalogue", "product", "cart", "order", "exit")), "views_left", "conversion"]


@pytest.fixture(scope="module")
def run():
    return sojourn.load(STORED / "run")


@pytest.fixture(scope="module")
def events():
    """Six views of a customer on a desktop, of which the last is the cart at a discount below 1."""
    log = pd.read_csv(STORED / "many-views" / "events.csv")
    events = log[log["customer"] == "visitor-0"]
    return events.assign(discount=[0.5, 0.0, 1.0, 0.25, 0.75, 0.25])


def before(answer):
    return answer[ANSWERS].to_numpy()


def after(answer):
    return answer[[f"{name}_after" for name in ANSWERS]].to_numpy()


def test_a_change_that_changes_nothing_gives_the_prediction_twice(run, events):
    answer = run.what_if(events, change={"discount": "discount", "device": "desktop"})
    assert np.isfinite(before(answer)).all()
    np.testing.assert_array_equal(before(answer), before(run.predict(events)))
    np.testing.assert_allclose(after(answer), before(answer), rtol=1e-5)


@pytest.mark.parametrize(
    ("views", "change", "last_row"),
    [
        (6, {"discount": 1}, {"discount": 1.0}),
        (6, {"discount": "discount * 3"}, {"discount": 0.75}),
        (1, {"device": "mobile", "discount": 0}, {"device": "mobile", "discount": 0.0}),
    ],
)
def test_it_is_the_prediction_for_a_changed_last_row(run, events, views, change, last_row):
    """With one group of particles, the two also use the same random numbers."""
    events = events[:views]
    changed = pd.concat([events[:-1], events[-1:].assign(**last_row)])
    answer = run.what_if(events, change=change, particles=WIDTH)
    np.testing.assert_allclose(after(answer), before(run.predict(changed, particles=WIDTH)), rtol=1e-5)
    assert np.abs(after(answer) - before(answer))[:, :5].max() > 0.02


def test_a_changed_demographic_leaves_the_history_as_it_was(run, events):
    """Had the customer always been on a mobile, the same views would have said something else of them."""
    answer = run.what_if(events, change={"device": "mobile"}, particles=WIDTH)
    always = run.predict(events.assign(device="mobile"), particles=WIDTH)
    np.testing.assert_array_equal(before(answer), before(run.predict(events, particles=WIDTH)))
    assert np.abs(after(answer) - before(answer))[:, :5].max() > 0.001
    assert np.abs(after(answer) - before(always))[:, :5].max() > 0.001


def test_common_random_numbers_make_the_difference_precise(run, events):
    """Each name of the customer has other random numbers. Independent ones would make the ratio √2."""
    answers = pd.concat(
        run.what_if(events.assign(customer=f"copy {number}"), change={"discount": 0.3}) for number in range(20)
    )
    noise = (after(answers) - before(answers)).std(axis=0) / before(answers).std(axis=0)
    assert (noise[:3] < 0.5).all() and (noise[-2:] < 1).all(), noise


def test_a_customer_with_no_view_of_the_site_has_no_row(run, events):
    assert run.what_if(events.assign(url="https://far.example/"), change={"discount": "discount + 1"}).empty


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (None, "needs a change"),
        ({"discont": 1}, 'Did you mean "discount"'),
        ({"depth": 3}, "no column that what_if can change"),
        ({"device": 1}, "holds text"),
    ],
)
def test_bad_changes(run, events, change, message):
    with pytest.raises(sojourn.InputError, match=message):
        run.what_if(events, change=change)
