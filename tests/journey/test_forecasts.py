import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from tests.bounds import assert_clearly_positive, assert_near, assert_not_negative, score_error, seed
from tests.journey.toy import Rows, random_shard

import sojourn
from sojourn.kernels.journey.particles import log_likelihoods
from sojourn.models.journey.evaluate.retargeting import INTERCEPTS, NOISES, POLICIES, retargeting_scores
from sojourn.models.journey.fitted import PosteriorDraws
from sojourn.models.journey.predict.particles import JourneyPrior, NormalEffects
from sojourn.models.journey.simulate.simulate import simulate


@pytest.fixture(scope="module")
def buyer(travel):
    """The events of a customer whose only journey is a long round trip, from a first-page click to a purchase."""
    events = travel.events.drop_duplicates()
    counts = pd.crosstab(events["customer"], events["event"])
    round_trips = events.loc[events["page_type"] == "inbound", "customer"]
    fits = counts.query("search == 1 and purchase == 1 and click > 4 and view == 0").index.intersection(round_trips)
    before_a_click = (events["event"] == "click").groupby(events["customer"]).cumsum() == 0
    pages = events[before_a_click].groupby("customer")["page"].nunique()
    return events[events["customer"] == pages[fits].idxmin()].reset_index(drop=True)


def test_the_model_learns_from_steps_and_holds_its_own(travel):
    holdout = travel.run.summary["holdout"]
    steps = [holdout["model"]["by_step"][step] for step in "0125"]
    assert (np.diff([scores["log_loss"] for scores in steps]) < 0).all()
    first = steps[0]
    last = steps[-1]
    assert_clearly_positive(
        first["log_loss"] - last["log_loss"], np.hypot(*(score_error(one, "log_loss") for one in (first, last)))
    )
    assert first["hit_rate"] < last["hit_rate"]
    assert holdout["model"]["hit_rate"] == steps[-1]["hit_rate"]
    for baseline in ("xgboost", "random_forest", "popular"):
        gaps = holdout[baseline]["minus_model"]
        assert_not_negative(gaps["log_loss"], score_error(gaps, "log_loss"))
        assert_not_negative(-gaps["hit_rate"], score_error(gaps, "hit_rate"))
    gaps = holdout["popular"]["minus_model"]
    assert_clearly_positive(gaps["log_loss"], score_error(gaps, "log_loss"))
    assert_near(last["predicted_rate"], last["observed_rate"], score_error(last, "observed_rate"), ceiling=0.03)


def test_probabilities_add_up_and_stages_multiply(travel, buyer):
    journey = travel.run.predict(buyer, steps=1).iloc[0]
    products = travel.run.compute("products", buyer, steps=1)
    total = products["purchase_probability"].sum() + journey["unseen_probability"]
    assert total == pytest.approx(journey["purchase_probability"], abs=1e-9)
    assert journey["product"] == products.loc[products["purchase_probability"].idxmax(), "product"]
    assert journey["ad_product"] == products.loc[products["utility"].idxmax(), "product"]
    # The first step chose an outbound leg: that itinerary now needs one more click, and the others two.
    probabilities = products.set_index("product")["consideration_probability"]
    assert probabilities.idxmax() == buyer.loc[buyer["event"] == "click", "product"].iloc[0]
    assert 2 * probabilities.median() < probabilities.max() < 1


@pytest.mark.parametrize("steps", [0, 1, 2, 5])
def test_nothing_after_a_step_changes_its_forecast(travel, buyer, steps):
    is_step = (buyer["event"] == "click") | (buyer["page"].notna() & ~buyer["page"].duplicated())
    later = buyer["time"] > buyer.loc[is_step, "time"].iloc[steps]
    changed = buyer.assign(price=buyer["price"].mask(later, "77"), product=buyer["product"].mask(later, "x"))
    extra = buyer[later].head(1).assign(event="filter", stops="nonstop", distance="30")
    expected = travel.run.predict(buyer, steps=steps).drop(columns="bought")
    assert expected["steps"].item() == steps
    for answer in (travel.run.predict(pd.concat([changed, extra]), steps=steps), travel.run.predict(buyer[~later])):
        pd.testing.assert_frame_equal(answer.drop(columns="bought"), expected, check_exact=True)
    one_step_later = travel.run.predict(buyer, steps=steps + 1)
    assert abs(one_step_later["purchase_probability"].item() - expected["purchase_probability"].item()) > 0


