from unittest.mock import Mock

import numpy as np
import pytest
from tests.bounds import assert_near, seed
from tests.demand.fitting import fitted, only_block, packed, partitions, row, selected
from tests.demand.seeded import job_with, simulated

from sojourn.models.demand import simulate
from sojourn.models.demand.data.shard import count_clusters
from sojourn.models.demand.estimates.uncertainty import Bootstrap
from sojourn.models.demand.estimation import bootstrap, penalised
from sojourn.models.demand.estimation.sandwich import sandwich
from sojourn.models.demand.estimation.selection import select_models
from sojourn.models.demand.estimation.starts import warm_start
from sojourn.models.demand.fitted import Fitted
from sojourn.statistics.mapreduce import run_map_reduce
from sojourn.statistics.streams import generator

SIMPLE = "C(day_type) + s(days_to_departure, k=6)"


@pytest.fixture(scope="module")
def two_segments():
    return fitted(job_with(segments=2, starts=1), simulated(60_000))


@pytest.mark.parametrize(("segments", "rows"), [(1, 10_000), (2, 10_000), (3, 25_000)])
def test_bic_finds_the_number_of_segments(segments, rows):
    _, selection = selected(
        job_with(segments=list(range(max(1, segments - 1), segments + 2)), starts=2), simulated(rows, segments)
    )
    assert selection.chosen.segments == segments
    assert selection.chosen.converged


def test_the_instrument_recovers_price_effects_that_are_biased_without_it(two_segments):
    for segment, *truth in zip("12", simulate.PRICE_EFFECTS[2], simulate.CONTROL_EFFECTS[2], strict=True):
        price = row(two_segments, "price", segment)
        control = row(two_segments, "control", segment)
        assert_near([price.estimate, control.estimate], truth, [price.se, control.se], ceiling=0.001)
        assert row(two_segments, "price_uncorrected", segment).estimate > max(truth[0], price.estimate)
    effect = row(two_segments, "first_stage", term="log(bid_price)")
    assert_near(effect.estimate, simulate.BID_PRICE_EFFECT, effect.se, ceiling=0.015)
    rates = simulate.segment_rates_with_shocks(simulated(60_000), 2).sum(axis=0)
    assert_near(two_segments.fit["dispersion"], 1, np.sqrt((2 + 1 / rates).mean() / len(rates)))
    assert not two_segments.warnings


def test_segments_that_are_not_there_and_a_spline_that_is_too_stiff_are_warned_of():
    rows = simulated(8000, 1).assign(
        bookings=lambda rows: rows["bookings"] * (1 + 2 * (rows["days_to_departure"] < 15))
    )
    stiff = fitted(job_with(baseline="s(days_to_departure, k=5)", mix="1", segments=2, starts=1), rows)
    assert any("s(days_to_departure, k=5) bends as much as its basis allows" in one for one in stiff.warnings)
    surplus = fitted(job_with(baseline=SIMPLE, mix="1", segments=3, starts=1), simulated(8000, 1))
    assert any("too few to describe" in one or "the two may be one" in one for one in surplus.warnings)


@pytest.mark.parametrize("replicates", [10, 39, 100])
def test_intervals_from_few_replicates_keep_their_coverage(replicates):
    rng = generator(seed(1))
    estimates = rng.standard_normal(20_000)
    interval = Bootstrap([]).interval(np.vstack([estimates, rng.normal(estimates, 1, (replicates, 20_000))]))
    assert_near(((interval.lower < 0) & (interval.upper > 0)).mean(), 0.95, np.sqrt(0.95 * 0.05 / 20_000))


def test_the_elasticity_and_shares_are_those_of_the_true_demand(two_segments):
    rows = simulated(60_000)
    rates = simulate.segment_rates_with_shocks(rows, 2)
    truths = {
        ("elasticity", ""): simulate.PRICE_EFFECTS[2] @ rates @ rows["price"] / rates.sum(),
        ("share", "1"): rates[0].sum() / rates.sum(),
    }
    for key, truth in truths.items():
        found = row(two_segments, *key)
        assert_near(found.estimate, truth, found.se, ceiling=0.028)


def test_coefficients_are_on_the_scale_of_the_users_columns():
    import statsmodels.formula.api as smf
    from statsmodels.api import families

    rows = simulated(8000, 1).assign(length=lambda rows: 1 + rows.index % 2)
    terms = "C(day_type) + days_to_departure + C(day_type):hour"
    result = fitted(job_with(baseline=terms, segments=1, exposure="length"), rows)
    first = smf.ols(f"np.log(price) ~ np.log(bid_price) + {terms}", rows).fit()
    rows["residual"] = rows["price"] - np.exp(first.fittedvalues + first.ssr / len(rows) / 2)
    second = smf.glm(
        f"bookings ~ price + residual + {terms}", rows, family=families.Poisson(), exposure=rows["length"]
    ).fit()
    ours = result.estimates.set_index(["parameter", "term"])["estimate"]
    for term, value in first.params.items():
        assert ours["first_stage", term.removeprefix("np.")] == pytest.approx(value, abs=1e-5)
    for term, value in second.params.items():
        parameter = {"price": "price", "residual": "control"}.get(term, "baseline")
        assert ours[parameter, term] == pytest.approx(value, rel=1e-3)
    assert result.fit["log_likelihood"] == pytest.approx(second.llf, abs=1e-3)
    clustered = first.get_robustcov_results("cluster", groups=rows["flight"].factorize()[0])
    assert result.fit["first_stage"]["f"] == pytest.approx(clustered.f_test("np.log(bid_price) = 0").fvalue, rel=0.01)


