"""What `init` drafts follows the counts, and `check` accepts it."""

import numpy as np
import pytest
from tests.bounds import seed
from tests.demand.tables import sales

from sojourn.jobs.check import check
from sojourn.jobs.init import draft_job
from sojourn.jobs.loading import load_task
from sojourn.statistics.streams import generator


@pytest.fixture
def drafted(tmp_path):
    def drafted(rows):
        rows.to_csv(tmp_path / "sales.csv", index=False)
        (tmp_path / "job.toml").write_text(draft_job("demand", [str(tmp_path / "sales.csv")], tmp_path)[0])
        task = load_task(tmp_path / "job.toml")
        assert not check(task).warnings
        return task.job.spec

    return drafted


@pytest.fixture
def rows():
    rows = sales(generator(seed()), 4000, days=40, level=2.5)
    return rows.assign(route=np.array(["east", "west"])[rows["flight"].astype(int) % 2])


def test_smooth_poisson_counts_get_neither_fixed_effects_nor_another_family(drafted, rows):
    spec = drafted(rows)
    assert (spec.baseline, spec.absorb, spec.family) == ("s(days_to_departure) + C(route)", None, None)


def test_overdispersed_counts_get_the_negative_binomial(drafted):
    assert drafted(sales(generator(seed()), 600, level=7, noise=0.25)).family == "negative_binomial"


@pytest.mark.parametrize(
    ("where", "absorb"),
    [
        ("days_to_departure == 30", ["days_to_departure"]),
        ("days_to_departure == 30 and route == 'east'", [["days_to_departure", "route"]]),
    ],
)
def test_a_jump_on_a_single_day_gets_fixed_effects(drafted, rows, where, absorb):
    jump = generator(seed(1)).poisson(10, len(rows)) * rows.eval(where)
    spec = drafted(rows.assign(bookings=rows["bookings"] + jump))
    assert (spec.absorb, spec.mix.split(" + ")[0]) == (absorb, "s(days_to_departure)")


@pytest.mark.parametrize(
    ("changes", "baseline"),
    [
        (
            {"days_to_departure": lambda rows: rows["days_to_departure"].astype(str).replace("39", "39+")},
            "C(days_to_departure) + C(route)",
        ),
        ({"market": lambda rows: rows["route"].str.upper()}, "s(days_to_departure) + C(route)"),
        ({"lead_time": lambda rows: rows["days_to_departure"] + 1}, "s(days_to_departure) + C(route)"),
        ({"route": lambda rows: rows["route"].mask(rows.index % 20 == 0)}, "s(days_to_departure)"),
        ({"price": lambda rows: 50 + 30 * (rows["route"] == "east")}, "s(days_to_departure)"),
        ({"bid_price": lambda rows: (rows["price"] // 45) * (rows.index % 7)}, "s(days_to_departure) + C(route)"),
    ],
)
def test_check_accepts_the_draft_of_an_awkward_table(drafted, rows, changes, baseline):
    assert drafted(rows.assign(**changes)).baseline == baseline
