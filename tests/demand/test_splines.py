import numpy as np
import pytest

from sojourn.modelling.additive import parse_additive
from sojourn.schemas.errors import InputError
from sojourn.statistics.splines import Smooth, Spline, some_values


def test_a_formula_is_parted_into_ordinary_and_smooth_terms():
    formula = parse_additive("C(a):`b c` + s(log(`día x`), k=7, degree=1) + {x + 1} + s(t)", "spec.baseline")
    assert [(one.argument, one.size, one.degree) for one in formula.smooths] == [("log(`día x`)", 7, 1), ("t", 12, 3)]
    kinds = {name: column.kind for name, column in formula.columns().items()}
    assert kinds == {"a": "text", "b c": "auto", "x": "number", "día x": "number", "t": "number"}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(x):C(a)", "interaction"),
        ("s(x) + s(x, k=5)", "two splines"),
        ("s(x, k=2)", "k from 4 to 100"),
        ("s(x, degree=2)", "degree of 1 or 3"),
        ("s(x, y)", "Write s"),
        ("s(x, bs='cr')", "Write s"),
        ("s(open('f'))", "cannot call"),
        ("log(s(x))", "cannot call"),
        ("s(3)", "uses no column"),
        ("y ~ s(x)", "right-hand side"),
        ("s(x", "cannot read"),
    ],
)
def test_a_bad_smooth_is_refused(formula, message):
    with pytest.raises(InputError, match=f"spec.mix.*{message}"):
        parse_additive(formula, "spec.mix")


@pytest.mark.parametrize("degree", [1, 3])
def test_a_basis_sums_to_one_holds_lines_and_stays_level_beyond_its_range(degree):
    spline = Spline.fix(Smooth("s(x)", "x", 9, degree), "key", some_values(np.arange(500.0)))
    x = np.array([-20, 0, 17.5, 333, 499, 900])
    basis = spline.matrix(x).toarray()
    line = np.arange(9.0)
    np.testing.assert_allclose(basis.sum(axis=1), 1)
    np.testing.assert_allclose(basis @ line, np.clip(x, 0, 499) / 499 * (9 - degree) + (degree - 1) / 2)
    assert line @ spline.penalty() @ line == (8 if degree == 1 else 0)


def test_a_basis_is_no_larger_than_the_values_allow():
    assert Spline.fix(Smooth("s(x)", "x", 12, 3), "key", {1, 2, 3, 4, 9}).size == 5
