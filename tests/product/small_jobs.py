"""A small job for each way of using each model, whose own columns can be given any names.

Every key that names a column is used by some job. No two rows tie, so their order does not depend on the names.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

START = pd.Timestamp("2026-01-05")
BRIEF = {"chains": 1, "warmup": 4, "draws": 8, "max_shards": 1}


@dataclass(frozen=True)
class SmallJob:
    """`keys` and `questions` take a function from a column's plain name to the one that it has been given."""

    tables: dict[str, pd.DataFrame]
    own: list[str]  # the user's columns
    optional: list[str]  # the model's columns that a table may lack
    keys: Callable
    questions: Callable
    fixed: list[str] = field(default_factory=list)  # other names that the manual gives a meaning in the input

    @property
    def columns(self):
        return list(dict.fromkeys(name for table in self.tables.values() for name in table))

    @property
    def meaningful(self):
        """The names that the model's input has for itself."""
        return [name for name in self.columns if name not in self.own] + self.fixed


def formula(template, name):
    """Each {column} of the template, under its given name and in backticks."""

    class Quoted(dict):
        def __missing__(self, plain):
            return "`" + name(plain).replace("`", "``") + "`"

    return template.format_map(Quoted())


def _shown(rng):
    """Two pages of four products in each of 72 journeys, with what was clicked and bought."""
    rows = []
    for journey in range(72):
        began = START + pd.Timedelta(hours=9 * journey)
        about = {"customer": f"c{journey % 30}", "trip": f"t{journey % 4}", "party": rng.choice(["one", "two"])}
        about |= {"nights": rng.integers(1, 9), "flexible": rng.integers(2)}
        for page, kind in enumerate(["list", "detail"] if journey % 5 else ["detail", "list"]):
            for rank, product in enumerate(rng.choice(12, 4, replace=False), 1):
                clicked = rng.random() < 0.6 / rank
                rows.append(
                    about
                    | {"time": began + pd.Timedelta(minutes=page), "page": f"{journey}-{page}", "rank": rank}
                    | {"page_type": kind, "product": f"p{product}", "maker": f"m{product % 3}"}
                    | {"fare": round(rng.uniform(5, 50), 2), "stars": rng.integers(1, 6), "leg": f"l{product % 5}"}
                    | {"clicked": int(clicked), "purchased": int(clicked and page and rank == 1)}
                )
    return pd.DataFrame(rows)


def _journey_events():
    shown = _shown(np.random.default_rng(1))
    seconds = pd.to_timedelta(shown["rank"], "s")
    clicks = shown[shown["clicked"] == 1].assign(event="click", time=shown["time"] + seconds, fare=np.nan)
    orders = shown[shown["purchased"] == 1].assign(event="purchase", time=shown["time"] + 30 * seconds)
    filters = shown.iloc[::24].assign(event="filter", time=shown["time"] + 20 * seconds, product=None)
    events = pd.concat([shown.assign(event="impression"), clicks, orders, filters], ignore_index=True)
    products = pd.DataFrame({"product": [f"p{k}" for k in range(12)], "size": np.arange(12) % 7})

    def keys(name):
        spec = {
            "attributes": formula("log({fare}) + {stars} + C({maker}) + {size}", name),
            "contexts": 2,
            "query": {name("party"): "categorical", name("nights"): "positive", name("flexible"): "binary"},
            "filters": [name("maker")],
            "hidden": {"list": [name("stars")]},
            "stages": {"list": name("leg")},
        }
        journeys = {"gap": "1h", "key": [name("trip")]}
        return {"model": "journey", "spec": spec, "journeys": journeys, "fit": BRIEF, "holdout": {"fraction": 0.2}}

    return SmallJob(
        {"events": events.drop(columns=["clicked", "purchased"]), "products": products},
        ["stars", "size", "trip", "fare", "maker", "party", "nights", "flexible", "leg"],
        ["rank", "page"],  # spec.hidden needs the page types
        keys,
        _journey_questions,
        ["clicked", "purchased", "url", "user_agent"],
    )


