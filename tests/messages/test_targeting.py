"""The test for targeting, and what the warnings, findings and answers make of it."""

import numpy as np
import pandas as pd
import pytest
from tests.bounds import seed
from tests.messages.campaigns import (
    NO_SEND,
    RANDOMISED,
    START,
    TARGETED,
    customers_of,
    judge,
    tables_of,
    to_big_spenders,
)

import sojourn
from sojourn.jobs.check import check
from sojourn.jobs.loading import load_task
from sojourn.models.messages.evaluate.targeting.wording import targeting_warnings
from sojourn.statistics.streams import generator


@pytest.fixture
def rng():
    return generator(seed(5))


@pytest.fixture
def customers(rng):
    return customers_of(rng, 1200)


@pytest.mark.parametrize("design", RANDOMISED)
def test_a_randomised_campaign_raises_no_alarm(design, rng, customers):
    found = judge(design(rng, customers), covariates="age + vip + C(region)")
    assert targeting_warnings(found) == []
    assert found.within_periods == []
    assert found.components["voucher"].basis == ("untimed" if design.__name__ == "one_message_a_day" else "random")


@pytest.mark.parametrize("design", TARGETED)
def test_targeting_is_seen_and_its_column_named(design, rng, customers):
    found = judge(design(rng, customers, 0.6), covariates="age + C(region)", engagement=False, earlier_purchase=False)
    verdict = found.messages if design.__name__ == "to_each_half_in_turn" else found.components["voucher"]
    assert verdict.basis == "targeted"
    columns = [difference.trait for difference in verdict.differences if difference.is_column]
    assert columns == ([] if design.__name__ == "to_earlier_buyers" else ["spend"])
    assert bool(found.within_periods) == (design.__name__ != "to_big_spenders_on_other_days")


@pytest.mark.parametrize(("strength", "basis"), [(0.5, "adjusted"), (1, "separated")])
def test_a_covariate_adjusts_only_where_recipients_overlap(strength, basis, rng, customers):
    """The history column differs too, but only because it follows the covariate."""
    customers["orders"] = np.log(customers["spend"]) + rng.normal(size=len(customers))
    found = judge(to_big_spenders(rng, customers, strength), covariates="log(spend)", history={"orders": "normal"})
    assert [one.trait for one in found.components["voucher"].differences][:2] == ["spend", "orders"]
    assert found.components["voucher"].basis == basis


def test_a_level_and_a_gap_are_named_whatever_the_shards_and_outliers(rng, customers):
    is_favoured = (customers["region"] == "east").to_numpy()
    customers.loc[is_favoured, "age"] = np.nan
    customers.loc[0, "spend"] = 1e20
    tables = tables_of(rng, customers, 1, lambda *_: is_favoured)
    spec = {"history": {"spend": "normal", "age": "normal"}, "history_covariates": "C(region)"}
    (warning,) = targeting_warnings(judge(tables, **spec))
    assert '"region" is "east" in 100% of sends with it and 0% of sends without' in warning
    assert '"age" is missing in 100% of sends with it' in warning
    assert targeting_warnings(judge(tables, shards=3, **spec)) == [warning]


def test_only_the_targeted_component_is_withheld(rng, customers):
    is_big = (customers["spend"] > customers["spend"].median()).to_numpy()
    tables = tables_of(rng, customers, 2, lambda *_: 2 * is_big + rng.integers(2, size=1200), vouchers=(0, 0, 1, 1))
    tables["messages"]["emoji"] = [0.0, 1.0, 0.0, 1.0]
    found = judge(tables, components="voucher + emoji")
    assert {term: one.basis for term, one in found.components.items()} == {"voucher": "targeted", "emoji": "random"}


def test_separate_audiences_on_separate_days_are_no_experiment_unless_the_job_says_so(rng, customers):
    tables = tables_of(rng, customers, 2, lambda day, _: np.where(np.arange(1200) % 2 == day, day, NO_SEND))
    assert judge(tables, history={}).confounded == ["voucher"]
    assert judge(tables).components["voucher"].basis == "unpaired"
    assert targeting_warnings(judge(tables, history={}, randomised=True)) == []


def test_a_fixed_series_is_no_experiment_though_its_messages_share_days(rng, customers):
    joined = rng.integers(8, size=1200)
    tables = tables_of(rng, customers, 9, lambda day, _: np.where(np.isin(day - joined, [0, 1]), day - joined, NO_SEND))
    tables["sends"] = tables["sends"][tables["sends"]["time"] > START]  # the log begins when the series is under way
    assert judge(tables).components["voucher"].basis == "untimed"


def test_a_useless_voucher_for_big_spenders_on_days_of_its_own_is_withheld(rng, tmp_path):
    """On the last day, the small spenders get one of two plain messages at random."""
    is_big = np.arange(1000) % 2 == 1
    customers = customers_of(rng, 1000).assign(spend=np.where(is_big, 400, 20), keenness=2.0 * is_big - 1)

    def choose(day, _):
        message = day if day < 4 else 4 + rng.integers(2, size=1000)
        return np.where(is_big == (day < 2), message, NO_SEND)

    tables = tables_of(rng, customers, 5, choose, effect=0, vouchers=(1, 1, 0, 0, 0, 0))
    for name, rows in tables.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    job = {
        "model": "messages",
        "input": {name: {"path": str(tmp_path / f"{name}.csv")} for name in tables},
        "spec": {"stages": ["bought"], "components": "voucher", "history": {"spend": "lognormal"}, "segments": 1},
        "fit": {"chains": 1, "warmup": 2, "draws": 20},
        "holdout": {"fraction": 0.3},
    }
    job["spec"] |= dict.fromkeys(["carry_over", "engagement", "earlier_purchase"], False)
    (warning,) = check(load_task(job)).warnings
    assert '"spend" has median 400 with it and 20 without' in warning

    run = sojourn.run(job, tmp_path / "run", workers=0, quiet=True)
    findings = " ".join(run.findings)
    assert warning in run.summary["warnings"]
    assert "The effect of voucher cannot be told" in findings
    assert "with voucher" not in findings
    assert "assigned at random" not in findings

    customers = run.table("customers")
    held_out = tables["sends"].merge(customers[customers["held_out"]])
    tested = held_out[held_out["message"] >= "m4"]
    assert f"Of every 1,000 held-out sends, {1000 * held_out['bought'].mean():.1f} reached" in findings
    assert f"Among the {len(tested) / len(held_out):.1%} of them" in findings
    assert f"the rate is {1000 * tested['bought'].mean():.1f}." in findings

    totals = run.compute("what_if_totals", voucher=1)
    assert totals["before"].notna().all()
    assert totals[["after", "change", "change_lower"]].isna().all(axis=None)
    notes = pd.concat([totals["note"], run.what_if(voucher=1)["note"]])
    assert notes.str.contains('not the effect of "voucher"').all()
    assert "ranking" in run.compute("best")["note"][0]
    assert "`at` has no bearing" in run.predict(at="2026-05-01")["note"][0]
