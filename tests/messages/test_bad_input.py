import numpy as np
import pytest

from sojourn.schemas.errors import InputError


def warned(run, *parts):
    return any(all(part in warning for part in parts) for warning in run.summary["warnings"])


def is_finite(run):
    return np.isfinite(run.estimates[["estimate", "se", "lower", "upper"]]).all(axis=None)


def test_odd_sends_are_counted_and_named(fit, tables):
    sends = tables["sends"]
    sends.loc[3, "customer"], sends.loc[[5, 9], "message"] = "unlisted", "lost"
    sends.loc[20, ["opened", "purchased"]] = 0, 1
    tables["customers"].loc[:9, ["spend", "member"]] = np.nan
    tables["customers"]["orders"] = (np.arange(1, 251) / 1000) ** -1.5 // 1 - 8
    history = {"spend": "lognormal", "orders": "com_poisson"}
    run = fit({"spec.history": history, "spec.history_covariates": "member", "spec.segments": 1})
    data = run.summary["data"]
    assert data["set_aside"] == {"duplicate": 0, "unknown_customer": 1, "unknown_message": 2}
    assert (data["sends"], data["skipped_a_stage"]) == (len(sends) - 3, 1)
    assert data["reached"]["opened"] == sends.drop([3, 5, 9])["opened"].sum() + 1
    assert warned(run, 'sends.csv, line 5: "unlisted" is a customer that input.customers lacks')
    assert warned(run, 'sends.csv, line 7: "lost" is a message that input.messages lacks')
    assert warned(run, "sends.csv, line 22", "count as having passed every earlier stage")
    assert warned(run, 'sends lack "member", and count as average')
    assert warned(run, 'spec.history_covariates: up to 10 customers lack "member"')
    assert warned(run, '"orders" has a longer tail')
    assert is_finite(run)


def test_separation_and_a_segment_with_no_purchases_stay_finite(fit, tables):
    sends, customers = tables["sends"], tables["customers"]
    customers.loc[:39, "days_since_purchase"] += 2000
    sends.loc[sends["customer"].isin(customers["customer"][:40]), "purchased"] = 0
    sends["leak"] = sends["opened"] * 1000 + sends.index % 7
    run = fit({"spec.covariates": "leak", "spec.starts": 3})
    assert warned(run, 'At the stage "opened" there is perfect separation by "leak"')
    assert warned(run, 'No send reached "purchased" in segment "2"')
    assert is_finite(run)
    assert run.predict()[["opened", "purchased"]].notna().all(axis=None)


def test_more_segments_than_distinct_histories_and_missing_times(fit, tables):
    tables["customers"]["orders"] = tables["customers"].index % 2 * 30
    tables["sends"] = tables["sends"].drop(columns=["opened_time", "purchased_time"])
    run = fit({"spec.history": {"orders": "poisson"}, "spec.segments": 4})
    assert run.summary["fit"]["segments"] == 2
    assert warned(run, "only 2 distinct segments")
    assert warned(run, 'input.sends has no "opened_time"')
    assert is_finite(run)


def spoil(table, column, rows, value):
    def change(tables):
        tables[table][column] = tables[table][column].astype(object)
        tables[table].loc[rows, column] = value(tables[table]) if callable(value) else value

    return change


ALL = slice(None)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (
            spoil("customers", "spend", 6, 0),
            {},
            r'customers.csv, line 8: "spend" is 0, and a lognormal .* Leave the cell empty',
        ),
        (
            spoil("customers", "orders", 2, 1.5),
            {"spec.history": {"orders": "poisson"}},
            r'line 4: "orders" is 1.5, .* a count',
        ),
        (spoil("customers", "spend", ALL, 5), {}, r'spec.history: "spend" never varies'),
        (
            spoil("messages", "mystery", ALL, lambda m: m["clearance"]),
            {},
            r'spec.components: "mystery" is collinear with "clearance"',
        ),
        (spoil("messages", "mystery", 1, None), {}, r'messages.csv, line 3: message "coupon-02" has no value'),
        (
            spoil("sends", "customer", slice(500), "x"),
            {},
            r'line 2: "x" is a customer that input.customers lacks.*max_unreadable',
        ),
        (
            spoil("sends", "purchased", ALL, 0),
            {},
            r'"purchased" is true for none of the [\d,]+ fitted sends that passed "opened"',
        ),
        (None, {"spec.stages": ["purchased", "opened"]}, "check the order of spec.stages"),
        (None, {"spec.covariates": "incme"}, r'spec.covariates uses "incme", .* Did you mean "income"\?'),
        (
            None,
            {"spec.covariates": "log(member)"},
            r"customers.csv, line \d+: spec.covariates: log\(member\) is not a finite",
        ),
        (None, {"spec.covariates": "log(member + product)"}, r"sends.csv, line \d+: .* is not a finite"),
        (None, {"spec.covariates": "mystery"}, r'"mystery" is collinear with "mystery"'),
        (None, {"spec.covariates": "opened"}, 'spec.covariates cannot use "opened"'),
        (None, {"holdout.fraction": 1 - 1e-12}, "none is left to fit"),
        (None, {"spec.history": {}}, "segments need columns to segment on"),
    ],
)
def test_faults_are_refused_with_their_place(fit, tables, change, settings, message):
    if change:
        change(tables)
    with pytest.raises(InputError, match=message):
        fit(settings)