def _journey_questions(name):
    return {"predict": {}, "products": {}, "preferences": {}, "what_if": {"scale": {name("fare"): 0.9}}}


def _journey_results():
    def keys(name):
        spec = {"attributes": formula("{fare} + {stars}:{maker}", name), "contexts": 1, "customer_effects": False}
        spec |= {"query": {name("nights"): "real"}, "filters": [name("maker")], "infer_filters": True}
        keys = {"model": "journey", "input": {"events": {"format": "results"}}, "journeys": {"gap": "1h"}}
        return keys | {"spec": spec, "fit": BRIEF, "holdout": {"fraction": 0.2}}

    return SmallJob(
        {"events": _shown(np.random.default_rng(2)).drop(columns=["trip", "party", "flexible", "leg"])},
        ["fare", "stars", "maker", "nights"],
        ["rank", "page", "page_type", "purchased"],
        keys,
        _journey_questions,
        ["event", "url", "user_agent"],
    )


def _paths():
    rng, views = np.random.default_rng(3), 360
    visit = np.sort(rng.integers(90, size=views))
    events = pd.DataFrame(
        {
            "customer": [f"c{one % 45}" for one in visit],
            "time": START + pd.to_timedelta(5 * 3600 * visit + 20 * np.arange(views), "s"),
            "event": "view",
            "section": rng.choice(["home", "item", "order"], views, p=[0.5, 0.35, 0.15]),
            "discount": rng.random(views).round(2),
            "load": rng.uniform(1, 9, views).round(1),
            "device": np.array(["phone", "desk"])[visit % 2],
            "shop": np.array(["north", "south"])[visit % 2],
        }
    )
    customers = pd.DataFrame({"customer": [f"c{k}" for k in range(45)], "age": rng.integers(18, 80, 45)})

    def keys(name):
        spec = {"covariates": formula("{discount} + log({load})", name), "states": 2}
        spec["demographics"] = formula("{age} + C({device})", name)
        keys = {"model": "paths", "pages": {"column": name("section"), "conversion": "order"}, "spec": spec}
        return keys | {"journeys": {"key": [name("shop")]}, "fit": BRIEF, "holdout": {"fraction": 0.25}}

    built_in = ["depth", "seconds_since_view", "weekend", "earlier_sessions", "bought_last_session"]
    return SmallJob(
        {"events": events, "customers": customers},
        ["discount", "age", "load", "device", "section", "shop"],
        ["event"],
        keys,
        lambda name: {
            "predict": {"every_view": True},
            "pages_ahead": {},
            "what_if": {"change": {name("discount"): 0.5}},
        },
        [*built_in, "other_site_views", "competitor_views", "url", "user_agent"],
    )


def _searched(rng, options, utility, cost):
    """Four options in each search."""
    searched = rng.random(len(options)) < 1 / (1 + np.exp(cost - 0.3 * utility))
    worth = np.where(searched, utility + rng.gumbel(size=len(options)), -np.inf).reshape(-1, 4)
    bought = (worth == worth.max(axis=1, keepdims=True)) & (worth > rng.gumbel(size=(len(worth), 1)))
    return options.assign(searched=searched.astype(int), bought=bought.ravel().astype(int))


