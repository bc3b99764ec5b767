"""The findings at the top of the report, as sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.fitted import Economics, SearchSummary
from sojourn.report.tables import cell

MAX_NAMED = 5  # terms in one sentence


def findings(encoding: Encoding, estimates: pd.DataFrame, summary: SearchSummary) -> list[str]:
    """What the fit says of the weight, of the terms of utility and cost, and of prices."""
    economics = summary.get("economics", {})
    return [
        *_about_weight(encoding, estimates, summary),
        *_about_terms(estimates, "utility", "A product's appeal"),
        *_about_terms(estimates, "cost", "The cost of searching a firm"),
        *_about_search_costs(estimates, economics),
        *_about_prices(encoding, economics),
    ]


def demand_falls_with_price(economics: Economics) -> bool:
    """Whether there is a price with a negative mean elasticity, without which amounts of money mean nothing."""
    return (economics.get("elasticity") or 0) < 0


def _about_weight(encoding: Encoding, estimates: pd.DataFrame, summary: SearchSummary) -> Iterator[str]:
    if not encoding.cost:
        return
    if encoding.weight is not None:
        yield f"The weight of expected utility in the choice of where to search was fixed at {encoding.weight:g}."
        return
    row = estimates[estimates["parameter"] == "weight"].iloc[0]
    weight = f"{row['estimate']:.3f}"
    if pd.notna(row["lower"]):
        weight += f" (95% interval {row['lower']:.3f} to {row['upper']:.3f})"
    text = f"In choosing where to search, customers put a weight of {weight} on expected utility, the rest on cost."
    if test := summary.get("weight_tests", {}).get("weight_0"):
        rejected = test["p_value"] < 0.05
        text += " They do look where they expect to buy." if rejected else " Cost alone could explain where they look."
    yield text


def _about_terms(estimates: pd.DataFrame, parameter: str, subject: str) -> Iterator[str]:
    rows = estimates[(estimates["parameter"] == parameter) & (estimates["term"] != "Intercept")]
    if rows.empty:
        return
    z_scores = (rows["estimate"] / rows["se"]).abs().to_numpy()
    rows = rows.iloc[np.argsort(-z_scores)]
    sides = {"rises": rows[rows["lower"] > 0], "falls": rows[rows["upper"] < 0]}
    clauses = [f"{verb} with {_listed(side)}" for verb, side in sides.items() if len(side)]
    yield f"{subject} {'; it '.join(clauses) or 'depends clearly on none of its terms'}."


def _about_search_costs(estimates: pd.DataFrame, economics: Economics) -> Iterator[str]:
    effects = economics.get("cost_effects", {})
    money = economics.get("search_costs", {}) if demand_falls_with_price(economics) else {}
    significant = estimates[(estimates["parameter"] == "cost") & (estimates["lower"] * estimates["upper"] > 0)]
    terms = [term for term in significant["term"] if term in effects and term != "Intercept"]
    for term in terms[:MAX_NAMED]:
        verb = "lowers" if effects[term] < 0 else "raises"
        per_cent = float(f"{100 * abs(np.expm1(effects[term])):.2g}")
        text = f"One more unit of {term} {verb} a firm's sales by about {cell(per_cent)}%"
        if term in money:
            text += f". A unit acts like a price {'rise' if money[term] > 0 else 'cut'} of {cell(abs(money[term]))}"
        yield f"{text}."


def _about_prices(encoding: Encoding, economics: Economics) -> Iterator[str]:
    if not encoding.has_price:
        yield 'Utility has no column "price", so there are no price elasticities, markups or costs in money.'
    if not demand_falls_with_price(economics):
        return
    loss = -(economics["elasticity"] or 0)
    text = f"A price rise of 1% costs the average product {loss:.2f}% of its sales"
    if encoding.cost and (fixed_sets := economics["elasticity_fixed_sets"]) is not None:
        text += f" if customers know of it before they search, and {-fixed_sets:.2f}% if they find out after"
    yield f"{text}."
    price = economics["price"]
    markup = economics["markup"]
    if price is not None and markup is not None:
        yield (
            f"If sellers maximise profit, {cell(markup)} of the mean price of {cell(price)} is markup over "
            "marginal cost."
        )


def _listed(rows: pd.DataFrame) -> str:
    named = [f"{term} ({cell(value)})" for term, value in zip(rows["term"], rows["estimate"], strict=True)]
    text = ", ".join(named[:MAX_NAMED])
    return f"{text} and {len(named) - MAX_NAMED} more" if len(named) > MAX_NAMED else text