def test_a_loaded_run_answers_alike_live_and_on_the_cluster(travel, buyer, tmp_path, client, spark):
    some = travel.events[
        travel.events["customer"].isin([buyer["customer"][0], *travel.events["customer"].unique()[:40]])
    ]
    rows = sojourn.predict(travel.run.path, some, tmp_path / "scores.parquet", client=client, spark=spark, quiet=True)
    batch = pd.read_parquet(tmp_path / "scores.parquet")
    assert rows == len(batch) == (some.drop_duplicates()["event"] == "search").sum()
    assert [path.name for path in tmp_path.iterdir()] == ["scores.parquet"]

    # A customer's last journey, alone, needs the run's memory of the earlier ones.
    regular = batch["customer"].value_counts().index[0]
    fitted = travel.run.table("journeys").query("customer == @regular")["began"]
    began = (
        batch.query("customer == @regular")["began"]
        .sort_values()
        .iloc[min(len(fitted), (batch["customer"] == regular).sum() - 1)]
    )
    times = pd.to_datetime(some["time"])
    last = some[(some["customer"] == regular) & times.between(began, began + pd.Timedelta("11h"))]
    for events in (buyer, last, some[some["customer"] == regular]):
        live = sojourn.load(travel.run.path).predict(events)
        pd.testing.assert_frame_equal(live, travel.run.predict(events), check_exact=True)
        pd.testing.assert_frame_equal(live, live[["customer", "began"]].merge(batch), check_exact=False, rtol=1e-6)
    known, new_customer = (
        travel.run.compute("preferences", last.assign(customer=name), steps=0) for name in (regular, "new")
    )
    assert known.filter(like=" sd").mean(axis=1).item() < new_customer.filter(like=" sd").mean(axis=1).item()


def test_a_live_journey_starts_neither_spark_nor_dask(travel, buyer, tmp_path):
    buyer.to_parquet(tmp_path / "live.parquet")
    script = "import sys, pandas, sojourn; sojourn.load(sys.argv[1]).predict(pandas.read_parquet(sys.argv[2]))\n"
    script += "assert not {'pyspark', 'distributed'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script, travel.run.path, tmp_path / "live.parquet"], check=True)


def test_unseen_levels_and_a_cut_in_price(travel, buyer):
    odd = buyer.assign(airline=buyer["airline"].where(buyer["airline"].isna(), "Zephyr"), market="moon")
    with pytest.warns(UserWarning, match="Zephyr"):
        answer = travel.run.compute("products", odd)
    with pytest.warns(UserWarning, match="Zephyr"):
        travel.run.what_if(buyer, change={"airline": "Zephyr"})
    missing = travel.run.compute("products", odd.assign(airline=None))
    assert answer["purchase_probability"].between(0, 1).all()
    pd.testing.assert_frame_equal(answer, missing)
    holiday = buyer.assign(market="regional", distance="4.5", days_ahead="70")
    cheaper = travel.run.what_if(holiday, scale={"price": 0.7}, steps=0).iloc[0]
    assert cheaper["product_probability_after"] > cheaper["product_probability"]