def _search_options():
    rng, row = np.random.default_rng(4), np.arange(480)
    options = pd.DataFrame(
        {
            "search": [f"s{k:03}" for k in row // 4],
            "product": [f"p{k}" for k in row % 4],
            "firm": [f"f{min(k, 2)}" for k in row % 4],
            "owner": [f"o{min(k, 2) // 2}" for k in row % 4],
            "customer": [f"c{k:02}" for k in row // 8],
            "price": rng.uniform(1, 3, len(row)).round(2),
            "stars": rng.integers(1, 6, len(row)),
            "colour": rng.choice(["red", "blue"], len(row)),
            "slot": rng.uniform(0.5, 3, len(row)).round(2),
            "region": [f"r{k:02}" for k in row // 16],
        }
    )
    options = _searched(rng, options, (0.5 * options["stars"] - options["price"] + 1).to_numpy(), options["slot"] - 1)

    def keys(name):
        spec = {"utility": formula("price + {stars} + C({colour})", name), "cost": formula("{slot}", name)}
        spec |= {"weight": 0.5, "cluster": name("region")}
        return {
            "model": "search",
            "spec": spec,
            "fit": {"max_shards": 1, "compare": False},
            "holdout": {"fraction": 0.1},
        }

    def questions(name):
        change = {name("stars"): formula("{stars} + 1", name)}
        what_if = {"change": change, "equilibrium": False}
        return {"predict": {}, "elasticities": {"column": name("stars")}, "what_if": what_if}

    own = ["stars", "slot", "colour", "region"]
    return SmallJob({"options": options}, own, ["firm", "owner", "customer"], keys, questions)


def _search_markets(with_options):
    rng, row = np.random.default_rng(5), np.arange(40)
    shifter, size = rng.uniform(0, 1, 40).round(3), rng.uniform(1, 3, 40).round(2)
    price = (1 + shifter + 0.2 * rng.random(40)).round(3)
    worth = np.exp(0.5 * size - price - 1 + 0.1 * rng.normal(size=40))
    markets = pd.DataFrame(
        {
            "market": [f"m{k}" for k in row // 4],
            "product": [f"p{k}" for k in row % 4],
            "firm": [f"p{k}" for k in row % 4],
            "owner": [f"o{k // 2}" for k in row % 4],
            "share": worth / (1 + worth.reshape(-1, 4).sum(axis=1).repeat(4)) / 2,
            "price": price,
            "size": size,
            "doors": rng.choice(["three", "five"], 40),
            "steel": shifter,
            "wage": rng.uniform(1, 2, 40).round(2),
            "era": [f"e{k}" for k in row // 20],
            "region": [f"r{k}" for k in row // 4],
        }
    )
    consumers = pd.DataFrame({"market": markets["market"], "consumer": row % 4, "weight": [0.1, 0.2, 0.3, 0.4] * 10})
    tables = {"markets": markets, "consumers": consumers.assign(miles=rng.uniform(0, 2, 40).round(2))}
    if with_options:
        product = (4 * (np.arange(100) // 10)[:, None] + np.arange(4)).ravel()
        options = markets.loc[product, ["market", "product"]].reset_index(drop=True)
        options["search"] = options["customer"] = [f"s{k:03}" for k in np.arange(400) // 4]
        options["miles"] = rng.uniform(0, 2, 100).round(2).repeat(4)
        tables["options"] = _searched(rng, options, np.log(worth[product]) + 1, options["miles"] - 1)

    def keys(name):
        spec = {"utility": formula("price + {size} + C({doors})", name), "cost": formula("{miles}", name)}
        spec |= {"instruments": formula("{steel} + log({wage})", name), "demographics": [name("miles")]}
        spec |= {"weight": 0.5, "absorb": [name("era")], "cluster": name("region")}
        keys = {"model": "search", "spec": spec, "fit": {"max_shards": 1, "compare": with_options}}
        return keys | {"holdout": {"fraction": 0.2 * with_options}}

    def questions(name):
        what_if = {"change": {name("miles"): 0.5}, "equilibrium": False}
        return {"predict": {}, "elasticities": {"column": name("size")}, "what_if": what_if}

    own = ["size", "miles", "doors", "steel", "wage", "era", "region"]
    return SmallJob(tables, own, ["firm", "owner", "weight", "consumer", *["customer"] * with_options], keys, questions)


def _demand():
    rng, row = np.random.default_rng(6), np.arange(576)
    flight, ahead, bid = row // 8, row % 8, rng.uniform(40, 90, len(row)).round(2)
    price, hours = (bid + rng.uniform(10, 60, len(row))).round(2), rng.integers(12, 25, len(row))
    bookings = pd.DataFrame(
        {
            "flight": [f"f{k:02}" for k in flight],
            "price": price,
            "bookings": rng.poisson(hours * np.exp(-0.01 * price - 0.1 * ahead)),
            "route": np.array(["east", "west"])[flight % 2],
            "ahead": ahead,
            "rain": rng.random(len(row)).round(2),
            "weekday": np.array(["yes", "no"])[(ahead + flight // 4) % 2],
            "bid": bid,
            "hours": hours,
            "fuel": rng.uniform(5, 9, len(row)).round(2),
            "date": [f"d{k:02}" for k in flight // 4],
            "wave": np.array(["early", "late"])[flight // 2 % 2],
        }
    )

    def keys(name):
        spec = {"baseline": formula("{rain} + C({weekday}) + s({ahead}, k=4)", name), "by": [name("route")]}
        spec |= {"instrument": formula("{bid}", name), "exposure": name("hours"), "cost": name("fuel")}
        dependence = {"departure": name("date"), "slot": name("wave"), "days": name("ahead"), "kind": name("weekday")}
        keys = {"model": "demand", "spec": spec | {"cluster": name("date")}, "dependence": dependence}
        return keys | {"fit": BRIEF, "holdout": {"fraction": 0.2}}

    own = ["rain", "route", "bid", "ahead", "weekday", "hours", "fuel", "date", "wave"]
    return SmallJob({"bookings": bookings}, own, [], keys, lambda name: {"predict": {}, "what_if": {"price": 1.1}})


def _messages():
    rng, row = np.random.default_rng(7), np.arange(600)
    customers = pd.DataFrame(
        {
            "customer": [f"c{k:03}" for k in range(120)],
            "spend": (rng.normal(size=120) + 6 * (np.arange(120) % 2)).round(2),
            "age": rng.integers(18, 80, 120),
            "member": rng.choice(["yes", "no"], 120),
        }
    )
    messages = pd.DataFrame({"message": list("abcde"), "coupon": [0, 1, 0, 1, 1], "words": [20, 35, 80, 50, 10]})
    time, opened = START + pd.to_timedelta(row % 5, "D"), rng.random(600) < 0.5
    sends = pd.DataFrame(
        {
            "customer": customers["customer"].to_numpy()[row // 5],
            "time": time,
            "message": rng.choice(list("abcde"), 600),
            "opened": opened.astype(int),
            "ordered": (opened & (rng.random(600) < 0.4)).astype(int),
            "opened_time": (time + pd.Timedelta(hours=1)).where(opened),
            "heat": rng.normal(size=600).round(2),
        }
    )

    def keys(name):
        spec = {"stages": [name("opened"), name("ordered")], "components": formula("{coupon} + log({words})", name)}
        spec |= {"covariates": formula("{heat} + C({member})", name), "segment_covariates": formula("{age}", name)}
        spec |= {"history": {name("spend"): "normal"}, "history_segment_covariates": formula("{age}", name)}
        spec |= {"segments": 2, "starts": 1, "engagement": "fitted", "decay": {"carry_over": 0.5, "engagement": 0.5}}
        return {"model": "messages", "spec": spec, "fit": BRIEF, "holdout": {"fraction": 0.25}}

    return SmallJob(
        {"customers": customers, "sends": sends, "messages": messages},
        ["coupon", "heat", "age", "spend", "opened", "ordered", "words", "member"],
        ["opened_time"],
        keys,
        lambda name: {"predict": {}, "best": {}, "what_if": {"change": {name("coupon"): 1}}},
    )


JOBS = {
    "journey": _journey_events(),
    "journey results": _journey_results(),
    "paths": _paths(),
    "search": _search_options(),
    "search shares": _search_markets(with_options=False),
    "search both": _search_markets(with_options=True),
    "demand": _demand(),
    "messages": _messages(),
}