def test_a_replicate_is_the_fit_of_both_stages_to_the_resampled_flights():
    job = job_with(baseline="C(day_type) + days_to_departure", mix="days_to_departure", segments=2, starts=1)
    rows = simulated(20_000)
    blocks, selection = selected(job, rows, count=1)
    drawn = bootstrap.resample(0, "", count_clusters(job, blocks)[""], 0)
    errors = run_map_reduce(sandwich(selection, selection.chosen), blocks.total)
    replicate = run_map_reduce(bootstrap.replicate(selection, errors["curvature"], drawn), blocks.total)
    times = only_block(blocks).weights(drawn)[rows["flight"].factorize()[0]]
    _, again = selected(job, rows.loc[rows.index.repeat(times)])
    se = np.sqrt(np.diag(errors["covariance"]))[len(selection.chosen.point) - 4 : len(selection.chosen.point)]
    refitted = again.chosen.point[-4:] * selection.encoding.mean_price / again.encoding.mean_price
    assert (np.abs(replicate["point"][-4:] - refitted) < 0.1 * se).all()
    assert (np.abs(replicate["point"] - selection.chosen.point)[-4:] > 0.3 * se).any()
    assert replicate["first"][-1] == pytest.approx(again.chosen.first_stage[-1], rel=1e-6)


def test_the_sandwich_allows_for_the_first_stage_as_the_bootstrap_does():
    """Demand is so high that the first stage's error is most of the whole."""
    rows = simulated(30_000, 1).iloc[::5]
    rate = 300 * np.exp(-0.008 * rows["price"] + 0.005 * (rows["price"] - simulate.expected_price(rows)))
    rows = rows.assign(bookings=generator(seed()).poisson(rate))
    spec = {"baseline": f"{SIMPLE} + s(hour)", "segments": 1}
    clustered, resampled = (fitted(job_with({"bootstrap.replicates": n}, **spec), rows) for n in (0, 200))
    assert resampled.fit["intervals"] == "bootstrap"
    for key in [("price", "1"), ("elasticity", ""), ("baseline", "", "C(day_type)[T.weekend]")]:
        assert_near(np.log(row(clustered, *key).se / row(resampled, *key).se), 0, (2 * 200) ** -0.5)


@pytest.mark.parametrize(("failing", "intervals", "draws"), [(3, "bootstrap", 7), (8, "clustered", 400)])
def test_failed_replicates_are_counted_and_left_out(monkeypatch, failing, intervals, draws):
    maximise = penalised.Problem.maximise

    def cut_short(problem, *arguments, **options):
        fails = problem.resample and problem.resample.key[-1] < failing
        return maximise(problem, *arguments, **options | ({"max_evaluations": 1} if fails else {}))

    monkeypatch.setattr(penalised.Problem, "maximise", cut_short)
    result = fitted(job_with({"bootstrap.replicates": 10}, baseline=SIMPLE, segments=1), simulated(8000, 1))
    assert (result.fit["failed_replicates"], result.fit["intervals"]) == (failing, intervals)
    assert any(f"{failing} of 10 bootstrap replicates" in warning for warning in result.warnings)
    assert result.posterior["posterior"].sizes["draw"] == draws


def test_an_earlier_fit_starts_the_next_even_with_new_levels_and_prices(two_segments, monkeypatch):
    rows = simulated(70_000).assign(booking_day=lambda rows: rows["booking_day"].mask(rows.index % 97 == 0, "holiday"))
    job = job_with(segments=2, starts=2)
    earlier = Fitted.load(two_segments.files).groups
    blocks, encodings = packed(job, partitions(rows))
    log_likelihood = Mock(wraps=penalised.log_likelihood)
    monkeypatch.setattr(penalised, "log_likelihood", log_likelihood)

    (cold,) = select_models(job, blocks, encodings, {})
    cold_passes = log_likelihood.call_count
    log_likelihood.reset_mock()
    (warm,) = select_models(job, blocks, encodings, earlier)
    assert warm.chosen.converged
    np.testing.assert_allclose(warm.chosen.point[-4:], cold.chosen.point[-4:], atol=0.02, equal_nan=False)
    assert log_likelihood.call_count < cold_passes - 10
    other = packed(job_with(baseline=SIMPLE), partitions(rows.head(5000)))[1][""]
    assert warm_start(earlier[""], other, 2) is None


def test_each_group_gets_the_fit_that_it_would_get_alone():
    rows = simulated(12_000)
    spec = {"baseline": SIMPLE, "segments": [1, 2], "starts": 1}
    rows = rows.assign(route=np.where(rows["hour"] < 14, "early", "late"))
    together = fitted(job_with(by="route", **spec), rows)
    alone = fitted(job_with(**spec), rows[rows["route"] == "late"])
    assert set(together.fit["groups"]) == {"early", "late"}
    assert together.fit["groups"]["late"]["bic"] == pytest.approx(alone.fit["bic"], abs=0.01)
    assert row(together, "price", "late/2")[4:6] == pytest.approx(row(alone, "price", "2")[4:6], rel=1e-2)
