import tomllib

import numpy as np
import pandas as pd
import pytest
from statsmodels.discrete.conditional_models import ConditionalLogit
from tests.bounds import assert_recovered, seed, with_truth
from tests.search.in_process import fit_frames
from upath import UPath

import sojourn
from sojourn.jobs.check import check
from sojourn.jobs.init import draft_job
from sojourn.jobs.loading import load_task
from sojourn.jobs.simulate import write_simulation
from sojourn.models.search.simulate import simulate
from sojourn.schemas.errors import InputError

SPEC = {"utility": "x + price", "cost": "position"}


@pytest.mark.parametrize(
    ("weight", "log_likelihood", "expected"),
    [
        (0, -5934.444, [-2.366, 0.774, -0.097, 0.160, 0.569, -2.368, 0.309, 4.456, 0.852, 0]),
        (0.5, -5904.536, [-2.484, 3.905, -1.215, -0.061, 0.643, -3.825, 1.725, 4.550, 0.836, 0.5]),
        ("estimate", -5763.692, [-2.480, 2.118, -0.429, -0.216, 0.242, -1.795, 0.973, 5.938, 0.775, 0.947]),
    ],
)
def test_the_hotel_example_matches_independent_code(client, shared, tmp_path, weight, log_likelihood, expected):
    settings = {"spec.weight": weight, "fit.compare": False}
    run = sojourn.run(shared / "examples/hotel_search.toml", tmp_path, settings=settings, client=client, quiet=True)
    assert run.summary["fit"]["converged"]
    assert run.summary["fit"]["log_likelihood"] == pytest.approx(log_likelihood, abs=5e-4)
    # At the weight 0, the published x2 and x4 are 0.0006 from the peak; the next test finds that peak independently.
    np.testing.assert_allclose(run.estimates["estimate"], expected, atol=5e-4 if weight else 7e-4)


def test_at_the_weight_zero_the_hotels_utility_is_the_conditional_logit_of_statsmodels(shared):
    options = pd.read_csv(shared / "data/hotel_search/options.csv.gz")
    names = [f"x{number}" for number in range(1, 7)]
    spec = {"utility": " + ".join(names), "cost": "position", "weight": 0, "at_least_one_search": True}
    nothing = (1 - options.groupby("search")["bought"].max()).reset_index()
    seen = pd.concat([options.query("searched == 1").assign(const=1), nothing]).fillna(0)
    logit = ConditionalLogit(
        seen["bought"].to_numpy(), seen[["const", *names]].to_numpy(), groups=seen["search"].to_numpy()
    )
    ours = fit_frames({"options": options}, spec).estimates["estimate"].to_numpy()[:7]
    np.testing.assert_allclose(np.linalg.solve(logit.hessian(ours), logit.score(ours)), 0, atol=1e-4)


def test_the_car_example_matches_independent_code(client, shared, tmp_path):
    run = sojourn.run(shared / "examples/cars_search.toml", tmp_path, client=client, quiet=True)
    np.testing.assert_allclose(
        run.estimates["estimate"], [-9.9207, 1.1792, 0.4683, 0.1748, 2.2933, -0.13408], atol=5e-5
    )
    np.testing.assert_allclose(run.estimates["se"], [0.2648, 0.4079, 0.1365, 0.0468, 0.1278, 0.01149], atol=5e-5)
    assert run.compute("elasticities").query("product == other")["elasticity"].mean() == pytest.approx(-1.576, abs=5e-4)
    assert run.table("products")["marginal_cost"].mean() == pytest.approx(4.154, abs=5e-4)

    with pytest.raises(InputError, match='`owners` names "Ford", who owns no product'):
        run.what_if(owners={"Ford": "19"})

    unsold = pd.read_csv(shared / "data/cars/products.csv").query("market_ids == 1980")
    predicted = run.predict(unsold.drop(columns="shares")).set_index("product")["bought"]
    np.testing.assert_allclose(predicted[unsold["car_ids"].astype(str)], unsold["shares"], rtol=1e-8)


def test_the_truth_is_recovered_from_raw_simulated_files(client, tmp_path):
    simulation = simulate(1500, seed())
    write_simulation(simulation, UPath(tmp_path / "raw"), False)
    run = sojourn.run(
        tmp_path / "raw/job.toml",
        tmp_path / "run",
        settings={"seed": seed(1), "holdout.refit": False},
        client=client,
        quiet=True,
    )
    both = with_truth(run.estimates, simulation.truth)
    assert len(both) == 6
    assert_recovered(both, {"parameter != 'weight'": 0.35, "parameter == 'weight'": 0.14})
    holdout = run.summary["holdout"]
    assert holdout["model"]["log_loss"] < holdout["full_information"]["log_loss"]
    gap = holdout["full_information"]["log_loss"] - holdout["model"]["log_loss"]
    assert holdout["full_information"]["minus_model"]["log_loss"] == pytest.approx(gap)
    fit = run.summary["fit"]
    assert (fit["estimator"], fit["observations"] + fit["observations_held_out"]) == ("maximum_likelihood", 1500)
    assert holdout["model"]["observations"] == fit["observations_held_out"] > 0
    page = run.report.read_text()
    assert "Against full information, this model" in page
    assert all(text in page for text in ("Likelihood profile", "Number of firms searched", "logit on observed sets"))

    sojourn.predict(run, None, tmp_path / "scores.parquet", client=client, quiet=True)
    scores, keys = pd.read_parquet(tmp_path / "scores.parquet"), ["search", "product"]
    pd.testing.assert_frame_equal(*(one.sort_values(keys, ignore_index=True) for one in (scores, run.predict())))
    assert len(scores) == 7500
    assert scores["bought"].mean() == pytest.approx(run.table("products")["share"].mean(), rel=0.1)
    assert set(run.compute("search_costs")["term"]) == {"Intercept", "distance"}


