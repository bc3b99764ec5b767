"""A formula can name any column."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sojourn import InputError
from sojourn.modelling.additive import parse_additive
from sojourn.modelling.design import Design, find_levels
from sojourn.modelling.formulas import parse
from sojourn.modelling.names import set_apart, written

NAMES = st.text(st.characters(categories=["L", "M", "N", "P", "S"]) | st.sampled_from(" `'\"\\{}():"), min_size=1)


def design_of(formula, rows):
    return Design.fix(formula, "spec.test", find_levels(parse(formula, "spec.test"), rows))


@settings(max_examples=150)
@given(st.lists(NAMES, min_size=3, max_size=3, unique=True))
def test_names_do_not_change_the_matrix(names):
    rows = pd.DataFrame({"x": [1.0, 2, 4], "y": [3.0, 5, 9], "z": ["a", "b", "a"]})
    template = "{0} + log({1}) + C({2}) + {0}:{1}"
    expected = design_of(template.format(*rows), rows).matrix(rows)
    renamed = rows.set_axis(names, axis=1)
    np.testing.assert_array_equal(design_of(template.format(*map(written, names)), renamed).matrix(renamed), expected)
    assert set(parse_additive("{} + s({})".format(*map(written, names)), "spec.test").columns()) == set(names[:2])


def test_a_column_gives_way_to_the_term_of_its_name():
    rows = pd.DataFrame({"Intercept": [1.0, 2], "x": [3.0, 4], "log(x)": [5.0, 6]})
    design = design_of("Intercept + `log(x)` + log(x)", rows)
    assert design.terms == ["Intercept", "`Intercept`", "`log(x)`", "log(x)"]
    np.testing.assert_allclose(design.matrix(rows)[0], [1, 1, 5, np.log(3)])


def test_a_name_that_is_set_apart_takes_no_other():
    assert set_apart(["a", "`a`", "b"], ["a"]) == ["``a``", "`a`", "b"]


def test_a_number_too_large_to_square_is_refused_unless_it_is_a_level():
    rows = pd.DataFrame({"x": [1.0, 1.797e308]})
    with pytest.raises(InputError, match=r'spec.test: "x" is 1.797e\+308.*leave the cell empty'):
        design_of("x", rows).matrix(rows)
    assert design_of("C(x)", rows).matrix(rows).shape == (2, 2)
