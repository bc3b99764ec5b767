"""From raw logs to estimates: known parameters, and independent values on real data."""

import numpy as np
import pandas as pd
import pytest
from tests.bounds import assert_calibrated, assert_near, assert_recovered, seed, with_truth

import sojourn
from sojourn.modelling.estimates import from_draws
from sojourn.models.journey.data import subsample

INTERCEPT = "term.str.contains('click|purchase')"  # at a price of 1, far from the data, so it is known less well
MEANS = {
    "parameter == 'rank'": 0.03,
    f"parameter == 'preference' and not {INTERCEPT}": 0.11,
    f"parameter == 'preference' and {INTERCEPT}": 0.65,
}


def test_known_parameters_are_recovered(travel):
    both = with_truth(travel.run.estimates, travel.truth.query("not parameter.str.startswith('context')"))
    ceilings = {
        f"parameter == 'customer_sd' and not {INTERCEPT}": 0.18,
        f"parameter == 'customer_sd' and {INTERCEPT}": 1.0,
        "parameter == 'filter' and term.str.startswith('C(')": 0.45,
        "parameter == 'filter'": np.inf,
    }
    assert_recovered(both, MEANS | ceilings)
    assert_calibrated(both, together=4)


def test_contexts_are_recovered(travel):
    """A context can stay in parts for hundreds of sweeps, so those nearest to the same true one are pooled."""

    def table(rows, value, parameter):
        return rows[rows["parameter"] == parameter].pivot(index="group", columns="term", values=value)

    found, true = (
        [table(rows, value, f"context_{name}") for name in ("share", "query", "preference")]
        for rows, value in ((travel.run.estimates, "estimate"), (travel.truth, "truth"))
    )
    slopes = ["log(price)", "C(stops)[T.one stop]", "C(airline)[T.Brisa]", "C(airline)[T.Cirrus]"]
    ours, theirs = (np.hstack([query, tastes[slopes]]) for _, query, tastes in (found, true))
    distances = (((ours[:, None] - theirs) / theirs.std(axis=0)) ** 2).sum(axis=2)
    kinds = true[0].index[distances.argmin(axis=1)]
    shares = found[0].iloc[:, 0]
    assert shares.groupby(kinds).max().sum() > 0.75, "the contexts are in pieces"

    draws = travel.run.posterior["posterior"]
    pooled = []
    for kind, labels in shares.index.groupby(kinds).items():
        parts = draws.to_dataset().sel(context=labels.astype(int))
        share = parts["context_share"].sum("context")
        pooled.append(from_draws("context_share", share.values[..., None], [""], kind))
        for name in ("context_preference", "context_query"):
            mean = (parts[name] * parts["context_share"]).sum("context") / share
            pooled.append(from_draws(name, mean.values, mean[mean.dims[-1]].values.tolist(), kind))
    truth = travel.truth.query("parameter.str.startswith('context')")
    ceilings = {
        "parameter == 'context_share'": 0.04,
        f"parameter == 'context_preference' and term in {slopes}": 0.3,
        "parameter == 'context_query' and term not in ['days_ahead', 'distance']": 0.1,  # the probabilities
        "parameter == 'context_query' and term == 'distance'": 0.3,
    }
    assert_recovered(with_truth(pd.concat(pooled), truth), ceilings)


def test_every_metropolis_move_is_sometimes_accepted_and_sometimes_not(travel):
    rates = travel.run.posterior["sample_stats"]["acceptance_rate"].mean(["chain", "draw"]).to_series()
    gibbs = {"context", "covariance", "context_sd", "stick_order", "pitman_yor", "query_weight"}
    assert set(rates.index) == gibbs | {"newton_customer", "newton_context", "newton_shared"}
    assert rates.between(0.05, 1, inclusive="neither").all(), rates


def test_the_run_folder(travel):
    run = travel.run
    assert run.posterior["posterior"]["context_preference"].shape == (2, 200, 10, 12)
    assert len(run.table("journeys")) == run.summary["fit"]["journeys"] == 2400
    fit = run.summary["fit"]
    assert (fit["observation_unit"], fit["observations"], fit["observations_held_out"]) == ("journeys", 2400, 600)
    assert {scores["observations"] for scores in run.summary["holdout"].values()} == {600}
    assert run.table("customers")["customer"].is_unique
    page = run.report.read_text()
    assert all(part in page for part in ("Calibration", "What sets each context apart", "Forecasts for held-out"))


