from dataclasses import replace

import numpy as np
import pytest
from tests.search.in_process import asker, fit_frames, model_of, rows_and_encoding

from sojourn.engine.in_process import shards_of
from sojourn.models.search.data.shard import Shard
from sojourn.models.search.encoding.means import column_means
from sojourn.models.search.fitted import FittedModel
from sojourn.models.search.predict.demands import market_demands
from sojourn.schemas.errors import InputError

SPEC = {"utility": "x + price + colour", "cost": "position + C(page)", "weight": 0.6}


@pytest.fixture(scope="module")
def options(make_options):
    options = make_options(200)
    rng = np.random.default_rng(0)
    return options.assign(
        colour=rng.choice(["blue", "green", "red"], len(options), p=[0.2, 0.3, 0.5]),
        page=rng.choice(["first", "second"], len(options)),
    )


@pytest.fixture(scope="module")
def model(options):
    return model_of(fit_frames({"options": options}, SPEC))


@pytest.fixture
def new(options):
    return options.head(12)


@pytest.mark.parametrize(
    ("change", "columns"),
    [
        ({"x": 2}, {"x": 2.0}),
        ({"price": "price * 1.1"}, {"price": lambda rows: rows["price"] * 1.1}),
        ({"colour": "red"}, {"colour": "red"}),
        ({"page": "second", "position": "x"}, {"page": "second", "position": lambda rows: rows["x"]}),
    ],
)
def test_a_change_gives_what_predict_does_for_changed_rows(model, new, change, columns):
    answer = asker(model, {"options": new})("what_if", change=change, equilibrium=False)
    predicted = asker(model, {"options": new.assign(**columns)})("predict")
    np.testing.assert_allclose(
        answer[["new_searched", "new_share"]], predicted[["searched", "bought"]], equal_nan=False
    )
    assert not np.allclose(answer["new_share"], answer["share"])


@pytest.mark.parametrize(
    ("change", "message"), [({"colour": 1}, "Give a level"), ({"product": "a"}, "no column that what_if can change")]
)
def test_a_change_that_makes_no_sense_is_refused(model, new, change, message):
    with pytest.raises(InputError, match=message):
        asker(model, {"options": new})("what_if", change=change)


def test_a_new_level_or_a_missing_value_counts_as_the_fitted_mean(model, options, new):
    effects = dict(zip(model.encoding.labels, model.point, strict=True))
    shares = options["colour"].value_counts(normalize=True)
    mean_effect = sum(shares[level] * effects["utility", f"colour[T.{level}]"] for level in ("green", "red"))
    # The base level, with x raised by as much utility as the mean colour gives.
    alike = new.assign(colour="blue", x=new["x"] + mean_effect / effects["utility", "x"])
    for rows, same in [
        (new.assign(colour="pink"), alike),
        (new.assign(colour=None), alike),
        (new.assign(position=np.nan), new.assign(position=options["position"].mean())),
        (new.assign(price=np.nan), new.assign(price=options["price"].mean())),
    ]:
        found, expected = (asker(model, {"options": one})("predict")[["searched", "bought"]] for one in (rows, same))
        np.testing.assert_allclose(found, expected, equal_nan=False)


def test_an_answer_about_prices_needs_every_price(model, new):
    assert asker(model, {"options": new.assign(colour="pink", x=np.nan)})("markups").notna().all(axis=None)
    with pytest.raises(InputError, match='line 2: "price" has no value'):
        asker(model, {"options": new.assign(price=np.nan)})("markups")


def test_with_markets_the_means_are_over_products_and_weighted_consumers(two_markets):
    del two_markets["options"]
    markets, consumers = two_markets["markets"], two_markets["consumers"]
    markets["colour"] = list("rrbrbbrrr")
    consumers["weight"] = consumers["consumer"] / 40
    spec = {"utility": "colour + x:income", "cost": "distance", "demographics": ["income", "distance"]}
    rows, encoding = rows_and_encoding(two_markets, spec | {"instruments": "z0 + z1", "endogenous": []})
    means = column_means(encoding, shards_of([rows]), shards_of([Shard.of(encoding, None, rows)]))
    pairs = consumers.merge(markets)
    weights = pairs["weight"] / pairs.groupby(["market", "product"])["weight"].transform("sum")
    assert means["spec.utility"] == pytest.approx(
        {"Intercept": 1, "colour[T.r]": 6 / 9, "x:income": weights @ (pairs["x"] * pairs["income"]) / 9}
    )
    assert means["spec.cost"] == pytest.approx({"distance": weights @ pairs["distance"] / 9})

    model = FittedModel(replace(encoding, means=means), [0.1, 0.5], [-1.0, 3.0])
    unseen = replace(
        rows, tables=rows.tables | {"markets": rows.tables["markets"].drop(columns="share").assign(colour="g")}
    )
    np.testing.assert_allclose(next(market_demands(model, unseen)).mean_utility, np.full(5, -1 + 3 * 6 / 9))


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"colour": "pink"}, "has not seen. Remove the row, or refit"), ({"x": np.nan}, "no value")],
)
def test_a_run_that_stored_no_means_refuses_what_it_cannot_fill_in(model, new, columns, message):
    released = replace(model, encoding=replace(model.encoding, means=None))
    with pytest.raises(InputError, match=message):
        asker(released, {"options": new.assign(**columns)})("predict")
