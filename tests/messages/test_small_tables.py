"""Tables unlike the paper's: one outcome, capped counts, placeholders and gaps."""

import tomllib

import numpy as np
import pytest
from scipy.special import logit
from tests.bounds import assert_near, seed
from tests.messages.campaigns import customers_of, tables_of

import sojourn
from sojourn.jobs.check import check
from sojourn.jobs.init import draft_job
from sojourn.jobs.loading import load_task
from sojourn.schemas.errors import InputError
from sojourn.statistics.streams import generator

COUNT = 2000


@pytest.fixture
def tables():
    """An A/B test with one outcome."""
    rng = generator(seed(6))
    customers = customers_of(rng, COUNT)
    found = tables_of(rng, customers, 1, lambda *_: rng.integers(2, size=COUNT))
    return found | {"customers": customers[["customer", "age"]].copy()}


def written(tables, folder, **spec):
    for name, rows in tables.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    inputs = {name: {"path": str(folder / f"{name}.csv")} for name in tables}
    spec = {"stages": ["bought"], "components": "voucher", "message_residuals": False} | spec
    return {"model": "messages", "seed": seed(), "input": inputs, "spec": spec, "fit": {"chains": 2, "draws": 100}}


def drafted(tables, folder):
    written(tables, folder)
    text, left = draft_job("messages", sorted(map(str, folder.iterdir())), None)
    assert left == []
    check(load_task(tomllib.loads(text)))
    return text, tomllib.loads(text)["spec"]


def test_one_stage_gives_the_log_odds_ratio_and_the_difference_of_two_rates(tables, tmp_path):
    run = sojourn.run(written(tables, tmp_path), tmp_path / "run", workers=0, quiet=True)
    rates, sends = tables["sends"].groupby("message")["bought"].agg(["mean", "size"]).to_numpy().T
    effect = run.estimates.set_index("term").loc["voucher"]
    se = np.sqrt((1 / (sends * rates * (1 - rates))).sum())
    assert_near(effect["estimate"], np.diff(logit(rates)), se / np.sqrt(effect["ess"]), ceiling=0.02, bias=0.005)
    assert_near(effect["se"] / se, 1, 1 / np.sqrt(200))
    assert run.findings[0].startswith("The odds of “bought” rise with voucher")

    total = run.compute("what_if_totals", voucher=1).set_index("group").loc["plain"]
    se = COUNT * np.sqrt((rates * (1 - rates) / sends).sum())
    assert_near(total["change"], COUNT * np.diff(rates), se / np.sqrt(effect["ess"]), bias=2)
    assert_near(total["change_se"] / se, 1, 1 / np.sqrt(200))
    assert total["note"] == ""
    assert "extrapolate" in run.compute("what_if_totals", voucher=3)["note"][0]


def test_a_capped_count_is_drafted_as_a_category(tables, tmp_path):
    tables["customers"]["children"] = np.resize(["0"] * 8 + ["1"] * 5 + ["2"] * 3 + ["3+"], COUNT)
    tables["sends"] = tables["sends"].rename(columns={"bought": "responded"})
    _, spec = drafted(tables, tmp_path)
    assert (spec["stages"], spec["covariates"], list(spec["history"])) == (["responded"], "C(children)", ["age"])


def test_a_draft_leaves_out_what_the_check_would_refuse(tables, tmp_path):
    customers = tables["customers"]
    customers["born"] = 2026 - customers["age"]
    customers["height"] = np.where(customers.index % 20, (150 + customers.index % 47).astype(str), "tall")
    customers["limit"] = np.where(customers.index == 7, 1e308, customers.index % 31)
    customers["visits"] = customers.index % 7 + (customers.index == 9) * 10**6
    tables["messages"] = tables["messages"].assign(tone=["dry", "warm"])
    text, spec = drafted(tables, tmp_path)
    assert (spec["components"], spec["history"]) == ("voucher", {"age": "lognormal", "visits": "normal"})
    assert text.count("# Left out") == 4


def test_a_huge_covariate_is_refused_with_its_line(tables, tmp_path):
    tables["customers"].loc[4, "age"] = 1.797e308
    with pytest.raises(InputError, match=r'customers.csv, line 6: spec.covariates: "age" is 1.797e\+308'):
        sojourn.run(written(tables, tmp_path, covariates="age"), tmp_path / "run", workers=0, quiet=True)


def test_gaps_are_named_with_their_share(tables, tmp_path):
    sends = tables["sends"]
    tables["customers"].loc[: COUNT // 4 - 1, "age"] = np.nan
    tables["sends"] = sends.assign(bought=sends["bought"].astype(float).mask(sends.index % 10 == 0))
    warnings = " ".join(check(load_task(written(tables, tmp_path, history={"age": "normal"}))).warnings)
    assert '"age" is missing for 25% of customers' in warnings
    assert '"bought" is empty for 10% of the sends' in warnings

    tables["sends"] = sends.assign(bought=np.where(sends["bought"], "yes", ""))
    assert check(load_task(written(tables, tmp_path))).warnings == []
