import numpy as np
import pyblp
import pytest
import statsmodels.api as sm
from tests.search.cars import INSTRUMENTS, SPEC, cars, our_tables, pyblp_fit
from tests.search.in_process import asker, fit_frames, model_of


def test_random_coefficients_on_the_cars_match_pyblp():
    products, agents = cars()
    tables = our_tables(products, agents)
    ours = fit_frames(tables, SPEC)
    search = pyblp.Optimization("l-bfgs-b", {"gtol": 1e-5})
    theirs = pyblp_fit(products, agents, [0.5, 1, 0.5], -1, optimization=search, check_optimality="gradient")
    assert ours.fit["gmm_objective"] == pytest.approx(theirs.objective.item(), abs=1e-6)
    for column, (beta, pi, sigma) in {
        "estimate": (theirs.beta, theirs.pi, theirs.sigma),
        "se": (theirs.beta_se, theirs.pi_se, theirs.sigma_se),
    }.items():
        expected = [*beta.ravel(), pi[3, 0], *np.diag(sigma)[:3]]
        np.testing.assert_allclose(ours.estimates[column], expected, rtol=1e-3, atol=1e-4)

    ask = asker(model_of(ours), {name: rows[rows["market"] == 1975] for name, rows in tables.items()})
    year = products.query("market_ids == 1975")["car_ids"].astype(str)
    matrix = ask("elasticities").pivot(index="product", columns="other", values="elasticity")
    np.testing.assert_allclose(matrix.loc[year, year], theirs.compute_elasticities(market_id=1975), rtol=1e-3)
    merged = ask("what_if", owners={19: 18}).set_index("product").loc[year]
    costs, owners = theirs.compute_costs(market_id=1975), products["firm_ids"][year.index].replace(19, 18)
    np.testing.assert_allclose(merged["marginal_cost"], costs.ravel(), atol=1e-3)
    np.testing.assert_allclose(
        merged["new_price"], theirs.compute_prices(owners, costs=costs, market_id=1975).ravel(), rtol=1e-4
    )
    assert (merged["new_price"] - merged["price"]).max() > 0.1
    assert merged["surplus"].iloc[0] == pytest.approx(
        theirs.compute_consumer_surpluses(market_id=1975).item(), rel=1e-3
    )


@pytest.mark.parametrize(
    ("spec", "absorb", "options"),
    [
        ({"errors": "classical"}, None, {"method": "1s", "se_type": "unadjusted"}),
        ({"gmm_steps": 2}, None, {"method": "2s"}),
        ({"gmm_steps": 2, "cluster": "clustering_ids"}, None, {"se_type": "clustered", "W_type": "clustered"}),
        ({"absorb": ["firm"]}, "C(firm_ids)", {"method": "1s"}),
        (
            {"absorb": ["firm", "market"], "instruments": "demand_instruments0 + demand_instruments1"},
            "C(firm_ids) + C(market_ids)",
            {"method": "1s"},
        ),
    ],
)
def test_errors_steps_and_fixed_effects_match_pyblp(spec, absorb, options):
    products, agents = cars()
    spec = {"utility": "hpwt + space + price", "instruments": INSTRUMENTS} | spec
    ours = fit_frames({"markets": our_tables(products, agents)["markets"]}, spec)
    unused = [name for name in products if "demand_instruments" in name and name not in spec["instruments"]]
    formulation = pyblp.Formulation("hpwt + space + prices", absorb=absorb)
    theirs = pyblp.Problem(formulation, products.drop(columns=unused)).solve(**options)
    np.testing.assert_allclose(ours.estimates[["estimate", "se"]], np.c_[theirs.beta, theirs.beta_se], rtol=1e-6)
    if "gmm_steps" in spec:
        assert ours.fit["overidentification"]["statistic"] == pytest.approx(theirs.run_hansen_test(), rel=1e-6)


@pytest.mark.parametrize("errors", ["classical", "robust", "clustered"])
def test_one_option_under_full_information_matches_the_logit_of_statsmodels(make_options, errors):
    options = make_options().query("product == 'a'")
    spec, theirs = {
        "classical": ({"errors": "classical"}, {}),
        "robust": ({}, {"cov_type": "HC0"}),
        "clustered": (
            {"cluster": "customer"},
            {"cov_type": "cluster", "cov_kwds": {"groups": options["customer"], "use_correction": False}},
        ),
    }[errors]
    ours = fit_frames({"options": options}, {"utility": "x + price"} | spec).estimates
    logit = sm.Logit(options["bought"].astype(float), sm.add_constant(options[["x", "price"]])).fit(disp=0, **theirs)
    np.testing.assert_allclose(ours["estimate"], logit.params, atol=2e-4)
    np.testing.assert_allclose(ours["se"], logit.bse, rtol=2e-4)