def test_a_change_by_arithmetic_is_the_same_as_a_scale(travel, buyer):
    for product in (None, buyer.loc[buyer["event"] == "click", "product"].iloc[0]):
        scaled = travel.run.what_if(buyer, scale={"price": 0.7}, product=product, steps=2)
        changed = travel.run.what_if(buyer, change={"price": "price * 0.7"}, product=product, steps=2)
        pd.testing.assert_frame_equal(changed, scaled, check_exact=True)
        assert abs(changed["product_probability_after"].item() - changed["product_probability"].item()) > 1e-6


@pytest.mark.parametrize("column", ["price", "airline"])
def test_a_change_gives_the_product_the_share_that_changed_rows_would(travel, buyer, column):
    """Before any step, the rows say nothing of the preferences. The correction differs, but it leaves shares alone."""
    first = buyer[buyer["event"] == "impression"].iloc[0]
    value = {"price": "150", "airline": "Alto" if first["airline"] != "Alto" else "Brisa"}[column]
    answer = travel.run.what_if(buyer, change={column: value}, product=first["product"], steps=0).iloc[0]
    share = answer["product_probability_after"] / answer["purchase_probability_after"]

    changed = buyer.assign(**{column: buyer[column].mask(buyer["product"] == first["product"], value)})
    products = travel.run.compute("products", changed, steps=0).set_index("product")["purchase_probability"]
    purchase = travel.run.predict(changed, steps=0)["purchase_probability"].item()
    assert share == pytest.approx(products[first["product"]] / purchase, rel=1e-6)
    assert abs(share / (answer["product_probability"] / answer["purchase_probability"]) - 1) > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a change"),
        ({"change": {"prise": 1}}, 'Did you mean "price"'),
        ({"change": {"price": 1}, "scale": {"price": 2}}, "in both"),
        ({"change": {"price": 0}}, "not a finite number"),
        ({"scale": {"price": 0}}, "positive factor"),
        ({"scale": {"airline": 2}}, "not a numeric attribute"),
    ],
)
def test_a_faulty_what_if_is_named(travel, buyer, options, message):
    with pytest.raises(sojourn.InputError, match=message):
        travel.run.what_if(buyer, **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda events: events.drop(columns="price"), {}, '"price"'),
        (lambda events: events.drop(columns="rank"), {}, '"rank"'),
        (lambda events: events.assign(price="0"), {}, r'log\(price\) is not a finite number where "price" is 0'),
        (lambda events: events, {"step": 1}, 'Did you mean "steps"'),
        (lambda events: events, {"steps": -1}, "whole number"),
    ],
)
def test_faulty_input_is_named(travel, buyer, change, options, message):
    with pytest.raises(sojourn.InputError, match=message):
        travel.run.predict(change(buyer), **options)


@pytest.mark.slow
def test_journeys_from_a_context_that_training_lacked_are_flagged(tmp_path, client, spark):
    """This small run also has every ablation, and goes on to fit its holdout."""
    known = simulate(700, seed(1), contexts=[0, 1, 2])
    novel = simulate(150, seed(2), contexts=[3])
    (tmp_path / "job.toml").write_text(known.job)
    settings = {"fit.chains": 1, "fit.warmup": 60, "fit.draws": 40, "holdout.ablations": True, "holdout.refit": True}
    settings |= {"seed": seed(1)}
    where = {"client": client, "spark": spark, "quiet": True}
    events = next(known.parts)[1]
    run = sojourn.run(tmp_path / "job.toml", tmp_path / "run", inputs={"events": events}, settings=settings, **where)

    novel_events = next(novel.parts)[1].assign(customer=lambda frame: "new " + frame["customer"])
    sojourn.predict(run, pd.concat([events, novel_events]), tmp_path / "scores.csv", options={"steps": 2}, **where)
    scores = pd.read_csv(tmp_path / "scores.csv")
    flagged = (scores["new_context_probability"] > 0.5).groupby(scores["customer"].str.startswith("new")).mean()
    assert flagged[True] > 0.5
    assert flagged[False] < 0.02

    holdout = run.summary["holdout"]
    assert run.summary["fit"]["journeys"] == 700
    assert holdout["model"]["journeys"] == holdout["no_query"]["journeys"] == holdout["no_filters"]["journeys"] == 140
    assert holdout["model"]["log_loss"] < min(holdout[name]["log_loss"] for name in ("no_clicks", "purchases_only"))
    rates = holdout["retargeting"]["click_through"]["1.25"]
    assert rates["model"] > rates["most_popular"] > rates["random"]
    assert "A simulation, not an experiment" in run.report.read_text()


