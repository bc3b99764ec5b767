"""Options of questions, and the changes that every `what_if` takes."""

import numpy as np
import pandas as pd
import pytest
from pydantic import Field

from sojourn import InputError
from sojourn.modelling.changes import changed_columns, require_changeable
from sojourn.modelling.questions import Options, Predictor, Question

ROWS = pd.DataFrame({"price": [2.0, 4.0, np.nan], "cost": [1.0, 0.0, 1.0], "brand": ["a", "b", None]})


class Ahead(Options):
    steps: int = Field(ge=1)
    """How far to look."""
    every_view: bool = False


def echo(rows, options):
    """The options."""
    return pd.DataFrame([dict(options)])


def test_options_are_typed_and_may_come_from_numpy():
    answer = Question(Ahead, echo)({}, steps=np.int64(3), every_view=np.True_)
    assert answer.to_dict("records") == [{"steps": 3, "every_view": True}]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 1}, 'no option "step". Did you mean "steps"'),
        ({}, 'needs the option "steps". How far to look'),
        ({"steps": 0}, '"steps" has the value 0; it should be greater'),
        ({"steps": 1.5}, '"steps" has the value 1.5'),
    ],
)
def test_a_faulty_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Question(Ahead, echo)({}, **options)


def test_a_plain_function_is_a_question_too():
    def scaled(rows, by, shift=None):
        return pd.DataFrame({"by": [by], "shift": [shift]})

    predictor = Predictor({}, {"scaled": scaled, "any": lambda rows, **given: pd.DataFrame([given])})
    assert predictor.question("scaled")({}, by="2").to_dict("records") == [{"by": "2", "shift": None}]
    assert predictor.question("any")({}, free=1).to_dict("records") == [{"free": 1}]
    with pytest.raises(InputError, match='Did you mean "shift"'):
        predictor.question("scaled")({}, by=1, shfit=2)
    with pytest.raises(InputError, match='Did you mean "scaled"'):
        predictor.question("scale")


def test_changes_are_worked_out_from_the_columns_as_they_were():
    changed = changed_columns({"price": "price * 2", "cost": 'price * (brand == "a")', "brand": "c"}, ROWS)
    np.testing.assert_array_equal(changed["price"], [4, 8, np.nan])
    np.testing.assert_array_equal(changed["cost"], [2, 0, np.nan])
    assert changed["brand"].tolist() == ["c"] * 3
    assert changed_columns({"price": 5}, ROWS)["price"].tolist() == [5] * 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "needs a change"),
        ({"prise": 1}, 'Did you mean "price"'),
        ({"price": "cots + 1"}, 'Did you mean "cost"'),
        ({"price": "price / cost"}, "not a finite number"),
        ({"price": "inf"}, "Give a finite number"),
        ({"price": "brand + 1"}, "Compare text"),
        ({"brand": 2}, "holds text"),
    ],
)
def test_a_faulty_change_is_named(change, message):
    with pytest.raises(InputError, match=message):
        changed_columns(require_changeable(change, ROWS.columns), ROWS)
