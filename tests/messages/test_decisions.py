"""Predictions, and the value of acting on them."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from tests.bounds import assert_near, score_error, seed

import sojourn
from sojourn.jobs.live import live_rows
from sojourn.models.messages.estimation.parameters import Effects
from sojourn.models.messages.fitted.draws import cell_draws_file, effect_draws
from sojourn.models.messages.fitted.fitted import Fitted
from sojourn.schemas.errors import InputError
from sojourn.statistics.streams import generator


@pytest.fixture(scope="module")
def inputs(simulated):
    read = {
        name: pd.read_csv(next((simulated[1] / "input" / name).iterdir()))
        for name in ("customers", "sends", "messages")
    }
    read["customers"] = read["customers"].head(30)
    return read | {"sends": read["sends"][read["sends"]["customer"].isin(read["customers"]["customer"][1:])]}


def test_a_new_mix_gets_the_probabilities_that_the_estimates_imply(simulated, inputs):
    run, at = simulated[0], pd.Timestamp("2026-03-20 09:00")
    mix = inputs["messages"].head(1).assign(message="new")
    mix.iloc[0, 1:] = [name in ("off_50", "free_gift") for name in mix.columns[1:]] * np.ones(9, int)
    found = run.predict(inputs | {"messages": mix}, at=at).merge(inputs["customers"])
    assert len(found) == 30
    estimate = run.estimates.set_index(["parameter", "group", "term"])["estimate"].to_dict()
    for row in found.itertuples():
        past = inputs["sends"][inputs["sends"]["customer"] == row.customer]
        lag, opened, bought = (
            (at - pd.to_datetime(past[name])) / pd.Timedelta("1D") for name in ("time", "opened_time", "purchased_time")
        )
        own = {"Intercept": 1, "off_50": 1, "free_gift": 1, "member": row.member}
        common = {f"C(age)[T.{row.age}]": 1, f"C(income)[T.{row.income}]": 1, "earlier_purchase": (bought > 0).any()}
        common["carry_over"] = (estimate["decay", "", "carry_over"] ** (lag[lag > 0] - 1)).sum()
        probability = 1
        for stage in ("opened", "purchased"):
            log_odds = (estimate["decay", "", "engagement"] ** lag[opened > 0]).sum()
            log_odds += sum(estimate["segment_effect", f"{stage}/{row.segment}", term] * x for term, x in own.items())
            log_odds += sum(estimate.get(("effect", stage, term), 0) * x for term, x in common.items())
            probability *= expit(log_odds)
            assert getattr(row, stage) == pytest.approx(probability)


def test_the_best_message_is_the_same_in_process_and_on_the_cluster(simulated, inputs, client, tmp_path):
    run = simulated[0]
    every, best = run.predict(inputs), run.compute("best", inputs)
    assert len(every) == 30 * 25
    assert every["purchased"].between(0, 1).all()
    assert best["purchased"].tolist() == every.groupby("customer")["purchased"].max().tolist()
    sojourn.predict(run, inputs, tmp_path / "best.parquet", question="best", client=client, quiet=True)
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "best.parquet").sort_values("customer", ignore_index=True), best
    )


def test_what_if_moves_the_odds_by_the_components_effect(simulated, inputs):
    run = simulated[0]
    changed = run.what_if(inputs, free_shipping=1).merge(inputs["messages"])
    effects = (
        run.posterior["posterior"]["segment_effect"]
        .sel(stage="opened", segment_term="free_shipping")
        .mean(["chain", "draw"])
    )
    expected = effects.values[changed["segment"] - 1] * (1 - changed["free_shipping"])
    assert (expected != 0).any()
    np.testing.assert_allclose(
        logit(changed["opened"]) - logit(changed["opened"] - changed["opened_change"]),
        expected,
        atol=1e-9,
        equal_nan=False,
    )
    with pytest.raises(InputError, match='Did you mean "free_shipping"'):
        run.what_if(inputs, free_shiping=1)
    with pytest.raises(InputError, match="is not a time"):
        run.predict(inputs, at="soon")


def ask(run, rows, question, **options):
    return run.predictor.question(question)(rows, **options)


@pytest.fixture(scope="module")
def rows(simulated, inputs):
    """The inputs as the questions get them, read once."""
    return live_rows(simulated[0].task_for(inputs), {})


def test_change_and_keywords_are_one_what_if(simulated, rows):
    run = simulated[0]
    for column, value in {"free_shipping": 1, "age": "60+"}.items():
        by_keyword = ask(run, rows, "what_if", **{column: value})
        assert by_keyword["opened_change"].abs().max() > 0.001
        pd.testing.assert_frame_equal(ask(run, rows, "what_if", change={column: value}), by_keyword)


def test_what_if_is_predict_on_changed_rows(simulated, rows):
    """The messages are new, since a changed message that the fit knows keeps its residual only in what_if."""
    run = simulated[0]
    rows = rows | {"messages": rows["messages"].assign(message="new " + rows["messages"]["message"])}
    change = {"mystery": "1 - mystery", "member": "1 - member", "income": "H", "days_since_open": 38}
    customers = rows["customers"].assign(member=1 - rows["customers"]["member"], income="H", days_since_open=38.0)
    messages = rows["messages"].assign(mystery=1 - rows["messages"]["mystery"])
    before = ask(run, rows, "predict")
    after = ask(run, rows | {"customers": customers, "messages": messages}, "predict")
    found = ask(run, rows, "what_if", change=change)
    assert (before["segment"] != after["segment"]).any()
    pd.testing.assert_frame_equal(found.iloc[:, :5], after.drop(columns="best"))
    np.testing.assert_allclose(found["purchased_change"], after["purchased"] - before["purchased"], equal_nan=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "what_if needs a change"),
        ({"chnage": {"mystery": 1}}, 'Did you mean "change"'),
        ({"att": "2026-05-01", "mystery": 1}, 'Did you mean "at"'),
        ({"change": {"mistery": 1}}, 'Did you mean "mystery"'),
        ({"change": {"mystery": 1}, "mystery": 0}, "Give it once"),
        ({"change": {"spend": 0}}, "needs a positive number"),
        ({"mystery": "yes"}, "is not like that column"),
    ],
)
def test_a_faulty_what_if_is_refused_with_a_remedy(simulated, rows, options, message):
    with pytest.raises(InputError, match=message):
        ask(simulated[0], rows, "what_if", **options)


@pytest.mark.parametrize("options", [{"change": {"age": "60"}}, {"age": "60"}])
def test_a_new_level_in_a_what_if_is_warned_of_and_counts_as_average(simulated, inputs, rows, options):
    with pytest.warns(UserWarning, match=r'never saw "60" in C\(age\)'):
        found = simulated[0].what_if(inputs, **options)
    unknown = ask(simulated[0], rows | {"customers": rows["customers"].assign(age=None)}, "predict")
    pd.testing.assert_frame_equal(found.iloc[:, :5], unknown.drop(columns="best"))


def test_a_huge_value_in_a_question_is_refused_with_its_line(simulated, inputs, tmp_path):
    customers = inputs["customers"]
    customers.assign(member=np.where(customers.index == 3, 1e308, 1)).to_csv(tmp_path / "new.csv", index=False)
    with pytest.raises(InputError, match=r'new.csv, line 5: .*"member" is 1e\+308'):
        simulated[0].predict(inputs | {"customers": tmp_path / "new.csv"})


def test_the_totals_are_the_sums_of_the_what_if_in_any_shards(simulated, rows):
    run, change = simulated[0], {"free_shipping": 1, "days_since_open": 38}
    totals = ask(run, rows, "what_if_totals", change=change)
    sums = ask(run, rows, "what_if", change=change).groupby("message")[["purchased", "purchased_change"]].sum()
    found = totals[totals["quantity"] == "purchased"].set_index("group")
    np.testing.assert_allclose(found.loc[sums.index, ["after", "change"]], sums, equal_nan=False)
    assert found.loc["", "after"] == pytest.approx(sums["purchased"].mean())
    assert totals["after"].between(totals["after_lower"], totals["after_upper"], inclusive="neither").all()
    assert 'Nothing shows that "days_since_open" varied at random' in totals["note"][0]

    question = run.predictor.question("what_if_totals")
    shards = [rows | {"customers": rows["customers"][part]} for part in (slice(0), slice(11), slice(11, None))]
    parts = [question.for_shard(shard, question.validate({"change": change})) for shard in shards]
    pd.testing.assert_frame_equal(question.combine(pd.concat(parts)), totals)


def test_the_totals_draws_are_the_samplers_own(fit, monkeypatch):
    kept = {}
    monkeypatch.setattr("sojourn.models.messages.fit.cell_draws_file", lambda d: kept.update(d) or cell_draws_file(d))
    run = fit({"spec.covariates": "C(age)"}, workers=0)
    found = effect_draws(Fitted.load(run.result.files), run.posterior, run.result.files)
    last = Effects(*(kept[name][-1, -1] for name in Effects._fields))
    np.testing.assert_allclose(found.coefficients[-1], last.coefficients(), atol=1e-6, equal_nan=False)
    np.testing.assert_allclose(found.residuals[-1], last.residuals(25), atol=1e-6, equal_nan=False)


def test_a_run_of_format_1_has_totals_and_claims_no_cause():
    folder = Path(__file__).parents[1] / "product/format-1/messages"
    run = sojourn.load(folder / "run")
    totals = run.compute("what_if_totals", {path.stem: path for path in (folder / "input").iterdir()}, mystery=1)
    assert (totals["after_lower"] < totals["after_upper"]).all()
    assert "association" in totals["note"][0]
    assert any("older than the test for targeting" in finding for finding in run.findings)


def test_what_if_sets_a_covariate_of_the_sends(fit, tables):
    sends = tables["sends"]
    sends["hour"] = sends.index % 5
    sends["device"] = np.where(sends.index % 3, "phone", "desk")
    run = fit({"spec.covariates": "hour + device", "spec.segments": 1})
    rows = live_rows(run.task_for(None), {})
    found = ask(run, rows, "what_if", change={"hour": 4, "device": "desk"})
    expected = ask(run, rows | {"customers": rows["customers"].assign(hour=4.0, device="desk")}, "predict")
    assert found["opened_change"].abs().min() > 0
    pd.testing.assert_frame_equal(found.iloc[:, :5], expected.drop(columns="best"))
    with pytest.raises(InputError, match='has no "hour" to work from'):
        ask(run, rows, "what_if", change={"hour": "hour + 1"})


def test_a_new_level_of_a_component_counts_as_the_mean_of_the_fitted_sends(fit, tables):
    messages = tables["messages"]
    messages["tone"] = np.where(messages["mystery"], "coy", "plain")
    run = fit({"spec.components": "tone", "spec.segments": 1})
    drafts = pd.DataFrame({"message": ["a", "b", "c"], "tone": ["coy", "plain", "loud"]})
    with pytest.warns(UserWarning, match='never saw "loud"'):
        coy, plain, loud = logit(run.predict({"messages": drafts})["opened"].head(3))
    share = (tables["sends"].merge(messages)["tone"] == "coy").mean()
    assert coy != pytest.approx(plain)
    assert loud == pytest.approx(share * coy + (1 - share) * plain)
    with pytest.raises(InputError, match='message "c" has no value'):
        run.predict({"messages": drafts.assign(tone=["coy", "plain", None])})


JOB = """
model = "messages"
spec = {stages = ["opened", "bought"], components = "b", covariates = "x + x:b", message_residuals = false}
fit = {chains = 1, warmup = 5, draws = 20}
holdout = {fraction = 0.8}
"""


def experiment(client, folder, targeting):
    """Message b suits customers with x = 1 and a suits the others. Three in four get a."""
    rng, count = generator(seed(3)), 6000
    x = rng.integers(2, size=count)
    b = (rng.random(count) < 0.25 + targeting * x).astype(int)
    opened = rng.random(count) < np.where(x == b, 0.7, 0.3)
    sends = {
        "message": np.array(["a", "b"])[b],
        "time": "2026-01-05",
        "opened": opened,
        "bought": opened & (rng.random(count) < 0.6),
    }
    inputs = {
        "customers": pd.DataFrame({"customer": range(count), "x": x}),
        "sends": pd.DataFrame({"customer": range(count)} | sends),
        "messages": pd.DataFrame({"message": ["a", "b"], "b": [0, 1]}),
    }
    return sojourn.run(
        tomllib.loads(JOB), folder, inputs=inputs, settings={"seed": seed()}, client=client, quiet=True
    ).summary


def test_the_policys_gain_is_recovered_from_a_randomised_holdout(client, tmp_path):
    metrics = experiment(client, tmp_path, 0)["holdout"]["model"]
    for name, truth in {
        "opened_policy_rate": 0.7,
        "opened_policy_gain": 0.2,
        "bought_policy_gain_over_single": 0.12,
    }.items():
        assert_near(metrics[name], truth, score_error(metrics, name), ceiling=0.025)


def test_targeted_sends_give_no_gain_but_a_warning(client, tmp_path):
    summary = experiment(client, tmp_path, 0.1)
    assert "opened_policy_gain" not in summary["holdout"]["model"]
    assert any("do not look randomly assigned" in warning for warning in summary["warnings"])