def test_shards_change_nothing_and_every_row_is_counted(client, make_options, tmp_path):
    options = make_options(300)
    options.loc[5, "x"] = np.nan
    spec = SPEC | {"at_least_one_search": True, "cluster": "customer", "random_cost": "Intercept", "draws": 4}
    keys = {"bootstrap": {"replicates": 3}, "holdout": {"fraction": 0.2}, "fit": {"compare": False}}
    run = sojourn.run(
        {"model": "search", "spec": spec} | keys, tmp_path, inputs={"options": options}, client=client, quiet=True
    )
    whole = fit_frames({"options": options}, spec, **keys)
    np.testing.assert_allclose(run.estimates[["estimate", "se"]], whole.estimates[["estimate", "se"]], atol=1e-6)
    assert run.estimates["se"].notna().sum() >= 5
    idle = ~options.query("search != 1").groupby("search")["searched"].transform("any")
    assert run.summary["data"]["set_aside"] == {
        "duplicate": 0,
        "search_with_missing_value": 4,
        "nothing_searched": idle.sum(),
    }

    new = options.query("search == 7").drop(columns=["searched", "bought", "customer"])
    probabilities, top = (
        run.predict(new),
        run.what_if(new, change={"position": "position - (product == 'a')"}, equilibrium=False),
    )
    np.testing.assert_allclose(probabilities[["searched", "bought"]], top[["searched", "share"]])
    assert (top["new_share"] > top["share"]).tolist() == [True, False, False, False]
    assert run.predict(options.query("search == 1"))["bought"].between(0, 1).all()  # a missing value counts as average


def test_a_job_with_one_market_leaves_a_shard_empty(client, tmp_path):
    tables = {name: rows[rows["market"] == "m00000"] for name, rows in simulate(5000, 0).parts}
    job = {
        "model": "search",
        "spec": {"utility": "price", "cost": "distance", "demographics": "distance", "weight": 0.5},
    }
    run = sojourn.run(job | {"holdout": {"fraction": 0.2}}, tmp_path, inputs=tables, client=client, quiet=True)
    assert run.summary["fit"]["converged"]
    assert len(run.table("products")) == 5
    for name in ("answer.csv", "answer.parquet"):
        assert sojourn.predict(run, tables, tmp_path.parent / name, question="markups", client=client, quiet=True) == 5


@pytest.mark.parametrize(
    ("edit", "spec", "message"),
    [
        ({"searched": False}, {}, r"options.csv, line \d+: product .* was bought but not searched"),
        ({"price": 2.0}, {}, '"price" never varies'),
        ({}, {"cluster": "product"}, r'line 3: search "0" has a second value of "product"'),
        ({}, {"utility": "log(x)"}, r"options.csv, line \d+: spec.utility: log\(x\) is not a finite number"),
        ({}, {"weight": 1}, 'spec.weight is 1; write "estimate"'),
        ({}, {"cost": "searched"}, 'spec.cost cannot use "searched"'),
    ],
)
def test_check_finds_faults_with_no_cluster(make_options, tmp_path, edit, spec, message):
    make_options(30).assign(**edit).to_csv(tmp_path / "options.csv", index=False)
    with pytest.raises(InputError, match=message):
        check(load_task({"model": "search", "spec": SPEC | spec}, inputs={"options": tmp_path / "options.csv"}))


def test_drafted_jobs_pass_the_check(shared, tmp_path):
    write_simulation(simulate(100, 0), UPath(tmp_path), False)
    for paths, key, expected in [
        ([shared / "data/hotel_search"], "cost", "position"),
        ([shared / "data/cars/products.csv", shared / "data/cars/agents.csv"], "instruments", "demand_instruments0"),
        ([tmp_path / name for name in ("options", "markets", "consumers")], "demographics", "distance"),
    ]:
        text, blanks = draft_job("search", [*map(str, paths)], None)
        assert not blanks
        assert expected in tomllib.loads(text)["spec"][key]
        assert check(load_task(tomllib.loads(text))).warnings == []


def test_data_that_lack_those_who_searched_nothing_are_noticed(shared, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(draft_job("search", [str(shared / "data/hotel_search")], tmp_path)[0])
    assert load_task(job).job.spec.at_least_one_search
    assert not check(load_task(job)).warnings
    assert "Every search has" in check(load_task(job, {"spec.at_least_one_search": False})).warnings[0]
