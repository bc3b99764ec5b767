import numpy as np
import pytest
from tests.search.in_process import asker, fit_frames, model_of

from sojourn.schemas.errors import InputError

SPEC = {"utility": "x + price + colour", "cost": "position + C(page)", "weight": 0.6}


@pytest.fixture(scope="module")
def options(make_options):
    options = make_options(200)
    rng = np.random.default_rng(0)
    return options.assign(
        colour=rng.choice(["blue", "green", "red"], len(options), p=[0.2, 0.3, 0.5]),
        page=rng.choice(["first", "second"], len(options)),
    )


@pytest.fixture(scope="module")
def model(options):
    return model_of(fit_frames({"options": options}, SPEC))


@pytest.fixture
def new(options):
    return options.head(12)


@pytest.mark.parametrize(
    ("change", "columns"),
    [
        ({"x": 2}, {"x": 2.0}),
        ({"price": "price * 1.1"}, {"price": lambda rows: rows["price"] * 1.1}),
        ({"colour": "red"}, {"colour": "red"}),
        ({"page": "second", "position": "x"}, {"page": "second", "position": lambda rows: rows["x"]}),
    ],
)
def test_a_change_gives_what_predict_does_for_changed_rows(model, new, change, columns):
    answer = asker(model, {"options": new})("what_if", change=change, equilibrium=False)
    predicted = asker(model, {"options": new.assign(**columns)})("predict")
    np.testing.assert_allclose(
        answer[["new_searched", "new_share"]], predicted[["searched", "bought"]], equal_nan=False
    )
    assert not np.allclose(answer["new_share"], answer["share"])


@pytest.mark.parametrize(
    ("change", "message"), [({"colour": 1}, "Give a level"), ({"product": "a"}, "no column that what_if can change")]
)
def test_a_change_that_makes_no_sense_is_refused(model, new, change, message):
    with pytest.raises(InputError, match=message):
        asker(model, {"options": new})("what_if", change=change)
