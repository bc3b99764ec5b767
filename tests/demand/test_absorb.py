"""Absorbed fixed effects give what the same factors give as terms of the baseline."""

import numpy as np
import pytest
from scipy import sparse
from tests.bounds import assert_near, seed
from tests.demand.fitting import asked, fitted, plain_job, row
from tests.demand.tables import EFFECT, with_fixed_effects

import sojourn
from sojourn.models.demand.estimation import elimination
from sojourn.schemas.errors import InputError
from sojourn.statistics.streams import generator


@pytest.fixture(scope="module")
def rows():
    rows = with_fixed_effects(generator(seed()), flights=30, noise=0.2)
    return rows.assign(route=np.array(list("abc"))[rows["flight"].astype(int) % 3])


@pytest.mark.parametrize(
    ("absorb", "terms", "spec", "replicates"),
    [
        ("flight", "C(flight)", {}, 0),
        (["flight", "day"], "C(flight) + C(day)", {"family": "negative_binomial"}, 0),
        ([["route", "day"]], "C(route):C(day)", {"instrument": "cost"}, 0),
        (["day", "route"], "C(day) + C(route)", {"instrument": "cost", "family": "negative_binomial"}, 5),
    ],
)
def test_absorbed_effects_are_those_of_indicators(rows, absorb, terms, spec, replicates):
    settings = {"bootstrap.replicates": replicates}
    jobs = [
        plain_job(settings, baseline="rain", absorb=absorb, **spec),
        plain_job(settings, baseline=f"rain + {terms}", **spec),
    ]
    absorbed, explicit = (fitted(job, rows) for job in jobs)
    assert absorbed.fit["converged"]
    for key in ("log_likelihood", "degrees_of_freedom", "dispersion"):
        assert absorbed.fit[key] == pytest.approx(explicit.fit[key], abs=0.02)
    for key in [("price", "1"), ("baseline", "", "rain")]:
        assert row(absorbed, *key).estimate == pytest.approx(row(explicit, *key).estimate, rel=1e-3, abs=1e-5)
        assert row(absorbed, *key).se == pytest.approx(row(explicit, *key).se, rel=0.04)
    assert absorbed.estimates.query("parameter == 'baseline'")["term"].tolist() == ["rain"]
    ours, theirs = (asked(job, fit, "predict", rows) for job, fit in zip(jobs, (absorbed, explicit), strict=True))
    np.testing.assert_allclose(ours["expected_bookings"], theirs["expected_bookings"], rtol=2e-3, equal_nan=False)


def test_a_mixture_with_absorbed_effects_is_that_with_indicators(rows):
    rate = np.exp(10 - 0.08 * rows["price"]) + np.exp(3.5 - 0.002 * rows["price"])
    rows = rows.assign(bookings=generator(seed()).poisson(rate * (1 + rows["day"].astype(int) / 6)))
    absorbed = fitted(plain_job(absorb="day", mix="rain", segments=2, starts=1), rows)
    explicit = fitted(plain_job(baseline="C(day)", mix="rain", segments=2, starts=1), rows)
    for key in [("price", "1"), ("price", "2"), ("share", "1"), ("elasticity", "")]:
        np.testing.assert_allclose(row(absorbed, *key)[4:6], row(explicit, *key)[4:6], rtol=0.01, atol=1e-6)


def test_thousands_of_levels_some_with_no_bookings_leave_the_price_effect_right():
    rng = generator(seed())
    rows = with_fixed_effects(rng, flights=4000, days=4)
    rows["bookings"] = rng.poisson(rows["mean"] / 10)
    result = fitted(plain_job(baseline="rain", absorb=["flight", "day"]), rows)
    assert (rows.groupby("flight")["bookings"].sum() == 0).sum() > 100
    assert (result.fit["converged"], result.fit["absorbed"]) == (True, {"flight": 4000, "day": 4})
    price = row(result, "price", "1")
    assert_near(price.estimate, EFFECT, price.se, ceiling=0.002)


@pytest.mark.parametrize("most_dense", [0, 100])
def test_the_elimination_solves_the_whole_system(monkeypatch, most_dense):
    monkeypatch.setattr(elimination, "MAX_DENSE", most_dense)
    rng = generator(0)
    sizes = [4, 9, 3]
    indicators = np.hstack([np.eye(size)[rng.integers(size, size=80)] for size in sizes])
    information = indicators.T @ indicators
    right_sides = rng.normal(size=(16, 2))
    solved = elimination.solve_effects(sparse.csr_array(information), 0.1, sizes, right_sides)
    np.testing.assert_allclose((information + 0.1 * np.eye(16)) @ solved, right_sides, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "spec", "message"),
    [
        ({}, {"baseline": "rain + C(route)", "absorb": "flight"}, r'already take up "C\(route\)'),
        ({}, {"baseline": "s(day)", "absorb": [["route", "day"]]}, r'already take up "s\(day\)"'),
        ({"price": lambda rows: 50 + rows["flight"].astype(int)}, {"absorb": "flight"}, 'absorb determine "price"'),
        ({"price": lambda rows: 50 + rows["day"].astype(int)}, {"baseline": "C(day)"}, 'determine "price"'),
        ({}, {"absorb": "price"}, 'spec.absorb cannot use "price"'),
        ({}, {"absorb": "flihgt"}, "spec.absorb.*flihgt"),
    ],
)
def test_check_refuses_what_the_effects_determine(check_rows, rows, changes, spec, message):
    with pytest.raises(InputError, match=message):
        check_rows(rows.assign(**changes), **spec)


def test_a_whole_run_scores_its_holdout_and_treats_a_new_level_as_average(rows, tmp_path):
    spec = {"baseline": "rain", "absorb": [["route", "day"]], "family": "negative_binomial"}
    job = {"model": "demand", "spec": spec, "holdout": {"fraction": 0.2}}
    run = sojourn.run(job, tmp_path / "run", inputs={"bookings": rows}, workers=0, quiet=True)
    assert run.summary["holdout"]["model"]["deviance"] > 0
    assert "absorbs fixed effects of route:day (36 levels)" in run.report.read_text()
    new = rows.iloc[[0] * 13].assign(day=[*range(12), 99])
    with pytest.warns(UserWarning, match='spec.absorb: the fit never saw "99"'):
        answer = run.predict(new)
    assert answer["note"].str.contains("unseen level").tolist() == [False] * 12 + [True]
    *_, average = answer["expected_bookings"]
    seen = run.predict(rows.assign(price=new["price"].iloc[0], rain=new["rain"].iloc[0]))["expected_bookings"]
    assert seen.quantile(0.2) < average < seen.quantile(0.8)
