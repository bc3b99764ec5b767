"""Totals of a what-if, from the sums of shards."""

import numpy as np
import pandas as pd
import pytest

from sojourn.modelling import totals

EFFECT = np.append(2.0, np.linspace(1, 3, 199))  # the fitted value, and then its draws


def shard(rows, effect=EFFECT):
    before = np.full(len(effect), 10.0 * rows)
    return totals.stacked(
        [
            totals.sums_of("revenue", before, before + rows * effect),
            totals.sums_of("price", before, before + rows * effect, "a", weights=(rows, rows)),
        ]
    )


def test_shards_add_up_draw_by_draw():
    found = totals.summarise(pd.concat([shard(1), totals.stacked([]), shard(3)])).set_index("quantity")
    margin = 1 - 8 / 198
    assert found.loc["revenue", ["before", "after", "change", "percent"]].tolist() == [40, 48, 8, 20]
    assert found.loc["revenue", ["change_lower", "change_upper"]].tolist() == pytest.approx(
        [8 - 4 * margin, 8 + 4 * margin]
    )
    assert found.loc["price", ["group", "before", "after"]].tolist() == ["a", 10, 12]
    assert found.loc["price", "after_upper"] == pytest.approx(12 + margin)


def test_a_total_that_many_draws_lack_has_no_interval():
    found = totals.summarise(pd.concat([shard(1), shard(1, np.where(EFFECT > 2.5, np.nan, EFFECT))]))
    assert found["change"].tolist() == [4, 2]
    assert found["change_lower"].isna().all()


def test_no_rows_give_the_columns():
    assert list(totals.summarise(totals.stacked([]))) == totals.COLUMNS