@pytest.mark.slow
def test_a_large_log_starts_from_a_pilot_and_is_scored_on_a_sample(travel, tmp_path, monkeypatch, client, spark):
    monkeypatch.setattr(subsample, "MAX_TRAINING", 600)
    monkeypatch.setattr(subsample, "MAX_SCORED", 200)
    settings = {"seed": seed(1), "fit.chains": 1, "fit.warmup": 40, "fit.draws": 100}
    run = sojourn.run(travel.folder / "input/job.toml", tmp_path, settings=settings, client=client, spark=spark)
    fit = run.summary["fit"]
    assert (fit["sampled"], fit["journeys"], fit["journeys_held_out"]) == (True, 2400, 600)
    # A third of the held-out customers are drawn, each with all their journeys.
    sizes = run.table("journeys")["customer"].value_counts()
    assert_near(fit["journeys_scored"], 200, np.sqrt(200 * 2 / 3 * np.average(sizes, weights=sizes)))
    assert_recovered(with_truth(run.estimates, travel.truth.query("parameter in ['rank', 'preference']")), MEANS)

    # Every customer is remembered, by one account or the other, and the two accounts agree.
    followed, summarised = (set(run.table(name)["customer"]) for name in ("memory", "memory_summaries"))
    assert not followed & summarised
    assert followed | summarised == set(run.table("customers")["customer"])
    searches = travel.events[travel.events["customer"].isin(summarised)].drop_duplicates()
    busiest = searches["customer"].value_counts().index[:20]
    later = searches[searches["customer"].isin(busiest)].groupby("customer").head(3).assign(time="2027-01-01T00:00:00Z")
    terms = run.estimates.query("parameter == 'preference'")["term"].tolist()
    ours, theirs, new_customer = (
        one.compute("preferences", events)[terms].to_numpy()
        for one, events in (
            (run, later),
            (travel.run, later),
            (travel.run, later.assign(customer=later["customer"] + "-new")),
        )
    )
    assert np.abs(ours - theirs).sum() < np.abs(ours - new_customer).sum()


def beyond_one_se(run, expected):
    rows = run.estimates[run.estimates["parameter"].isin(["rank", "preference"])].set_index("term")["estimate"]
    return {term: rows[term] for term, (value, se) in expected.items() if not abs(rows[term] - value) <= se}


ONE_CONTEXT = {"spec.contexts": 1, "spec.customer_effects": False, "holdout.fraction": 0, "fit.warmup": 60}
ONE_CONTEXT |= {"seed": seed(1)}


def test_expedia_matches_maximum_likelihood(shared, tmp_path, client, spark):
    settings = ONE_CONTEXT | {"fit.draws": 150}
    run = sojourn.run(shared / "examples/expedia_journey.toml", tmp_path, settings=settings, client=client, spark=spark)
    assert run.summary["data"]["journeys"] == 263
    assert run.summary["fit"]["converged"]
    expected = {"log(rank)": (-0.366, 0.026), "log(price_usd)": (-0.153, 0.054), "prop_starrating": (0.074, 0.030)}
    assert not beyond_one_se(run, expected | {"prop_location_score1": (0.009, 0.018), "promotion_flag": (0.115, 0.057)})


@pytest.mark.slow
def test_the_store_has_its_counts_and_matches_maximum_likelihood(shared, tmp_path, client, spark):
    settings = ONE_CONTEXT | {"fit.chains": 1, "fit.draws": 150}
    run = sojourn.run(shared / "examples/store_journey.toml", tmp_path, settings=settings, client=client, spark=spark)
    counts = {"rows_read": 1_006_382, "customers": 93_461, "sessions": 107_160, "journeys": 12_878, "purchases": 847}
    counts |= {"open_journeys": 3025, "listed_clicks": 9399, "click_steps": 61_470}
    assert {name: run.summary["data"][name] for name in counts} == counts
    assert run.summary["data"]["set_aside"]["duplicate"] == 73
    assert not beyond_one_se(run, {"log(rank)": (-0.219, 0.008), "continue": (0.666, 0.006)})
    # The reference is for clicks alone, and purchases share this effect.
    assert run.estimates.set_index("term")["estimate"]["log(price)"].iloc[0] == pytest.approx(0.135, abs=0.02)