def test_updating_a_long_journey_agrees_with_brute_force(travel):
    """Twenty pages are too many for one round of weighting, so this goes through resampling and moves."""
    rng = np.random.default_rng(0)
    fitted = PosteriorDraws.load(travel.run.result.files)
    shard = random_shard(rng, 1, rows=(8, 12), pages=(20, 21), max_journeys=1)
    theta = rng.normal(-0.4, 0.3, (2, 5))
    Rows.of(shard).choose(shard, np.append(theta[0] + rng.normal(0, 0.5, 5), -0.3)[:, None], rng)
    draws = {"theta": theta, "centre": theta.mean(0), "spread": np.full(5, 0.3), "eta": -0.3, "alpha": np.empty((0, 6))}
    draws |= {"share": [0.6, 0.4], "journeys": [6e5, 4e5], "strength": 1.0, "discount": 0.0, "omega": np.empty((2, 0))}
    draws |= {"query_sd": [], "query_weight": []}
    prior = JourneyPrior(
        PosteriorDraws(fitted.encoding.model_copy(update={"query": []}), {k: np.array([v]) for k, v in draws.items()})
    )

    rng = np.random.default_rng(seed(1))  # the journey is the same for every seed
    many = np.vstack([theta[rng.choice(2, 160_000, p=[0.6, 0.4])].T, np.full(160_000, -0.3)])
    many[:5] += rng.normal(0, 0.5, (5, 160_000))
    logs = log_likelihoods(shard, 0, many.astype("f4", "C")).astype(float)
    weights = special.softmax(logs)
    assert 300 < 1 / (weights @ weights) < 0.05 * len(weights)
    mean = many[:5] @ weights

    def moments(coefficients):
        gaps = coefficients[:5] - mean[:, None]
        return np.vstack([gaps, gaps**2])

    expected = moments(many) @ weights
    slow_error = np.linalg.norm((moments(many) - expected[:, None]) * weights, axis=1)
    updates = [prior.update(shard, 0, NormalEffects(np.zeros(5), 0.5 * np.eye(5)), rng) for _ in range(16)]
    found = np.array([moments(one.coefficients) @ one.weights for one in updates])
    scale = np.append(np.sqrt(expected[5:]), expected[5:])
    assert_near(
        (found.mean(axis=0) - expected) / scale, 0, np.hypot(stats.sem(found), slow_error) / scale, ceiling=0.15
    )
    evidence = np.exp([one.log_evidence - special.logsumexp(logs, b=1 / len(logs)) for one in updates])
    assert_near(evidence.mean(), 1, np.hypot(stats.sem(evidence), np.linalg.norm(weights)), ceiling=0.15)


def test_retargeting_rates_are_read_at_the_intercept_that_gives_a_random_ad_its_usual_rate():
    """Each policy's ads have one utility, so its rate is Φ(Φ⁻¹(2%) + its lead over a random ad / the noise)."""
    leads = np.array([0.0, 0.2, 0.5, 0.9])
    utility = 0.7 + leads[:, None, None] + INTERCEPTS
    rates = retargeting_scores(50, 50 * special.ndtr(utility / NOISES[:, None]))["click_through"]
    for noise in NOISES:
        found = [rates[f"{noise:g}"][policy] for policy in POLICIES[1:]]
        assert found == pytest.approx(special.ndtr(special.ndtri(0.02) + leads[1:] / noise), rel=0.005)
